"""Trains the softmax layer on a sample of the window's events."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from models.core.events import Histories, History
from models.core.parts import mapped, regrouped
from models.kinds.hawkes.contexts import Contexts, moments_before
from models.kinds.hawkes.latest import Latest
from models.kinds.hawkes.next_type.features import TRAITS, Design, context_width
from models.kinds.hawkes.next_type.layer import Layer
from models.kinds.hawkes.next_type.regression import Examples, regress
from models.kinds.hawkes.next_type.shares import NextTypes
from models.kinds.hawkes.next_type.shortlist import NONE, Shortlist
from models.numerics.arrays import Array, Floats, Ints, ints, largest, ratio, sum_by
from models.process.traces import Traces

_CLASSES = 32
_FOLLOWERS = 8
_LEAST_FOLLOWINGS = 2
_LEAST_EXAMPLES = 500
_MOST_EXAMPLES = 100_000
_MOST_NUMBERS = 50_000_000
_SILENT_SHARE = 0.25
"""The share of examples that are predicted after a silence, as a quiet key is."""


def train(next_types: NextTypes, histories: Histories, top: int, *, at_once: bool) -> Layer | None:
    """Train a layer, or return None if it would not help."""
    transitions = _Transitions(next_types, histories)
    if transitions.events.sum() < _LEAST_EXAMPLES or np.count_nonzero(transitions.events) < 2:
        return None
    layer = transitions.blank_layer(len(next_types.p.rates))
    numbers = len(layer.weights) + (max(top, _CLASSES) + _FOLLOWERS) * (TRAITS + 2)
    share = min(_MOST_EXAMPLES, _MOST_NUMBERS / numbers) / transitions.events.sum()

    def examples(local: Sequence[History]) -> list[Examples]:
        times, parts = [], []
        for when, contexts, actual in _sampled_events(next_types, local, share, at_once):
            shares = next_types.shares(contexts, at_once=at_once)
            following = transitions.without(layer, contexts, actual)
            listed, design = layer.design(contexts, shares, top, following)
            answers = places(listed, contexts, actual)
            possible = design.classes[np.arange(len(answers)), answers] != NONE
            times.append(when[possible])
            parts.append([column[possible] for column in (*design, answers)])
        if not sum(map(len, times)):
            return []
        *columns, answers = _in_time_order(times, parts)
        return [Examples(Design(*columns), answers)]

    parts = regrouped(histories, examples)
    if sum(mapped(parts, lambda part: len(part.answers))) < _LEAST_EXAMPLES / 2:
        return None
    weights = regress(parts, *layer.weights.shape)
    return replace(layer, weights=weights.by_class, shared=weights.shared) if weights else None


def places(listed: Shortlist, contexts: Contexts, types: Ints) -> Ints:
    """Find each type's place in its shortlist: its own, or one of the two for all others."""
    named, width = listed.types == types[:, None], listed.types.shape[1]
    others = np.where(contexts.entries_of(types) == NONE, width - 1, width - 2)
    return np.where(named.any(axis=1), named.argmax(axis=1), others)


def _sampled_events(
    next_types: NextTypes, histories: Sequence[History], share: float, at_once: bool
) -> Iterator[tuple[Floats, Contexts, Ints]]:
    """Yield sampled events' times, the contexts to predict them from, and their types."""
    rng, rates = np.random.default_rng(0), next_types.p.rates
    for history in histories:
        batch, origin, rows = history.batch, history.origin.copy(), next_types.p.rows(history.types)
        chosen = ~batch.arrival & (rng.random(len(batch.slot)) < share)
        moments = moments_before(Traces(origin, rates), Latest(origin), batch, chosen)
        for at, contexts, gaps_s in moments:
            waits_s = gaps_s
            if not at_once:
                # A wait must be drawn without a look at the gap, and then survive it.
                waits_s = rng.permutation(gaps_s) * (rng.random(len(at)) < _SILENT_SHARE)
                asked = np.flatnonzero(waits_s <= gaps_s)
                at, contexts, waits_s = at[asked], contexts.take(asked), waits_s[asked]
            events = batch.events[at]
            contexts = contexts.renumbered(rows).after(waits_s, rates)
            yield events["time"], contexts, rows[events["type"]]


def _in_time_order(times: list[Floats], parts: list[list[Array]]) -> list[Array]:
    """Join the parts in time order, freeing each so that the examples are never held twice."""
    positions = np.argsort(np.argsort(np.concatenate(times), kind="stable"))
    columns = [np.empty((len(positions), *c.shape[1:]), c.dtype) for c in parts[0]]
    while parts:
        part = parts.pop()
        positions, rows = np.split(positions, [len(positions) - len(part[0])])
        for column, piece in zip(columns, part, strict=True):
            column[rows] = piece
    return columns


class _Transitions:
    """Counts how often each type has followed each other one."""

    def __init__(self, next_types: NextTypes, histories: Histories) -> None:
        p, size = next_types.p, len(next_types.p.types)

        def counted(history: History) -> tuple[Ints, Ints]:
            types, slots = p.rows(history.types)[history.batch.events["type"]], history.batch.slot
            follows = (slots[1:] == slots[:-1]) & ~history.batch.arrival[1:]
            return np.unique((types[:-1] * size + types[1:])[follows], return_counts=True)

        pairs, counts = map(np.concatenate, zip(*mapped(histories, counted), strict=True))
        found, which = np.unique(pairs, return_inverse=True)
        self._counts = sum_by(ints(which), counts)
        self._from, self._to = np.divmod(found, size)
        self.events = np.bincount(self._to, self._counts, size)
        self._totals = np.bincount(self._from, self._counts, size)

    def blank_layer(self, rates: int) -> Layer:
        size = len(self.events)
        busiest = largest(self.events, min(_CLASSES, int(np.count_nonzero(self.events))))
        class_of = np.full(size, len(busiest))
        class_of[busiest] = np.arange(len(busiest))

        # Where every type has a class, the weights already hold the Markov chain.
        few = _FOLLOWERS if np.count_nonzero(self.events) > _CLASSES else 0
        order = np.lexsort((-self._counts, self._from))
        rank = np.arange(len(order)) - np.searchsorted(self._from, self._from[order])
        kept = (rank < few) & (self._counts[order] >= _LEAST_FOLLOWINGS)
        followers, counts = np.full((size, few), NONE), np.zeros((size, few))
        cells = self._from[order[kept]], rank[kept]
        followers[cells], counts[cells] = self._to[order[kept]], self._counts[order[kept]]
        classes = len(busiest) + 1
        weights = np.zeros((context_width(classes, rates), classes))
        shares = counts / (self._totals[:, None] + 1)
        return Layer(ints(class_of), ints(followers), shares, weights, np.eye(TRAITS)[0])

    def without(self, layer: Layer, contexts: Contexts, actual: Ints) -> tuple[Ints, Floats]:
        """Return what `layer.following` would, had each example itself not been counted."""
        followers, shares = layer.following(contexts)
        totals = self._totals[contexts.last_types[:, :1]]
        counts = np.rint(shares * (totals + 1)) - (followers == actual[:, None])
        enough = counts >= _LEAST_FOLLOWINGS
        return np.where(enough, followers, NONE), ratio(counts * enough, totals)
