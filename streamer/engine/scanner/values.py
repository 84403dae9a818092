"""Parses numbers and ISO 8601 times from spans of bytes, giving NaN for any that is in doubt."""

import numpy as np

from models.numerics.arrays import Array, Floats, Ints
from models.numerics.kernels import helper, kernel, signed, unsigned

_MINUS, _PLUS, _POINT, _COLON, _ZERO, _T, _Z, _SPACE = b"-+.:0TZ "
_EXACT = 2**53
_TENS = 10.0 ** np.arange(16)
_DAYS_BEFORE = np.cumsum([0, 31, 28, 31, 30, 31, 30, 31, 31, 30, 31, 30, 31])


@kernel
def numbers(data: Array, starts: Ints, ends: Ints) -> Floats:
    """Parse the decimals that one division, or a division and a sum, rounds correctly."""
    values = np.full(len(starts), np.nan)
    for row in range(len(starts)):
        start, end = starts[row], ends[row]
        sign = -1.0 if data[start] == _MINUS else 1.0
        point = start = start + (sign < 0)
        while point < end and data[unsigned(point)] != _POINT:
            point += 1
        places = max(end - point - 1, 0)
        if not 0 < point - start <= 18 or places > 15:
            continue
        whole, part = _digits(data, start, point - start), _digits(data, point + 1, places)
        if min(whole, part) < 0:
            continue
        if not places or whole < _EXACT // 10**places:
            values[row] = sign * (whole * 10**places + part) / _TENS[places]
        elif 2 * 5**places <= whole < _EXACT:
            # As in an epoch time with all its digits. The first rounding is too fine to matter.
            values[row] = sign * (whole + part / _TENS[places])
    return values


@kernel
def iso_times(data: Array, starts: Ints, ends: Ints, needs_zone: bool) -> Floats:
    """Parse times like `2024-03-04T18:00:00.25+01:00`, from 1970 to 2099, as epoch seconds."""
    values = np.full(len(starts), np.nan)
    for row in range(len(starts)):
        at, end = starts[row], ends[row]
        if end - at < 19 or data[at + 10] not in (_T, _SPACE):
            continue
        if data[at + 4] != _MINUS or data[at + 7] != _MINUS or data[at + 16] != _COLON:
            continue
        days = _days(_digits(data, at, 4), _digits(data, at + 5, 2), _digits(data, at + 8, 2))
        minutes, second = _minutes(data, at + 11), _digits(data, at + 17, 2)
        if min(days, minutes, second) < 0 or second > 59:
            continue
        at, micros = at + 19, 0
        if data[at] == _POINT:
            places, at = 0, at + 1
            while at + places < end and _digits(data, at + places, 1) >= 0:
                places += 1
            micros = _digits(data, at, min(places, 6)) * 10 ** (6 - min(places, 6))
            at = at + places if places else end + 1
        if end - at == 6 and data[at] in (_PLUS, _MINUS) and _minutes(data, at + 1) >= 0:
            minutes -= _minutes(data, at + 1) * (1 if data[at] == _PLUS else -1)
        elif not (end - at == 1 and data[at] == _Z) and (at != end or needs_zone):
            continue
        values[row] = (((days * 1_440 + minutes) * 60 + second) * 1_000_000 + micros) / 1e6
    return values


@helper
def _digits(data: Array, at: int, count: int) -> int:
    """Parse `count` digits, or return -1 if any byte is not one."""
    number = 0
    for place in range(at, at + count):
        digit = signed(data[unsigned(place)]) - _ZERO
        if not 0 <= digit <= 9:
            return -1
        number = number * 10 + digit
    return number


@helper
def _minutes(data: Array, at: int) -> int:
    hour, minute = _digits(data, at, 2), _digits(data, at + 3, 2)
    valid = data[at + 2] == _COLON and 0 <= hour < 24 and 0 <= minute < 60
    return hour * 60 + minute if valid else -1


@helper
def _days(year: int, month: int, day: int) -> int:
    if not (1970 <= year < 2100 and 1 <= month <= 12):
        return -1
    leap = year % 4 == 0
    if not 1 <= day <= _DAYS_BEFORE[month] - _DAYS_BEFORE[month - 1] + (leap and month == 2):
        return -1
    in_year = _DAYS_BEFORE[month - 1] + (leap and month > 2) + day - 1
    return (year - 1970) * 365 + (year - 1969) // 4 + in_year
