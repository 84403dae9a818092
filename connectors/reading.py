"""Describes how a source's records are read, and checks that against samples."""

import difflib
import logging
import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any, Literal

import msgspec
import numpy as np
from numpy.typing import NDArray

from connectors.decoder import Decoded, JsonDecoder
from connectors.errors import MappingError
from connectors.fields import Path, format_path, leaves, parse_field
from connectors.records import BATCH_RECORDS
from connectors.times import TimeField

log = logging.getLogger(__name__)

Use = Literal["time", "name", "number", "feature", "filter", "exception"]
"""What a field is read for. An "exception", such as a mark on test records, may be in none."""

_LISTED_RECORDS, _LISTED_FIELDS = 100, 40


@dataclass(frozen=True)
class Wanted:
    """A field to read, and the setting that asks for it."""

    field: str
    setting: str
    use: Use
    required: bool = False


@dataclass(frozen=True)
class Dialect:
    """How delimited text is written. A setting that is None is detected."""

    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    columns: Mapping[str, int] | None = None
    """For rows that have no header: the position of each column, from one."""


@dataclass(frozen=True)
class Reading:
    """Everything that is needed to read one source's records."""

    place: str
    """The prefix of the source's settings in messages, such as `sources.clicks.`"""
    time: TimeField = field(default_factory=lambda: TimeField("time"))
    wanted: tuple[Wanted, ...] = ()
    each: str | None = None
    dialect: Dialect = Dialect()

    @property
    def paths(self) -> list[Path]:
        return [path for wanted in self.wanted for path in parse_field(wanted.field).paths]

    def wants(self, name: str) -> bool:
        return any(path[0] == name for path in self.paths)

    def decoded(self, records: Sequence[bytes | None], field: str) -> Iterator[Decoded]:
        decoder = JsonDecoder([field], self.each)
        for start in range(0, len(records), BATCH_RECORDS):
            yield decoder.decode(records[start : start + BATCH_RECORDS])

    def times(self, records: Sequence[bytes]) -> NDArray[np.float64]:
        """Return the time of each record's latest event, or NaN where none can be read."""
        parts = [np.zeros(0)]
        for decoded in self.decoded(records, self.time.path):
            times = self.time.read_from(decoded, math.inf).values
            first_rows = np.flatnonzero(np.diff(decoded.record, prepend=-1))
            parts.append(np.fmax.reduceat(times, first_rows))
        return np.concatenate(parts)

    def check_times(self, records: Sequence[bytes | None], origin: str, now: float) -> None:
        """Raise if no time can be read, since then a setting is wrong and not the records."""
        cause = None
        for decoded in self.decoded(records, self.time.path):
            problems = self.time.read_from(decoded, now).problems
            if len(problems) < len(decoded):
                return
            unreadable = (p for p in problems.values() if p.reason != "missing_field")
            cause = cause or next(unreadable, None)
        if cause:
            raise MappingError(f"{self.place}time: no time in {origin} can be used: {cause}.")

    def check_fields(self, records: Sequence[bytes | None], origin: str) -> None:
        """Raise for a required field that no record has, and warn of an optional one."""
        paths = (path for record in parsed(records[:_LISTED_RECORDS]) for path, _ in leaves(record))
        present = list(map(format_path, dict.fromkeys(paths)))
        for wanted in self.wanted if records else ():
            text = wanted.field
            values = (value for batch in self.decoded(records, text) for value in batch.field(text))
            if wanted.use == "exception" or text in present or any(v is not None for v in values):
                continue
            lower = [name.lower() for name in present]
            close = difflib.get_close_matches(text.lower(), lower, n=1, cutoff=0.5)
            message = (
                f'{wanted.setting}: no field "{text}" in {len(records):,} records of {origin}.\n'
                f"They have: {', '.join(present[:_LISTED_FIELDS]) or 'no fields'}."
                + (f' Did you mean "{present[lower.index(close[0])]}"?' if close else "")
            )
            if wanted.required:
                raise MappingError(message)
            log.warning("%s", message)


def parsed(records: Sequence[bytes | None]) -> Iterator[Any]:
    """Parse the records that are JSON, and skip the rest."""
    for record in records:
        with suppress(ValueError, RecursionError, msgspec.MsgspecError):
            yield msgspec.json.decode(record or b"")
