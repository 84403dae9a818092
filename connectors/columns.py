"""Converts one field of many records into a column.

A column of one kind of value may take a fast path. Others are read value by value.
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
    """The error of each unreadable row. Such rows hold a filler value."""


def as_text(value: Any) -> str | None:
    """Convert to text: 42, 42.0 and "42" give "42", None gives "", and a list or object None."""
    if value is None or isinstance(value, str):
        return value or ""
    if isinstance(value, bool):
        return "true" if value else "false"
    if isinstance(value, int | float):
        return str(int(value) if isinstance(value, float) and value.is_integer() else value)
    return None


def read_text(values: list[Any], path: str, *, required: bool, prose: bool = False) -> Column:
    """Read names, or with `prose` texts of any length. An absent value becomes ""."""
    try:
        joined = "".join(values)  # The quickest proof that all are text.
        texts: list[Any] = values
    except TypeError:
        texts = list(map(str if set(map(type, values)) == {int} else as_text, values))
        joined = "".join(filter(None, texts))
    column, problems = np.fromiter(texts, object, len(texts)), {}
    if not all(texts):
        for row in _at(column, None):
            problems[row] = wrong_type(path, values[row], "text or a number")
        problems |= dict.fromkeys(_at(column, "") if required else (), missing(path))
    may_be_long = not prose and len(joined) > MAX_TEXT_LENGTH
    if may_be_long and max(map(len, filter(None, texts))) > MAX_TEXT_LENGTH:
        too_long = BadValueError("too_long", f"{path} is over {MAX_TEXT_LENGTH} characters long")
        problems |= {row: too_long for row, t in enumerate(texts) if t and len(t) > MAX_TEXT_LENGTH}
    column[list(problems)] = ""
    return Column(column, problems)


def read_numbers(values: list[Any], path: str) -> Column:
    """Read finite numbers. An absent value becomes NaN."""
    return read_each(lambda v: math.nan if v is None or v == "" else as_number(path, v), values)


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


def read_each(read: Callable[[Any], float], values: list[Any]) -> Column:
    """Apply `read` to every value. One that it refuses becomes NaN and a problem."""
    results, problems = [], {}
    for row, value in enumerate(values):
        try:
            results.append(read(value))
        except BadValueError as problem:
            results.append(math.nan)
            problems[row] = problem.with_traceback(None)
    return Column(np.array(results, float), problems)


def missing(path: str) -> BadValueError:
    return BadValueError("missing_field", f"{path} is missing, null or empty")


def wrong_type(path: str, value: Any, wanted: str) -> BadValueError:
    shown = repr(value)[:60] if isinstance(value, str | int | float) else "a list or an object"
    return BadValueError("wrong_type", f"{path} is {shown}, not {wanted}")


def _at(column: NDArray[Any], value: str | None) -> list[int]:
    return np.flatnonzero(column == value).tolist()
