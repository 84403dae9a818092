"""Parts of a window, or of what is made from it, which may lie on other machines.

A fit that goes through these functions runs unchanged in one process and on many. Only its
functions, their arguments and the results of `mapped` and `summed` travel.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import reduce
from operator import add
from typing import Any, Generic, TypeAlias, TypeVar

from models.numerics.cores import on_cores

_Part = TypeVar("_Part")
_Held = TypeVar("_Held", covariant=True)
_Made = TypeVar("_Made")


class Remote(ABC, Generic[_Held]):
    """Each of its places holds a list of parts. Functions must not change them."""

    @abstractmethod
    def __len__(self) -> int:
        """The number of places."""

    @abstractmethod
    def ask(self, questions: Mapping[int, Callable[[Sequence[_Held]], _Made]]) -> list[_Made]:
        """Run a function at each of those places, all at once."""

    @abstractmethod
    def keep(self, function: Callable[[Sequence[_Held]], Iterable[_Made]]) -> "Remote[_Made]":
        """Run it at every place, and leave there the parts that it makes."""


Parts: TypeAlias = Sequence[_Part] | Remote[_Part]


def regrouped(
    parts: Parts[_Part], make: Callable[[Sequence[_Part]], Iterable[_Made]]
) -> Parts[_Made]:
    """New parts, from all that are in one place."""
    return parts.keep(make) if isinstance(parts, Remote) else list(make(parts))


def kept(parts: Parts[_Part], make: Callable[[_Part], _Made]) -> Parts[_Made]:
    return regrouped(parts, lambda local: map(make, local))


def mapped(parts: Parts[_Part], function: Callable[[_Part], _Made]) -> list[_Made]:
    places = _everywhere(parts, lambda local: list(map(function, local)))
    return [result for results in places for result in results]


def summed(parts: Parts[_Part], function: Callable[[_Part], tuple[Any, ...]]) -> tuple[Any, ...]:
    """Each place works on all of its cores, and adds up its own results first."""
    return _added(_everywhere(parts, lambda local: _added(on_cores(function, local))))


def at_hand(parts: Parts[_Part]) -> Sequence[_Part]:
    """For a kind that is never given remote ones."""
    assert not isinstance(parts, Remote)
    return parts


def _everywhere(parts: Parts[_Part], function: Callable[[Sequence[_Part]], _Made]) -> list[_Made]:
    if isinstance(parts, Remote):
        return parts.ask(dict.fromkeys(range(len(parts)), function))
    return [function(parts)]


def _added(results: Sequence[tuple[Any, ...]]) -> tuple[Any, ...]:
    return tuple(reduce(add, column) for column in zip(*filter(None, results), strict=True))
