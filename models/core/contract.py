"""What the engine asks of a model kind."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Protocol, Self, TypeAlias, runtime_checkable

import numpy as np

from models.core.events import Batch, Events, Fields, Histories, Simulated
from models.core.statistics import Layout, Statistics, Sums
from models.numerics.arrays import Array, Bools, Floats, Ints
from models.numerics.tables import Table, Tables


@dataclass(frozen=True)
class Names:
    """What a shard's numbers stand for. All of it goes on growing."""

    types: Sequence[str] = ()
    keys: Table = field(default_factory=lambda: Table.empty([("key", "i8")]))
    """By slot, the field `key` has its hash, or zero if it is free."""
    key_names: Table = field(default_factory=lambda: Table.empty(object))


@dataclass(frozen=True)
class Ranking:
    """For each row, names in falling order of their values. Zeros pad the short rows."""

    label: str
    names: Array
    values: Floats
    measure: str = "probability"
    more: Mapping[str, Array] = field(default_factory=dict)
    """Further fields for each name."""


Predictions: TypeAlias = Mapping[str, "Array | Ranking | Predictions"]
"""Shaped like the published document, with a row for each key at every leaf.
An array of objects is published as it is."""


class Worth(NamedTuple):
    """Of one event's value."""

    mean: Floats
    variance: Floats
    signed: bool
    """Values can be below zero, as refunds are."""


@dataclass(frozen=True)
class RawForecast:
    """What a model makes of some keys, or of the whole feed, with a row for each."""

    fields: Predictions
    """Published as they are."""
    expected: Floats
    """`[row, role, horizon]`: counts, before the calendar and the blend."""
    dispersion: Floats
    """`[role, horizon]`: the variance of a count over its mean."""
    recent: Floats
    """`[row, role, rate]`: the events so far, faded at each of the settings' rates."""
    value: Worth | None = None
    """For the input that has one."""
    breakdown: Callable[[Mapping[str, float]], Predictions] | None = None
    """Gives further fields of a single row, from its published means by horizon."""


class Placing(NamedTuple):
    """How what each event turned out to be, such as its type, fared among all that it might."""

    actual: Array
    predicted: Array
    confidence: Floats
    """The probability of the predicted name. The other two are of the actual one."""
    probability: Floats
    rank: Ints

    @classmethod
    def of_one(cls, chances: Floats, names: Array, actual: int) -> "Placing":
        """Of equal chances, half count as ahead."""
        best, its = [int(chances.argmax())], chances[[actual]]
        rank = 1 + (chances > its).sum() + ((chances == its).sum() - 1) // 2
        return cls(names[[actual]], names[best], chances[best], its, np.array([rank]))


@dataclass(frozen=True)
class EventScores:
    """How some events were foreseen from their keys' previous ones."""

    rows: Ints
    """Of the batch."""
    rescaled: Floats | None
    """The chance that an event would have come sooner. Uniform, if the model is right."""
    ahead: Placing | None = None
    """With the time unknown. None where there are no types to tell apart."""
    at_time: Placing | None = None
    target: str = "next_type"


class Outcome(NamedTuple):
    """For simple rules to compete on: what each event turned out to be. No number is zero."""

    actual: Ints
    follows: Ints
    """An event follows the last one with the same number."""


class Model(Protocol):
    """A kind's settings with one set of parameters. Learning returns a new model."""

    @property
    def parameters(self) -> Any:
        """A dataclass of numbers, text and arrays: what gets stored."""

    @property
    def event_fields(self) -> Fields: ...

    @property
    def layout(self) -> Layout: ...

    @property
    def branching_ratio(self) -> float: ...

    def with_parameters(self, parameters: Any) -> Self: ...

    def verify(self) -> None:
        """Raise ValueError unless the parameters are sound and suit the settings."""

    def prepare(self) -> None:
        """Work out ahead of time what predictions need. May run on any thread."""

    def track(self, tables: Tables, names: Names) -> "Tracker":
        """Keep keys' state in `tables`."""

    def solve(self, statistics: Sums) -> Self:
        """One closed-form step from the window's statistics."""

    def fit(self, histories: Histories) -> Self:
        """Iterate over the window's events, starting from these parameters.

        Raises `NothingToLearnError` if they are not enough.
        """

    def finish(self, histories: Histories, *, thorough: bool = False) -> Self:
        """After a fit, learn what predictions use and the likelihood does not.

        `thorough` includes what only a thorough `score` needs.
        """

    def log_likelihood(self, histories: Histories) -> float: ...

    def predict_feed(self, summary: Sums) -> RawForecast:
        """The whole feed's outlook, from the sum of the shards' summaries."""

    def observed(self, seen: Ints) -> Predictions:
        """What a document says of the events so far, which are `seen[key, role]`."""

    def outcomes(self, events: Events) -> Mapping[str, Outcome]:
        """By the target of the tracker's scores."""

    def describe(self) -> dict[str, Any]:
        """The parameters as JSON data, in the user's names and in seconds."""

    def example(self) -> Self:
        """Plausible parameters, to simulate from when none have been learned."""

    def simulate(
        self, rng: np.random.Generator, keys: Sequence[str], seconds: float
    ) -> Sequence[Simulated]:
        """Events for each input, from time zero."""


@runtime_checkable
class Absorber(Protocol):
    """A tracker of independent keys, which can move between shards."""

    def absorb(self, other: Any, theirs: Ints, ours: Ints, types: Ints, now: float) -> None:
        """Take the state in slots `theirs` into empty slots `ours`. `types` renumbers the other's.

        Both are of one kind, and settled as of `now`.
        """


@runtime_checkable
class ClickScorer(Protocol):
    """A model whose first input's events can each lead to something, as a click can convert."""

    def score_click(self, event: Events, age_s: float) -> dict[str, Any]:
        """As JSON data: the prospects of one event that nothing has named in that time."""


@runtime_checkable
class MemberReporter(Protocol):
    """A model whose parameters say something of each of its types, which are members."""

    def members(self) -> tuple[Sequence[str], Predictions]:
        """Their names, and a row for each."""

    def overview(self) -> Predictions:
        """What the whole feed's document says of them."""


@runtime_checkable
class MissingPartyFinder(Protocol):
    """A model that can say who the missing party of an event may have been."""

    @property
    def attributes(self) -> bool:
        """Whether it has been asked to."""

    def incomplete(self, events: Events) -> Bools: ...

    def attribute(self, events: Events, rows: Ints, names: Sequence[str]) -> list[dict[str, Any]]:
        """JSON data for each of those incomplete events, in the light of all, in time order."""


class Tracker(Protocol):
    """The recursive state of one shard's keys.

    Its tables never depend on the parameters; whatever does is a cache. Where `statistics` is
    None, nothing is learned and only the tables need to be right.
    """

    def adopt(self, model: Any) -> bool:
        """Use other parameters. True asks for the window's events to be passed to `hold` again."""

    def advance(self, batch: Batch, statistics: Statistics | None) -> None:
        """Add events, late ones at their true age. Equal times do not excite each other."""

    def hold(self, events: Events, slots: Ints, sign: int) -> None:
        """Count earlier events into (+1) or out of (-1) caches that are built from the window.

        If keys are not independent, those of lives that have ended come too, with no slot.
        """

    def forget(self, slots: Ints, times: Floats, statistics: Statistics | None) -> None:
        """End these keys' lives at `times`, leaving their slots ready for others."""

    def settle(self, until: float, statistics: Statistics) -> None:
        """Add the exposure that has built up until then."""

    def score(self, batch: Batch, chosen: Bools, *, thorough: bool) -> Iterator[EventScores]:
        """Score some events of a batch that is about to be added, none of them an arrival.

        Without `thorough`, ranks and `at_time` are left out. If keys are not independent, only
        the batch's first event is scored, since each one changes the state of all.
        """

    def predict(self, slots: Ints, now: float, *, volumes_only: bool = False) -> RawForecast:
        """With `volumes_only`, fields that take long may be left out."""

    def summarize(self, now: float, keys: int) -> Sums:
        """This shard's share of the whole feed's outlook."""
