"""Turning one field of many records into a column.

Each reader has a fast way for a column of one kind of value, and goes value by value otherwise.
"""

import math
from collections.abc import Callable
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


def as_text(value: Any) -> str | None:
    """42, 42.0 and "42" are one text. An absent value is empty, and a list or object is None."""
    if value is None or isinstance(value, str):
        return value or ""
    if isinstance(value, bool):
        return "true" if value else "false"
    if isinstance(value, int | float):
        return str(int(value) if isinstance(value, float) and value.is_integer() else value)
    return None


def read_text(values: list[Any], path: str, *, required: bool, prose: bool = False) -> Column:
    """Names, or `prose` of any length. Absent ones are empty."""
    try:
        joined = "".join(values)  # The quickest proof that all are text.
        texts: list[Any] = values
    except TypeError:
        texts = list(map(str if set(map(type, values)) == {int} else as_text, values))
        joined = "".join(filter(None, texts))
    column, problems = np.fromiter(texts, object, len(texts)), {}
    if not all(texts):
        problems = {
            row: wrong_type(path, values[row], "text or a number") for row in _at(column, None)
        }
        problems |= dict.fromkeys(_at(column, "") if required else (), missing(path))
    may_be_long = not prose and len(joined) > MAX_TEXT_LENGTH
    if may_be_long and max(map(len, filter(None, texts))) > MAX_TEXT_LENGTH:
        too_long = BadValueError("too_long", f"{path} is over {MAX_TEXT_LENGTH} characters long")
        problems |= {row: too_long for row, t in enumerate(texts) if t and len(t) > MAX_TEXT_LENGTH}
    column[list(problems)] = ""
    return Column(column, problems)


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


def _at(column: NDArray[Any], value: str | None) -> list[int]:
    return np.flatnonzero(column == value).tolist()
