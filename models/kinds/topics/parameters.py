"""The stored parameters: the weights, and the authors, topics and networks that index them."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from models.core.events import NO_NAME, Events
from models.durations import DAY
from models.fitting.grouping import Founding, Labels
from models.kinds.topics.passes import Posts
from models.kinds.topics.text.lexicon import MIX_PARTS, Lexicon, main_parts
from models.kinds.topics.turns import Turns
from models.kinds.topics.weights import Weights
from models.numerics.arrays import Floats, Ints, floats, ints, require, require_indices
from models.numerics.intmap import Rows
from models.volume.local_time import QUARTER, week_seconds


@dataclass(frozen=True)
class Parameters:
    weights: Weights
    flow: Floats
    """`[channel, group, topic]`: the window's mean input to the shared state, per second."""
    volume: Floats
    """Posts per second, by topic."""
    topics: tuple[str, ...] = (NO_NAME,)
    """If topics are labelled, the last has no name and stands for all others."""
    keys: Ints = field(default_factory=lambda: ints([]))
    authors: tuple[str, ...] = ()
    """A name is empty if its author had expired by the time of the fit."""
    networks: tuple[str, ...] = (NO_NAME,)
    network_bins: Ints = field(default_factory=lambda: ints([-1]))
    periods: Floats = field(default_factory=lambda: np.zeros(1))
    """The start time of each period of the follower graph."""
    lexicon: Lexicon | None = None
    labels: Labels = field(default_factory=Labels)
    founding: Founding | None = None
    turns: Turns | None = None
    """Without it, the next author is by the intensities alone."""

    @classmethod
    def of(cls, weights: Weights, topics: Sequence[str] = (NO_NAME,)) -> "Parameters":
        """Wrap weights that have not been fitted, so have no flow or volume."""
        return cls(weights, np.zeros_like(weights.reach), np.zeros(len(topics)), tuple(topics))

    @cached_property
    def author_rows(self) -> Rows:
        return Rows(self.keys)

    def topic_rows(self, names: Sequence[str]) -> Ints:
        row_of = {name: row for row, name in enumerate(self.topics)}
        return ints([row_of.get(name, len(self.topics) - 1) for name in names])

    def network_rows(self, bins: Ints) -> Ints:
        """Look up feature bins. An unknown network counts as the busiest."""
        return ints((bins[:, None] == self.network_bins).argmax(axis=1))

    def period_rows(self, times: Floats) -> Ints:
        return ints(np.searchsorted(self.periods[1:], times, "right"))

    def seasons(self, zone: str, times: Floats) -> Ints:
        return ints(week_seconds(zone, times) % DAY * self.weights.seasons.shape[1] // DAY)

    def season_seconds(self, zone: str, start: float, end: float) -> Floats:
        edges = (np.arange(start // QUARTER, end // QUARTER + 2) * QUARTER).clip(start, end)
        seasons = self.seasons(zone, edges[:-1])
        return floats(np.bincount(seasons, np.diff(edges), self.weights.seasons.shape[1]))

    @property
    def parts(self) -> int:
        """How many topics a post's mix keeps."""
        return min(MIX_PARTS, len(self.topics)) if self.lexicon else 1

    def mixes(self, events: Events, topic_rows: Ints) -> tuple[Ints, Floats]:
        """Return the posts' main topics and their shares. `topic_rows` is by event type."""
        if self.lexicon:
            return main_parts(self.lexicon.mixes(events["words"], self.author_rows(events["key"])))
        return topic_rows[events["type"]][:, None], np.ones((len(events), 1))

    def posts(self, events: Events, lives: Ints, mixes: tuple[Ints, Floats], zone: str) -> Posts:
        times = floats(events["time"])
        networks = self.network_rows(events["features"].sum(axis=1))
        channels = self.period_rows(times) * len(self.networks) + networks
        authors, seasons = self.author_rows(events["key"]), self.seasons(zone, times)
        return Posts(times, ints(lives), authors, networks, channels, seasons, *mixes)

    def counts_posts_like(self, other: "Parameters") -> bool:
        """Whether the same posts would leave the same cached state under `other`."""

        def parts(p: Parameters) -> list[Any]:
            w, named = p.weights, [p.topics, p.keys, p.network_bins, p.periods]
            words = vars(p.lexicon).values() if p.lexicon else ()
            return [*named, w.source, w.sway, w.used, w.own_used, *words]

        ours, theirs = parts(self), parts(other)
        return len(ours) == len(theirs) and all(map(np.array_equal, ours, theirs))

    def verify(self) -> None:
        authors, topics = len(self.authors), max(len(self.topics), 1)
        networks, periods = max(len(self.networks), 1), max(len(self.periods), 1)
        require_indices("keys", self.keys, (authors,), -(2**63), 2**63)
        require_indices("network_bins", self.network_bins, (networks,), -1, 2**31)
        require("periods", self.periods, (periods,), -np.inf)
        self.weights.verify(authors + 1, topics, networks, periods)
        require("flow", self.flow, self.weights.reach.shape)
        require("volume", self.volume, (len(self.topics),))
        self.labels.verify(topics if self.lexicon else 0)
        if self.turns:
            self.turns.verify(authors + 1, len(self.weights.rates))
        if self.lexicon:
            self.lexicon.verify(authors + 1, topics)
