"""Splits delimited text into a header and rows, guessing the delimiter and skipping any title."""

import csv
import io
import re
from collections import Counter
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from itertools import islice
from typing import Final

from connectors.decoder import MAX_RECORD_BYTES
from connectors.errors import MappingError, SourceError
from connectors.fields import UNNAMEABLE, Path, leading_names
from connectors.reading import Reading

_DELIMITERS = "\t;|,"
_PROBED_LINES = 60
_DATA = re.compile(r"^[-+]?\d[\d\W]*$|\d\d:\d\d|\d{4}-\d\d")


@dataclass(frozen=True)
class Table:
    delimiter: str
    header: list[Path | None]
    """The field of each column, or None for one that is not read."""
    rows: list[list[str]]
    has_header: bool


def read_table(text: str, reading: Reading, origin: str) -> Table:
    csv.field_size_limit(MAX_RECORD_BYTES * 16)
    lines, dialect = list(islice(io.StringIO(text, newline=""), _PROBED_LINES)), reading.dialect
    declared = re.fullmatch(r'"?sep=(.)"?\s*', lines[0]) if lines else None
    delimiters = dialect.delimiter or (declared[1] if declared else _DELIMITERS)
    wanted = {_folded(".".join(names)): names for names in map(leading_names, reading.paths)}
    probes = {each: [split_row(line, each) for line in lines] for each in delimiters}
    delimiter = max(delimiters, key=lambda each: _fit(probes[each], wanted))
    at = None if dialect.columns else _header_line(probes[delimiter], wanted)
    # With neither header nor commas it is a program's dump, in which a quote is just a character.
    rows = _rows(text, delimiter, at or 0, origin, quoted=at is not None or delimiter != "\t")
    if at is None:
        width = max(map(len, rows), default=0)
        columns = dialect.columns or {f"column{n + 1}": n + 1 for n in range(width)}
        return Table(delimiter, named_columns(columns, width), rows, False)
    header = _header(rows[0], reading, wanted, origin)
    return Table(delimiter, header, [row for row in rows if row != rows[0]], True)


def named_columns(columns: Mapping[str, int], width: int = 0) -> list[Path | None]:
    names = {at: _own_path(name) for name, at in columns.items()}
    return [names.get(at + 1) for at in range(max([width, *names]))]


def split_row(line: str, delimiter: str) -> list[str]:
    with suppress(csv.Error):
        return next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
    return []


def _tidy(name: str) -> str:
    return " ".join(UNNAMEABLE.sub(" ", name).split())


def _own_path(name: str) -> Path:
    names = _tidy(name).split(".")
    return tuple(names) if all(names) else (_tidy(name),)


def _folded(name: str) -> str:
    """Reduce a column's name to a form that ignores case and spacing."""
    return re.sub(r'[\s_\-"`\\\u200b\ufeff]+', "", name).lstrip("#").casefold()


def _matches(row: Sequence[str], wanted: Mapping[str, Path]) -> int:
    return len(wanted.keys() & map(_folded, row))


def _fit(rows: list[list[str]], wanted: Mapping[str, Path]) -> tuple[int, int]:
    """Score a delimiter by the most wanted names in a row, then by the most rows of one width."""
    widths = Counter(len(row) for row in rows if len(row) > 1)
    matches = max((_matches(row, wanted) for row in rows), default=0)
    return matches, max(widths.values(), default=0)


def _header_line(rows: list[list[str]], wanted: Mapping[str, Path]) -> int | None:
    """Find the row with the most wanted names, or else the fullest with no number or date."""

    def score(at: int) -> tuple[int, int]:
        cells = [cell.strip() for cell in rows[at] if cell.strip()]
        return _matches(cells, wanted), 0 if any(map(_DATA.search, cells)) else len(cells)

    best = max(range(len(rows)), key=score, default=None)
    return best if best is not None and any(score(best)) else None


def _rows(text: str, delimiter: str, skipped: int, origin: str, *, quoted: bool) -> list[list[str]]:
    lines = islice(io.StringIO(text, newline=""), skipped, None)
    quoting: Final = csv.QUOTE_MINIMAL if quoted else csv.QUOTE_NONE
    reader = csv.reader(
        lines, delimiter=delimiter, quoting=quoting, skipinitialspace=True, strict=True
    )
    try:
        rows = [row for row in reader if "".join(row).strip()]
    except csv.Error as error:
        if delimiter == "\t" and quoted:
            return _rows(text, delimiter, skipped, origin, quoted=False)
        line = skipped + reader.line_num
        raise SourceError(f"{origin}, line {line}: {error}. Check the quotes.") from None
    # Many programs write tabs with no quoting, and then two stray quotes would swallow rows.
    if delimiter == "\t" and quoted and reader.line_num > len(rows) and '"' in text:
        unquoted = _rows(text, delimiter, skipped, origin, quoted=False)
        if len(unquoted) > len(rows) and len(set(map(len, unquoted))) == 1:
            return unquoted
    return rows


def _header(
    cells: list[str], reading: Reading, wanted: Mapping[str, Path], origin: str
) -> list[Path | None]:
    """Name each column after the wanted field that it fits, unless another fits that exactly."""
    names = [_tidy(cell) for cell in cells]
    exact = {".".join(path): path for path in map(leading_names, reading.paths)}
    taken = {_folded(name) for name in names if name in exact}
    header: list[Path | None] = []
    for name in names:
        path = exact.get(name) or (None if _folded(name) in taken else wanted.get(_folded(name)))
        if path and path in header:
            problem = f'has two columns that fit the field "{name}"'
            raise MappingError(f"{origin} {problem}. Rename one of them.")
        own = _own_path(name)
        header.append(path or (own if name and own not in header else None))
    return header
