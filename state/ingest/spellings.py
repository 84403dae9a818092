"""Encoding texts as the hashes of their words, and keeping a bounded way back to the words."""

from itertools import chain

import numpy as np

from models.core.events import NO_NAME, word_ids
from models.numerics.arrays import Array
from models.numerics.tables import Tables
from state.ingest.words import words_of

_PLACES = 1 << 17


class Spellings:
    """A hash table of words in which the latest wins its place, so those in use tend to stay."""

    def __init__(self, tables: Tables) -> None:
        self._table = tables.open("spellings", object)
        self._table.grow(_PLACES, NO_NAME)

    @property
    def words(self) -> list[str]:
        return [*filter(None, self._table.rows)]

    def code(self, texts: list[str], numbers: Array) -> None:
        """Fill `numbers[text, n]` from the left."""
        found = [words_of(text, numbers.shape[1]) for text in texts]
        words = np.array([*chain.from_iterable(found)], object)
        lengths, ids = np.array([*map(len, found)]), word_ids(words)
        numbers[np.arange(numbers.shape[1]) < lengths[:, None]] = ids
        places, lasts = np.unique(ids[::-1] % _PLACES, return_index=True)
        winners = words[::-1][lasts]
        new = self._table.rows[places] != winners
        self._table.put(places[new], winners[new])
