"""Profiles each field of a sample: the words of its name, and statistics of its values."""

import re
import time
from collections import Counter
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from connectors.columns import as_text
from connectors.dates import NUMERIC_DATE, DateOrder, fitting_orders
from connectors.decoder import JsonDecoder, list_names
from connectors.fields import Match, Path, format_path, leaves, parse_field
from connectors.files.cells import blanks
from connectors.reading import parsed
from connectors.times import TimeField
from models.numerics.arrays import Array, Bools, Floats, Ints
from streamer.errors import UsageError

_SURVEYED = 2_000
_MOST_FIELDS = 200
_MOST_CELLS = 4_000_000
_PROBED = 200
_FEW = 20
_NUMBER = re.compile(r"-?\d+(?:[.,]\d+)?(?:[eE][-+]?\d+)?")


@dataclass(frozen=True)
class Profile:
    """One field, with a value for each event of the sample."""

    field: str
    words: frozenset[str]
    """The words of its name, and of its parent's if that says more, as in `user.id`."""
    depth: int
    texts: Array

    def is_named(self, words: Collection[str]) -> bool:
        return not self.words.isdisjoint(words)

    @cached_property
    def present(self) -> Bools:
        return self.texts != ""

    @property
    def filled(self) -> float:
        return float(self.present.mean())

    @cached_property
    def counts(self) -> Counter[str]:
        return Counter(self.texts[self.present].tolist())

    @property
    def uniqueness(self) -> float:
        return len(self.counts) / max(self.counts.total(), 1)

    @property
    def is_constant(self) -> bool:
        """Whether it has one value, in more records than might share a key by chance."""
        return len(self.counts) == 1 and self.counts.total() > _FEW

    @property
    def entropy(self) -> float:
        shares = np.array(list(self.counts.values())) / self.counts.total()
        return float(-shares @ np.log(shares))

    @cached_property
    def codes(self) -> Ints:
        numbers = {text: number for number, text in enumerate(self.counts)}
        return np.array([numbers.get(text, -1) for text in self.texts.tolist()])

    @cached_property
    def examples(self) -> list[str]:
        values = list(self.counts)
        return values[:: max(len(values) // _PROBED, 1)]

    @property
    def is_number(self) -> bool:
        return _mostly([bool(_NUMBER.fullmatch(text)) for text in self.examples])

    @property
    def is_name(self) -> bool:
        """Whether its values are labels, and neither measurements nor prose."""
        fractions = self.is_number and any(re.search(r"[.,]\d*[1-9]", t) for t in self.examples)
        prose = _mostly([text.count(" ") > 8 for text in self.examples])
        return (self.is_named({"id"}) or not fractions) and not prose

    @cached_property
    def is_time(self) -> bool:
        return _mostly(np.isfinite(read_times(self.examples)))

    @cached_property
    def times(self) -> Floats:
        return read_times(self.texts.tolist())


def read_times(texts: list[str], field: TimeField | None = None) -> Floats:
    """Read times, or NaN where that fails. If day and month are ambiguous, either will do here."""
    texts = [t.replace(",", ".") if "," in t and _NUMBER.fullmatch(t) else t for t in texts]
    field = replace(field or TimeField(""), order=orders_of(texts)[0])
    return field.read(texts, time.time() + 86_400).values


def orders_of(texts: Iterable[str]) -> list[DateOrder]:
    return fitting_orders({found[0] for found in map(NUMERIC_DATE.search, texts) if found})


class Survey:
    """Finds and profiles the fields of some records."""

    def __init__(self, records: Sequence[bytes | None], each: str | None, of_table: bool) -> None:
        self.records, self.each, self.of_table = records, each, of_table
        surveyed = parsed(records[:: max(len(records) // _SURVEYED, 1)])
        if each is not None:
            surveyed = (_first_event(record, list_names(each)) for record in surveyed)
        paths = Counter(path for record in surveyed for path, _ in leaves(record))
        common = dict(paths.most_common(_MOST_FIELDS))
        fields = [format_path(path) for path in paths if path in common]
        self._head = records[: _MOST_CELLS // max(len(fields), 20)]
        self.fields = [profile for profile in self.profiles(fields) if profile.counts]
        """The fields that have values, in the order that they appear."""

    def profiles(
        self, fields: list[str], *, whole: bool = False, spaced: bool = False
    ) -> list[Profile]:
        """Profile `fields` over the first records, or over all if `whole`."""
        decoded = JsonDecoder(fields, self.each).decode(self.records if whole else self._head)
        found = []
        for field in fields:
            values = decoded.field(field, spaced=spaced)
            texts = np.array([as_text(value) or "" for value in values], object)
            for blank in blanks(set(texts.tolist())) if self.of_table else ():
                texts[texts == blank] = ""
            path = next(iter(parse_field(field).paths), ("",))
            found.append(Profile(field, _words(path), len(path), texts))
        return found

    def named(self, text: str, option: str) -> Profile:
        """Profile the field that the user has given as `option`."""
        try:
            (profile,) = self.profiles([text], spaced=option == "--time")
        except ValueError as error:
            raise UsageError(f"{option}: {error}.") from error
        if not profile.counts:
            names = ", ".join(each.field for each in self.fields[:40])
            raise UsageError(f'{option}: the sample has no field "{text}". It has: {names}.')
        return profile


def _first_event(node: Any, names: tuple[str, ...]) -> Any:
    """Replace the list of events that `names` lead to with the first of them."""
    if names and isinstance(node, dict):
        return node | {names[0]: _first_event(node.get(names[0]), names[1:])}
    return node[0] if isinstance(node, list) and node else node


def _words(path: Path) -> frozenset[str]:
    matches = [step.text for step in path if isinstance(step, Match)]
    names = matches[-1:] or [step for step in path if isinstance(step, str)]
    name = " ".join(names[-2:]) if names[-1].lower() in ("id", "name") else names[-1]
    return frozenset(word.lower() for word in re.findall(r"[A-Z]?[a-z]+|[A-Z]+(?![a-z])", name))


def _mostly(flags: Sequence[bool] | Bools) -> bool:
    return bool(np.mean(flags) >= 0.9)
