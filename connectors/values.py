"""Converts the values of typed formats to what the same event would hold in JSON."""

from contextlib import suppress
from decimal import Decimal
from typing import Any


def as_json_value(value: Any) -> Any:
    """Replace decimals and bytes, so that a key is the same whichever type it came as."""
    if isinstance(value, dict):
        return {name: as_json_value(inner) for name, inner in value.items()}
    if isinstance(value, list):
        return list(map(as_json_value, value))
    if isinstance(value, Decimal):
        return int(value) if value == value.to_integral_value() else float(value)
    return text_of(value) if isinstance(value, bytes) else value


def text_of(data: bytes) -> str:
    """Decode bytes as UTF-8, or as hexadecimal if they are not text."""
    with suppress(UnicodeDecodeError):
        return data.hex() if b"\0" in data else data.decode()
    return data.hex()
