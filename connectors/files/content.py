"""Reads a file's rows as JSON records. The content decides the format, not the name."""

import bz2
import gzip
import json
import lzma
import re
import zlib
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from itertools import chain
from pathlib import Path
from typing import Any

import msgspec
import numpy as np
from numpy.typing import NDArray
from xxhash import xxh3_64_intdigest

from connectors.columns import read_text
from connectors.decoder import WHOLE_RECORD, JsonDecoder
from connectors.errors import SourceError, requires_extra
from connectors.fields import ROW, with_value
from connectors.files.cells import CellNormalizer
from connectors.files.table import Table, read_table
from connectors.files.text import as_utf8
from connectors.reading import Reading, Wanted
from connectors.records import with_fields

_DECOMPRESSORS: dict[bytes, Callable[[bytes], bytes]] = {
    b"\x1f\x8b": gzip.decompress,
    **{b"BZh%d" % level: bz2.decompress for level in range(1, 10)},
    b"\xfd7zXZ": lzma.decompress,
}
_NOT_SPACE = re.compile(r"\S")
_WORKBOOKS = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"


@dataclass(frozen=True)
class Content:
    """A file's rows as JSON records, in the file's order."""

    records: list[bytes]
    marks: NDArray[np.uint64]
    """A hash of each row as it was written, which no setting changes."""
    table: Table | None = None


def read_content(path: Path, reading: Reading) -> Content:
    content = _parse(decompressed(path), path, reading)
    if reading.wants(ROW):
        numbered = enumerate(content.records, 1)
        content.records[:] = [with_fields(record, {ROW: number}) for number, record in numbered]
    return content


def decompressed(path: Path) -> bytes:
    try:
        data = path.read_bytes()
        for magic, decompress in _DECOMPRESSORS.items():
            if data.startswith(magic):
                return decompress(data)
        return data
    except (OSError, EOFError, ValueError, zlib.error, lzma.LZMAError) as error:
        cause = getattr(error, "strerror", None) or error
        raise SourceError(f"Cannot read {path}: {cause}") from error


def read_pairs(path: Path, one: str, other: str) -> list[tuple[str, str]]:
    """Read two columns of names, which every row must have."""
    reading = Reading("", wanted=tuple(Wanted(name, name, "name") for name in (one, other)))
    decoded = JsonDecoder([one, other]).decode(read_content(path, reading).records)
    first, second = (read_text(decoded.field(name), name, required=True) for name in (one, other))
    if problems := second.problems | first.problems | decoded.problems:
        row = min(problems)
        raise SourceError(
            f"{path}, record {row + 1}: {problems[row].detail}. "
            f'It needs the columns "{one}" and "{other}".'
        )
    if not len(first.values):
        raise SourceError(f"{path} has no rows.")
    return list(zip(first.values, second.values, strict=True))


def _parse(data: bytes, path: Path, reading: Reading) -> Content:
    if data.startswith(_WORKBOOKS):
        raise SourceError(f"{path} is a workbook or a zip archive. Save or unpack it as CSV.")
    if data.startswith(b"PAR1"):
        with requires_extra("parquet", f"Reading {path}"):
            from connectors.files.parquet import parquet_records
        return _from_json(parquet_records(data, str(path)))
    setting = f', or set {reading.place}encoding, such as "cp1251"' if reading.place else ""
    data = as_utf8(data, reading.dialect.encoding, str(path), f"Save it as UTF-8{setting}.")
    if re.match(rb"\s*(?:\{|\[\s*[{\]])", data) or {".jsonl", ".ndjson"} & set(path.suffixes):
        return _from_json(_json_values(data, path, lists=reading.each == WHOLE_RECORD))
    try:
        return _from_table(data.decode(), str(path), reading)
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise SourceError(f"{path}, line {line}: this is not UTF-8, unlike the rest.") from None


def _json_values(data: bytes, path: Path, *, lists: bool) -> list[bytes]:
    """Split JSON Lines, one array, or a series of multi-line values into records."""
    lines = [stripped for line in data.splitlines() if (stripped := line.strip())]
    is_array = bool(lines) and lines[0].startswith(b"[") and not (lists and lines[0][-1:] == b"]")
    if not is_array and lines[:1] != [b"{"]:
        return lines
    text, values, end = data.decode(errors="replace"), list[Any](), 0
    try:
        while start := _NOT_SPACE.search(text, end):
            value, end = json.JSONDecoder().raw_decode(text, start.start())
            values += value if isinstance(value, list) else [value]
    except (ValueError, RecursionError) as error:
        raise SourceError(f"{path} is not valid JSON: {error}") from None
    return [json.dumps(value).encode() for value in values]


def _from_json(records: list[bytes]) -> Content:
    return Content(records, _row_hashes(records, len(records)))


def _from_table(text: str, origin: str, reading: Reading) -> Content:
    def locate(cell: str) -> str:
        return f"{origin}, line {len(text[: text.find(cell) + 1].splitlines())}"

    table = read_table(text, reading, origin)
    rows, width = table.rows, len(table.header)
    uneven = [at for at, row in enumerate(rows) if len(row) != width]
    row_hashes = _row_hashes(("\x1f".join(row).encode() for row in rows), len(rows))
    # With a cell too many, no cell can be trusted. Such a row goes on as a list, to be refused.
    overlong = {at: rows[at] for at in uneven if "".join(rows[at][width:]).strip()}
    for at in uneven:
        kept = [] if at in overlong else rows[at][:width]
        rows[at] = kept + [""] * (width - len(kept))
    cells = list(chain.from_iterable(rows))
    columns = {path: cells[at::width] for at, path in enumerate(table.header) if path}
    tree: dict[str, Any] = {}
    for path, column in CellNormalizer(reading, table.delimiter, locate).apply(columns).items():
        with_value(tree, path, tuple(column))
    records = list(map(msgspec.json.encode, _objects(tree))) if tree else []
    for at, row in overlong.items():
        with suppress(IndexError):
            records[at] = msgspec.json.encode(row)
    return Content(records, row_hashes, table)


def _objects(tree: dict[str, Any]) -> Iterable[Any]:
    """Yield an object for each row, from columns that are nested as the rows should be."""
    names = {f"f{at}": name for at, name in enumerate(tree)}
    columns: Sequence[Any] = [_objects(c) if isinstance(c, dict) else c for c in tree.values()]
    return map(msgspec.defstruct("Row", list(names), rename=names, gc=False), *columns)


def _row_hashes(rows: Iterable[bytes], count: int) -> NDArray[np.uint64]:
    return np.fromiter(map(xxh3_64_intdigest, rows), np.uint64, count)
