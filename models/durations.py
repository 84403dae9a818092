"""Durations as people write them: `250ms`, `10m`, `24h`, `7d`."""

import re
from typing import Annotated

from pydantic import AfterValidator, BeforeValidator, PlainSerializer, WithJsonSchema

HOUR, DAY, WEEK = 3_600.0, 86_400.0, 604_800.0

_UNITS = {"w": WEEK, "d": DAY, "h": HOUR, "m": 60.0, "s": 1.0, "ms": 0.001}
_PART = re.compile(r"(\d+(?:\.\d+)?) ?(ms|[smhdw]) ?")


def parse_duration(text: object) -> float:
    """Parse a duration into seconds. Parts add up, as in `1h30m`."""
    if text in (0, "0"):
        return 0.0
    if not isinstance(text, str) or not re.fullmatch(f"(?:{_PART.pattern})+", text.strip()):
        raise ValueError(f"{text!r} is not a duration. Write it like 250ms, 30s, 10m, 24h or 7d")
    return sum(float(number) * _UNITS[unit] for number, unit in _PART.findall(text))


def format_duration(seconds: float) -> str:
    """Format a duration for people to read, to three significant digits."""
    unit = next((unit for unit in "dhms" if seconds >= _UNITS[unit]), "ms")
    return f"{float(f'{seconds / _UNITS[unit]:.3g}'):g}{unit}"


def positive(seconds: float) -> float:
    if seconds <= 0:
        raise ValueError("must be longer than zero")
    return seconds


DURATION_SCHEMA = WithJsonSchema({"type": "string", "pattern": f"^(0|({_PART.pattern})+)$"})

Seconds = Annotated[
    float,
    BeforeValidator(parse_duration),
    PlainSerializer(lambda seconds: f"{seconds:f}s"),
    DURATION_SCHEMA,
]
PositiveSeconds = Annotated[Seconds, AfterValidator(positive)]
