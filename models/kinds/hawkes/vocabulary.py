"""Translates a shard's type numbers into those of the parameters."""

from collections.abc import Sequence

import numpy as np

from models.core.events import NO_NAME
from models.kinds.hawkes.parameters import Parameters
from models.numerics.arrays import Ints


class Vocabulary:
    """Numbers known types by their parameter row. Unknown ones come after the row they share."""

    def __init__(self, shard_types: Sequence[str], parameters: Parameters) -> None:
        self.names = np.array([*parameters.types, NO_NAME], object)
        self._shard_types, self._parameters = shard_types, parameters
        self._numbers = np.zeros(0, np.int64)

    @property
    def numbers(self) -> Ints:
        """Our number for each of the shard's, which is also the type's index in `names`."""
        if new := list(self._shard_types[len(self._numbers) :]):
            numbers = self._parameters.rows(new)
            unknown = np.flatnonzero(numbers == len(self._parameters.types))
            numbers[unknown] = len(self.names) + np.arange(len(unknown))
            self.names = np.concatenate([self.names, np.array(new, object)[unknown]])
            self._numbers = np.concatenate([self._numbers, numbers])
        return self._numbers

    def rows(self, types: Ints) -> Ints:
        return np.minimum(self.numbers[types], len(self._parameters.types))
