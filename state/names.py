"""Users' words and the numbers that stand for them."""

from collections.abc import Iterator, Sequence
from itertools import repeat

import numpy as np

from models.arrays import Array, Ints
from models.events import feature_bin
from models.tables import Tables

_CACHED_VALUES = 100_000
_NAMED_VALUES = 1_000


class Vocabulary:
    """Numbers type names in the order that they appear."""

    def __init__(self, tables: Tables) -> None:
        self._table = tables.open("types", object)
        self.names: list[str] = self._table.rows.tolist()
        self._number_of = {name: number for number, name in enumerate(self.names)}

    def numbers(self, names: Array) -> Ints:
        numbers = _look_up(self._number_of, names)
        if (unknown := numbers < 0).any():
            new = list(dict.fromkeys(names[unknown]))
            self._number_of.update(
                zip(new, range(len(self.names), len(self.names) + len(new)), strict=True)
            )
            self.names += new
            self._table.append(new)
            numbers[unknown] = _look_up(self._number_of, names[unknown])
        return numbers


class Features:
    """Hashes feature values into bins, and keeps the first thousand of each feature by name."""

    def __init__(self, tables: Tables, features: Sequence[str]) -> None:
        self._features = features
        self._named = [tables.open(f"feature{index}", object) for index in range(len(features))]
        self._cached: list[dict[str, int]] = [{} for _ in features]

    def bins(self, index: int, values: Array) -> Ints:
        cached, named = self._cached[index], self._named[index]
        bins = _look_up(cached, values)
        if (unknown := bins < 0).any():
            if len(cached) > _CACHED_VALUES:
                cached.clear()
            new = dict.fromkeys(values[unknown])
            cached.update({value: feature_bin(self._features[index], value) for value in new})
            bins[unknown] = _look_up(cached, values[unknown])
            if room := _NAMED_VALUES - len(named):
                known = set(named.rows)
                named.append([value for value in new if value not in known][:room])
        return bins

    def named_values(self) -> Iterator[tuple[str, str]]:
        for feature, named in zip(self._features, self._named, strict=True):
            yield from zip(repeat(feature), named.rows)


def _look_up(numbers: dict[str, int], names: Array) -> Ints:
    return np.fromiter(map(numbers.get, names.tolist(), repeat(-1)), np.int64, len(names))
