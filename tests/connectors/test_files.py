import gzip
import json

import pytest

from connectors.errors import MappingError, SourceError
from connectors.files import FileReader, check_fields, read_records
from connectors.records import Partition
from connectors.times import TimeField

CSV = b'\xef\xbb\xbft, user.id\r\n30,007\r\n\r\n10,"a,b"\r\n'
LINES = b'{"t": "30", "user": {"id": "007"}}\n\n{"t": "10", "user": {"id": "a,b"}}'


@pytest.mark.parametrize(
    "content", [CSV, LINES, gzip.compress(CSV), gzip.compress(LINES)], ids=range(4)
)
def test_every_format_gives_the_same_records(tmp_path, content):
    (path := tmp_path / "events").write_bytes(content)
    assert list(map(json.loads, read_records(path))) == [
        {"t": "30", "user": {"id": "007"}},
        {"t": "10", "user": {"id": "a,b"}},
    ]


def times_read(path, offset=None, identity=""):
    reader = FileReader(Partition("file:x", 0), path, TimeField("t", "s"))
    identity = reader.seek(offset, identity)
    return [json.loads(value)["t"] for value in reader.read().values], identity


def test_rows_come_in_time_order_and_appended_ones_after_them(tmp_path):
    (path := tmp_path / "events.csv").write_text("t\n3\n1\n2\n")
    times, identity = times_read(path)
    path.write_text("t\n3\n1\n2\n5\n0\n")
    assert (times, times_read(path, 2, identity)[0]) == (["1", "2", "3"], ["3", "0", "5"])


def test_a_changed_file_is_refused(tmp_path):
    (path := tmp_path / "events.csv").write_text("t\n3\n1\n")
    _, identity = times_read(path)
    path.write_text("t\n3\n2\n")
    with pytest.raises(SourceError, match="has changed"):
        times_read(path, 2, identity)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"t\ncaf\xe9\n", "line 2: this is not UTF-8"),
        (b't\n"open\n1\n', "Check the quotes"),
        (b"[{}]", "JSON Lines"),
        (gzip.compress(b"t\n1\n")[:-6], "Cannot read"),
    ],
    ids=range(4),
)
def test_an_unreadable_file_is_named_with_the_cause(tmp_path, content, message):
    (path := tmp_path / "events").write_bytes(content)
    with pytest.raises(SourceError, match=message):
        read_records(path)


def test_a_missing_field_is_named_with_a_suggestion(tmp_path):
    with pytest.raises(
        MappingError, match=r'(?s)events.type: no field "page".*Did you mean "page_name"'
    ):
        check_fields(tmp_path, [b'{"t": 1, "page_name": "a"}'], {"page": "events.type"}, {})


def test_a_mistyped_time_is_not_sorted_to_the_end(tmp_path):
    times = list(map(str, range(20)))
    (path := tmp_path / "events.csv").write_text("\n".join(["t", "999999999", *times]))
    assert times_read(path)[0] == [*times[:-1], "999999999", "19"]
    path.write_text("\n".join(["t", *times, "999999999"]))
    assert times_read(path)[0][-1] == "999999999"
