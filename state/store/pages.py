"""A table as the fields of a hash: a header, pages, and patches.

A page whose rows have mostly changed is written again. Scattered rows go into one patch, so that
they cost their own size and not their pages'. Each write also renews some of the pages that have
waited longest, and a patch goes once no page needs it.
"""

import struct
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import cramjam
import msgspec
import numpy as np
from numpy.lib.format import dtype_to_descr

from models.numerics.arrays import Array, Ints
from models.numerics.tables import Table
from state.store.codec import damaged, decode, dtype_of, encode, sealed, unsealed

HEADER = b"header"

Field = tuple[bytes, bytes]
"""A name, and a value that is empty if the field is to go."""

_PAGE_BYTES = 8_100
_NAMES_PER_PAGE = 128
_RENEWED_PER_PATCHED = 2
"""In bytes. Patches then hold at most about half as much as the pages."""
_RENEWED_AT_REST = 512
"""Pages, in a write that has no changes."""
_SETTLED = np.iinfo(np.int64).max
_NUMBER = struct.Struct("<q")
"""A page starts with the number of the first patch that it lacks."""
_UNREADABLE = (
    *(ValueError, TypeError, IndexError, struct.error),
    *(msgspec.MsgspecError, cramjam.DecompressionError),
)


@dataclass(frozen=True)
class _Header:
    dtype: Any
    shape: tuple[int, ...]
    page_rows: int
    patches: tuple[int, int] = 0, 0
    """The first one's number, and that of the next to come."""

    @property
    def pages(self) -> int:
        return -(-self.shape[0] // self.page_rows)


class StoredTable:
    """A table, and what its hash holds."""

    def __init__(self, table: Table, header: _Header | None = None) -> None:
        """With no header, the hash is empty."""
        self.table, rows = table, table.rows
        self._row_bytes = rows.itemsize * int(np.prod(rows.shape[1:]))
        fitting = max(_PAGE_BYTES // max(self._row_bytes, 1), 1)
        size = _NAMES_PER_PAGE if rows.dtype == object else fitting
        self._header = header or _Header(dtype_to_descr(rows.dtype), (0, *rows.shape[1:]), size)
        self._has_header, (first, following) = header is not None, self._header.patches
        self._needs = np.full(self._header.pages, first if first < following else _SETTLED)
        """By page: the oldest patch that it may need."""
        self._owed = 0
        """Rows to renew that have not yet made a page."""

    @classmethod
    def decoded(cls, fields: Mapping[bytes, bytes], what: str) -> "StoredTable":
        if HEADER not in fields:
            raise damaged(what, "it is missing; Redis may have evicted it")
        header = decode(fields[HEADER], _Header, what)
        try:
            return cls(Table(_rows(header, fields)), header)
        except KeyError as error:
            raise damaged(what, "a page is missing") from error
        except _UNREADABLE as error:
            raise damaged(what, error) from error

    def changes(self, changed: Ints) -> Iterator[Field]:
        """What brings the hash up to date, given the rows that have changed since last time."""
        rows, old = self.table.rows, self._header
        first, following = old.patches
        if self._has_header and not len(changed) and first == following:
            return
        header, size = replace(old, shape=rows.shape), old.page_rows
        self._needs = np.append(self._needs, np.full(header.pages - old.pages, _SETTLED))
        counts = np.bincount(changed // size, minlength=header.pages)
        whole = counts >= (1 if rows.dtype == object or len(changed) == len(rows) else size / 2)
        whole[old.shape[0] // size :] |= len(rows) > old.shape[0]

        scattered = int(counts[~whole].sum())
        self._needs[counts > 0] = np.minimum(self._needs[counts > 0], following)
        waiting = np.flatnonzero(~whole & (self._needs != _SETTLED))
        self._owed += _RENEWED_PER_PATCHED * scattered if len(changed) else _RENEWED_AT_REST * size
        renewed, self._owed = divmod(self._owed, size)
        whole[waiting[np.argsort(self._needs[waiting], kind="stable")[:renewed]]] = True
        self._needs[whole] = _SETTLED

        if len(patched := changed[~whole[changed // size]]):
            content = patched.astype("<i8").tobytes() + _bytes(rows.take(patched, 0))
            yield b"p%d" % following, _packed(content)
            following += 1
        kept = int(self._needs.min(initial=following))
        yield from ((b"p%d" % number, b"") for number in range(first, kept))
        self._header, self._has_header = replace(header, patches=(kept, following)), True
        yield HEADER, encode(self._header)
        for page in np.flatnonzero(whole).tolist():
            content = _NUMBER.pack(following) + _bytes(rows[page * size : (page + 1) * size])
            yield b"%d" % page, _packed(content)


def encode_table(table: Table) -> dict[bytes, bytes]:
    return dict(StoredTable(table).changes(np.arange(len(table))))


def decode_table(fields: Mapping[bytes, bytes], what: str) -> Table:
    return StoredTable.decoded(fields, what).table


def _packed(content: bytes) -> bytes:
    """Faded counts run out to zero, which makes about half of a page."""
    return sealed(bytes(cramjam.lz4.compress_block(content)))


def _unpacked(data: bytes) -> memoryview:
    return memoryview(bytes(cramjam.lz4.decompress_block(unsealed(data))))


def _bytes(rows: Array) -> bytes:
    return msgspec.msgpack.encode(rows.tolist()) if rows.dtype.hasobject else rows.tobytes()


def _rows(header: _Header, fields: Mapping[bytes, bytes]) -> Array:
    dtype, pages = (
        dtype_of(header.dtype),
        [_unpacked(fields[b"%d" % n]) for n in range(header.pages)],
    )
    contents = (page[_NUMBER.size :] for page in pages)
    if dtype == np.dtype(object):
        names = [name for page in contents for name in msgspec.msgpack.decode(page, type=list[str])]
        return np.array(names, object).reshape(header.shape)
    rows = np.frombuffer(bytearray().join(contents), dtype).reshape(header.shape)
    lacking = np.array([_NUMBER.unpack_from(page)[0] for page in pages])
    for number in range(*header.patches):
        patch = _unpacked(fields[b"p%d" % number])
        at = np.frombuffer(patch, "<i8", len(patch) // (_NUMBER.size + rows[:1].nbytes))
        values = np.frombuffer(patch[at.nbytes :], dtype).reshape(len(at), *header.shape[1:])
        needed = lacking[at // header.page_rows] <= number
        rows[at[needed]] = values[needed]
    return rows
