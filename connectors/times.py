"""Reads times as epoch seconds."""

import math
import re
from contextlib import suppress
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta, tzinfo
from typing import Any, Literal

import numpy as np

from connectors.columns import Column, as_number, as_text, missing, read_each, wrong_type
from connectors.dates import AmbiguousDateError, DateOrder, parse_date
from connectors.decoder import Rows
from connectors.errors import BadValueError

TimeUnit = Literal["auto", "s", "ms", "us", "ns", "spreadsheet"]

MAX_AHEAD_S = 300.0

_PER_SECOND = {"s": 1.0, "ms": 1e3, "us": 1e6, "ns": 1e9}
_EARLIEST_GUESSED_S = 1e8
"""March 1973. From there each unit has a range of sizes to itself."""
_EARLIEST_S = -62_135_596_800.0
"""The year 1."""
_MAX_DATE_LENGTH = 100
_ISO = re.compile(
    r"\d{4}-?\d\d-?\d\d(?:[T ]\d\d(?::?\d\d(?::?\d\d(?:[.,]\d+)?)?)?(?:Z|[+-]\d\d(?::?\d\d)?)?)?"
)
"""Stricter than `datetime.fromisoformat`, which reads `18.30` as 18:00:00.3."""
_SPREADSHEET_ZERO = datetime(1899, 12, 30)


@dataclass(frozen=True)
class TimeField:
    """Where a record's time is, and how it is written."""

    path: str
    unit: TimeUnit = "auto"
    zone: tzinfo = UTC
    """The zone of times that are written without one."""
    order: DateOrder | None = None
    pattern: str | None = None
    """A format for `strptime`."""

    def read(self, values: list[Any], now: float) -> Column:
        """Read values as epoch seconds. An unreadable or implausible one is NaN and a problem."""
        column = self._parse(values)
        times, problems = column.values, column.problems
        for row in np.flatnonzero(self.is_implausible(times, now)).tolist():
            problems[row] = self._implausible(values[row], times[row] > now)
            times[row] = math.nan
        return column

    def is_implausible(self, times: Any, now: float) -> Any:
        earliest = _EARLIEST_GUESSED_S if self.unit == "auto" else _EARLIEST_S
        return (times < earliest) | (times > now + MAX_AHEAD_S)

    def in_seconds(self, numbers: Any) -> Any:
        if self.unit != "auto":
            return numbers / _PER_SECOND[self.unit]
        return numbers / 1e3 ** sum(numbers >= _EARLIEST_GUESSED_S * n for n in (1e3, 1e6, 1e9))

    def read_from(self, decoded: Rows, now: float) -> Column:
        return self.read(decoded.field(self.path, spaced=True), now)

    def write(self, times: Any) -> list[Any]:
        """Convert epoch seconds to values that `read` accepts."""
        if self.pattern or self.unit == "spreadsheet":
            moments = (datetime.fromtimestamp(time, self.zone) for time in times)
            return [m.strftime(self.pattern) if self.pattern else m.isoformat() for m in moments]
        return np.round(times * _PER_SECOND.get(self.unit, 1.0), 6).tolist()

    def _parse(self, values: list[Any]) -> Column:
        may_be_epoch = not self.pattern and self.unit != "spreadsheet"
        if may_be_epoch and set(map(type, values)) <= {int, float, str}:
            with suppress(ValueError, OverflowError):
                numbers = np.array(values, float)
                if np.isfinite(numbers).all():
                    return Column(self.in_seconds(numbers))
        return read_each(self._parse_one, values)

    def _parse_one(self, value: Any) -> float:
        if value is None or value == "":
            raise missing(self.path)
        if self.pattern or (isinstance(value, str) and not _is_number(value)):
            moment = self._moment(value)
            return (moment if moment.tzinfo else moment.replace(tzinfo=self.zone)).timestamp()
        number = as_number(self.path, value)
        if self.unit == "spreadsheet":
            try:
                local = _SPREADSHEET_ZERO + timedelta(seconds=round(number * 86_400, 3))
            except OverflowError:
                raise wrong_type(self.path, value, "a spreadsheet's count of days") from None
            return local.replace(tzinfo=self.zone).timestamp()
        return float(self.in_seconds(number))

    def _moment(self, value: Any) -> datetime:
        text = (as_text(value) or "").strip()
        try:
            if self.pattern:
                return datetime.strptime(text, self.pattern)
            if _ISO.fullmatch(text):
                return datetime.fromisoformat(text)
            return parse_date(text[:_MAX_DATE_LENGTH], self.order, self.zone)
        except AmbiguousDateError:
            wanted = 'clear about day and month. Set date_order to "dmy" or "mdy"'
        except (ValueError, OverflowError):
            wanted = self.pattern or "a time in a known spelling. If it is a time, set time_format"
        raise wrong_type(self.path, value, wanted)

    def _implausible(self, value: Any, ahead: bool) -> BadValueError:
        shown = f"{self.path} is {str(value)[:40]}"
        if ahead:
            detail = f"{shown}, over five minutes ahead of the clock. Is time_unit right?"
            return BadValueError("future_time", detail)
        detail = f'{shown}, too early to be meant. If it is, set time_unit to "s" or "spreadsheet"'
        return BadValueError("early_time", detail)


def _is_number(text: str) -> bool:
    if "-" not in text[4:5]:  # An ISO 8601 date would only raise, which is slow.
        with suppress(ValueError):
            float(text)
            return True
    return False
