"""Turning one field of many records into a column.

Each reader has a fast way for a column of one kind of value, and goes value by value otherwise.
"""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from connectors.errors import BadValueError

MAX_TEXT_LENGTH = 1_024


@dataclass(frozen=True)
class Column:
    values: NDArray[Any]
    problems: dict[int, BadValueError] = field(default_factory=dict)
    """By row. Such rows hold a filler."""


def read_text(values: list[Any], path: str, *, required: bool) -> Column:
    """Names. Numbers become text, so that 42, 42.0 and "42" are one key. Absent ones are empty."""
    if values and type(values[0]) is int and set(map(type, values)) == {int}:
        values = list(map(str, values))
    with suppress(TypeError):
        # Joining is the quickest proof that all are text, and often that none is too long.
        short = len("".join(values)) <= MAX_TEXT_LENGTH or max(map(len, values)) <= MAX_TEXT_LENGTH
        if short and (not required or all(values)):
            return Column(np.fromiter(values, object, len(values)))

    def read(value: Any) -> str:
        if value is None or value == "":
            return _absent(path, "", required)
        if isinstance(value, bool):
            return "true" if value else "false"
        if not isinstance(value, str | int | float):
            raise wrong_type(path, value, "text or a number")
        text = str(int(value) if isinstance(value, float) and value.is_integer() else value)
        if len(text) > MAX_TEXT_LENGTH:
            raise BadValueError("too_long", f"{path} is over {MAX_TEXT_LENGTH} characters long")
        return text

    return each(read, values, "", object)


def read_numbers(values: list[Any], path: str) -> Column:
    """Absent ones are NaN."""

    def read(value: Any) -> float:
        return math.nan if value is None or value == "" else as_number(path, value)

    return each(read, values, math.nan, float)


def as_number(path: str, value: Any) -> float:
    try:
        if isinstance(value, bool):
            raise TypeError
        number = float(value)
    except (TypeError, ValueError):
        raise wrong_type(path, value, "a number") from None
    except OverflowError:
        number = math.inf
    if not math.isfinite(number):
        raise BadValueError("not_finite", f"{path} is {number}")
    return number


def each(read: Callable[[Any], Any], values: list[Any], filler: Any, dtype: type) -> Column:
    results, problems = [], {}
    for row, value in enumerate(values):
        try:
            results.append(read(value))
        except BadValueError as problem:
            results.append(filler)
            problems[row] = problem.with_traceback(None)
    return Column(np.array(results, dtype), problems)


def missing(path: str) -> BadValueError:
    return BadValueError("missing_field", f"{path} is missing, null or empty")


def wrong_type(path: str, value: Any, wanted: str) -> BadValueError:
    shown = repr(value)[:60] if isinstance(value, str | int | float) else "a list or an object"
    return BadValueError("wrong_type", f"{path} is {shown}, not {wanted}")


def _absent(path: str, filler: str, required: bool) -> str:
    if required:
        raise missing(path)
    return filler
