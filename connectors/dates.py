"""Parses dates that are not written in ISO 8601."""

import re
from collections.abc import Collection, Iterable
from contextlib import suppress
from datetime import UTC, datetime, timedelta, timezone, tzinfo
from typing import Literal, get_args

DateOrder = Literal["dmy", "mdy", "ymd"]

NUMERIC_DATE = re.compile(r"(?<![\d/:.-])\d\d?([/.-])\d\d?\1(?:\d{4}|\d\d)(?![\d.])")
"""Matches an all-digit date that does not start with a four-digit year, such as 3/4/24."""

_MONTHS = "january february march april may june july august september october november december"
_DAYS = "monday tuesday wednesday thursday friday saturday sunday"
_MONTH_NUMBERS = {
    name[:length]: number for number, name in enumerate(_MONTHS.split(), 1) for length in (3, 4, 9)
}
_FILLERS = {name[:length] for name in _DAYS.split() for length in (3, 9)}
_FILLERS |= {"st", "nd", "rd", "th", "at", "of", "t", *"年月日년월일"}
_CLOCK = re.compile(
    r"(?<!\d)(?P<hour>\d\d?):(?P<minute>\d\d)(?::(?P<second>[0-5]\d(?:[.,]\d+)?))?(?![:\d])"
    r"(?:\s*(?P<half>[ap])\.?\s?m\b\.?)?(?:\s*(?P<utc>z|utc|gmt)\b)?"
    r"(?:\s*(?P<sign>[+-])(?P<hours>\d\d?)(?::?(?P<minutes>\d\d))?(?![\d/.-])(?:\s*\(.*\))?)?"
)


class AmbiguousDateError(ValueError):
    """The text does not say which number is the day."""


def parse_date(text: str, order: DateOrder | None, zone: tzinfo) -> datetime:
    """Parse a date and time, in `zone` if it has no offset. It may abbreviate `zone`, as in CET."""
    text = text.lower()
    clock = _CLOCK.search(text)
    rest = f"{text[: clock.start()]} {text[clock.end() :]}" if clock else text
    words = [word for word in re.findall(r"\d+|[^\W\d_]+", rest) if word not in _FILLERS]
    date_words = [word for word in words if word.isdecimal() or word in _MONTH_NUMBERS]
    if len(date_words) != 3 or max(map(len, date_words)) > 9:
        raise ValueError(text)
    if not order and re.search(r"\d\. ?\d+\.", rest):
        order = "dmy"
    moment = datetime(*_year_month_day(date_words, order), tzinfo=zone)
    moment = _at_clock(moment, clock) if clock else moment
    others = [word.upper() for word in words if word not in date_words]
    if not others:
        return moment
    for candidate in moment, moment.replace(fold=1), moment.replace(tzinfo=UTC):
        if others == [candidate.tzname()]:
            return candidate
    raise ValueError(text)


def fitting_orders(dates: Collection[str]) -> list[DateOrder]:
    """Return the orders of day, month and year that are plausible for `NUMERIC_DATE` matches."""
    dates = set(dates)
    read = {order: iso_dates(dates, order) for order in get_args(DateOrder)}
    orders = [o for o in read if not any(read[o].keys() < other.keys() for other in read.values())]
    if "dmy" in orders and all("." in date for date in dates):
        return ["dmy"]
    # With days taken for years, a month of dates would run over decades.
    years = {order: len({iso[:4] for iso in read[order].values()}) for order in orders}
    return [order for order in orders if years[order] <= 1 + 3 * min(years.values())]


def iso_dates(dates: Iterable[str], order: DateOrder) -> dict[str, str]:
    """Map each date that is valid in `order` to its ISO 8601 form."""
    found = {}
    for date in dict.fromkeys(dates):
        with suppress(ValueError):
            found[date] = parse_date(date, order, UTC).date().isoformat()
    return found


def _year_month_day(words: list[str], order: DateOrder | None) -> tuple[int, int, int]:
    named = [word for word in words if not word.isdecimal()]
    order = "ymd" if len(words[0]) == 4 else order
    if len(named) == 1:
        numbers = [word for word in words if word.isdecimal()]
        day, year = numbers[::-1] if len(numbers[0]) == 4 else numbers
        month = str(_MONTH_NUMBERS[named[0]])
    elif order:
        year, month, day = (words[order.index(part)] for part in "ymd")
    else:
        raise AmbiguousDateError
    if len(year) not in (2, 4):
        raise ValueError(year)
    century = 0 if len(year) == 4 else 1900 if int(year) >= 69 else 2000
    return century + int(year), int(month), int(day)


def _at_clock(day: datetime, clock: re.Match[str]) -> datetime:
    hour, zone = int(clock["hour"]), day.tzinfo
    if clock["half"] and hour <= 12:
        hour = hour % 12 + 12 * (clock["half"] == "p")
    if clock["sign"] or clock["utc"]:
        offset = timedelta(hours=int(clock["hours"] or 0), minutes=int(clock["minutes"] or 0))
        zone = timezone(-offset if clock["sign"] == "-" else offset)
    seconds = timedelta(seconds=float((clock["second"] or "0").replace(",", ".")))
    return day.replace(hour=hour, minute=int(clock["minute"]), tzinfo=zone) + seconds
