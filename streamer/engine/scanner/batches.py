"""Scanned batches, which can stand in for decoded ones."""

from collections.abc import Iterable, Sequence
from datetime import timedelta
from typing import Any

import numpy as np

from connectors.columns import MAX_TEXT_LENGTH
from connectors.decoder import MAX_RECORD_BYTES, Problems
from connectors.fields import Path, leading_names, parse_field
from connectors.times import TimeField
from models.numerics.arrays import Array, Floats, Ints
from models.numerics.texts import Texts
from streamer.engine.scanner.spans import ABSENT, FRACTION, PADDING, Tree, scan
from streamer.engine.scanner.values import moments, numbers

_LONGEST_REST = 64


class Scanned:
    def __init__(
        self, nodes: dict[Path, int], data: bytes, kinds: Array, starts: Ints, ends: Ints
    ) -> None:
        self._nodes, self._data, self._found = nodes, data, (kinds, starts, ends)
        self.record: Ints = np.arange(kinds.shape[1])
        self.problems: Problems = {}
        self.eventless: list[int] = []

    def __len__(self) -> int:
        return len(self.record)

    def field(self, text: str, *, spaced: bool = False) -> list[Any]:
        """A whole number comes as its digits, which every reader takes alike."""
        kinds, texts = self._spans(text)
        values: list[Any] = texts.strings()
        for row in np.flatnonzero(kinds >= FRACTION).tolist():
            values[row] = float(values[row]) if kinds[row] == FRACTION else values[row] == "true"
        return values

    def texts(self, field: str) -> Texts | None:
        """None if a value needs rewriting, or a closer look at its length."""
        kinds, texts = self._spans(field)
        plain = not (kinds == FRACTION).any()
        return texts if plain and (texts.ends - texts.starts).max() <= MAX_TEXT_LENGTH else None

    def numbers(self, field: str) -> Floats | None:
        """NaN where absent. None if some other value is not a plain number."""
        texts = self._spans(field)[1]
        values = numbers(np.frombuffer(self._data, np.uint8), texts.starts, texts.ends)
        return values if np.array_equal(np.isnan(values), texts.absent) else None

    def times(self, time: TimeField) -> Floats | None:
        """In seconds. None unless all are plain numbers, or all plain ISO 8601."""
        texts, data = self._spans(time.path)[1], np.frombuffer(self._data, np.uint8)
        if time.pattern or time.unit == "spreadsheet":
            return None
        if not np.isnan(values := numbers(data, texts.starts, texts.ends)).any():
            return time.in_seconds(values)
        values = moments(data, texts.starts, texts.ends, time.zone.utcoffset(None) != timedelta(0))
        return None if np.isnan(values).any() else values

    def _spans(self, field: str) -> tuple[Array, Texts]:
        first, *others = (self._nodes[path] for path in parse_field(field).paths)
        kinds, starts, ends = (column[first] for column in self._found)
        for node in others:
            pairs = zip(self._found, (kinds, starts, ends), strict=True)
            kinds, starts, ends = [np.where(starts == ends, all_[node], own) for all_, own in pairs]
        return kinds, Texts(self._data, starts, ends)


class Scanner:
    def __init__(self, paths: set[Path]) -> None:
        nodes = sorted(
            {p[:size] for p in paths for size in range(len(p) + 1)}, key=lambda p: (len(p), p)
        )
        self._nodes = {path: number for number, path in enumerate(nodes)}
        names = [str(path[-1]).encode() if path else b"" for path in nodes]
        table = np.array(names).view(np.uint8).reshape(len(nodes), -1)
        self._tree = Tree(np.zeros((len(nodes), 2), np.int64), table, np.array([*map(len, names)]))
        for number, path in enumerate(nodes[1:], 1):
            span = self._tree.children[self._nodes[path[:-1]]]
            span[:] = span[0] or number, number + 1
        self._rest = self._resting = 0

    @classmethod
    def of(cls, fields: Iterable[str]) -> "Scanner | None":
        """None unless each field is a path of names, or several to fall back on, and a leaf."""
        parts = [parse_field(field).parts for field in fields]
        terms = {term for part, *_ in parts for term in part}
        paths = {
            term for term in terms if not isinstance(term, str) and leading_names(term) == term
        }
        inner = {path[:size] for path in paths for size in range(len(path))}
        plain = paths == terms and all(len(each) == 1 for each in parts) and not paths & inner
        return cls(paths) if plain else None

    def scan(self, values: Sequence[Any]) -> Scanned | None:
        """After batches that it could not take, it passes over ever more before it tries again."""
        if self._resting or not values:
            self._resting = max(self._resting - 1, 0)
            return None
        scanned = self._scan(values)
        self._resting, self._rest = (
            (0, 0) if scanned else (self._rest, min(2 * self._rest + 1, _LONGEST_REST))
        )
        return scanned

    def _scan(self, values: Sequence[Any]) -> Scanned | None:
        try:
            data = PADDING.join([*values, b""])
            if not data.isascii():
                data.decode()
        except (TypeError, UnicodeDecodeError):
            return None
        sizes = np.fromiter(map(len, values), np.int64, len(values))
        bounds = np.append(0, np.cumsum(sizes + len(PADDING)))
        shape = len(self._nodes), len(values)
        kinds, (starts, ends) = np.full(shape, ABSENT, np.uint8), np.zeros((2, *shape), np.int64)
        sure = scan(np.frombuffer(data, np.uint8), bounds, self._tree, kinds, starts, ends)
        small = sizes.max() <= MAX_RECORD_BYTES
        return Scanned(self._nodes, data, kinds, starts, ends) if sure and small else None
