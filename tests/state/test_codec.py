import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from models.arrays import Floats
from models.tables import Table
from state import codec
from state.errors import StateError
from state.offsets import Offsets

dtypes = st.sampled_from(
    ["f8", "i8", [("time", "f8"), ("role", "i1"), ("none", "i4", (0,)), ("x", "f8", (3, 2))]]
)


@given(dtypes, st.integers(0, 400), st.sampled_from([(), (3,), (200,)]), st.integers(0, 9))
def test_any_table_comes_back_bit_for_bit(dtype, length, shape, seed):
    rows = np.zeros((length, *shape), dtype)
    rows.reshape(-1).view(np.uint8)[:] = np.random.default_rng(seed).integers(256, size=rows.nbytes)
    back = codec.decode_table(codec.encode_table(Table(rows)), "table").rows
    assert (back.dtype, back.shape, back.tobytes()) == (rows.dtype, rows.shape, rows.tobytes())


@given(st.lists(st.text(), max_size=100))
def test_any_names_come_back(names):
    table = Table(np.array(names, object))
    assert codec.decode_table(codec.encode_table(table), "table").rows.tolist() == names


@given(arrays(float, 300), st.data())
def test_any_damage_is_noticed(rows, data):
    fields = codec.encode_table(Table(rows))
    field = data.draw(st.sampled_from(sorted(fields)))
    content = bytearray(fields.pop(field))
    if data.draw(st.booleans()):
        content[data.draw(st.integers(0, len(content) - 1))] ^= data.draw(st.integers(1, 255))
        fields[field] = bytes(content)
    with pytest.raises(StateError, match="damaged"):
        codec.decode_table(fields, "table")


def test_only_the_pages_of_changed_rows_are_written():
    table = Table(np.zeros((100_000, 13)))
    table.put(np.array([5, 70_000]), 1.0)
    assert sum(map(len, dict(codec.encode_pages(table, table.take_changed())).values())) < 2_200


def test_a_newer_format_is_refused_clearly():
    with pytest.raises(StateError, match=r"format 2.*Upgrade"):
        codec.decode(b"\x02" + codec.encode(1)[1:], int, "head")


def test_stored_bytes_cannot_become_python_objects():
    with pytest.raises(StateError):
        codec.decode(codec.encode(["O", [1], b"12345678"]), Floats, "parameters")


@given(st.sets(st.integers(0, 49)), st.integers(0, 60))
def test_offsets_tell_which_records_are_still_to_count(waiting, reread):
    offsets = Offsets().after_reading(50).except_for(np.array(sorted(waiting), int))
    assert offsets.resume_at == min(waiting, default=50)
    uncounted = np.flatnonzero(offsets.after_reading(reread).uncounted(np.arange(70)))
    assert set(uncounted) == {n for n in waiting | set(range(50, 70)) if n >= reread}
