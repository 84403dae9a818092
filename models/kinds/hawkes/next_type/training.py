"""Trains the softmax layer on a sample of the window's events."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from models.core.events import Histories, History
from models.core.parts import mapped, regrouped, summed
from models.kinds.hawkes.contexts import Contexts, moments_before
from models.kinds.hawkes.latest import LAST_TYPE, NO_TYPE, Latest
from models.kinds.hawkes.next_type.chain import Chain
from models.kinds.hawkes.next_type.features import CHAIN, TRAITS, Design, context_width
from models.kinds.hawkes.next_type.layer import Layer
from models.kinds.hawkes.next_type.regression import Examples, only, regress
from models.kinds.hawkes.next_type.shares import NextTypes
from models.kinds.hawkes.next_type.shortlist import NONE, Shortlist
from models.kinds.hawkes.parameters import Parameters
from models.numerics.arrays import Array, Floats, Ints, ints, largest, sum_by
from models.process.traces import Traces

_CLASSES = 32
_LEAST_EXAMPLES = 100
_MOST_EXAMPLES = 100_000
_MOST_NUMBERS = 50_000_000
_SILENT_SHARE = 0.25
"""The share of examples that are predicted after a silence, as a quiet key is."""


class Stretch(NamedTuple):
    """A span of the window, and the shares to predict its events with."""

    next_types: NextTypes
    start: float = -np.inf
    end: float = np.inf


def count_chain(p: Parameters, histories: Histories, events: Floats) -> Chain:
    """Count how often each type has followed each other one, given how many `events` each has."""
    size = len(p.types) + 1

    def counted(history: History) -> tuple[Ints, Ints]:
        batch, rows = history.batch, np.append(p.rows(history.types), NO_TYPE)
        types, firsts = rows[batch.events["type"]], np.diff(batch.slot, prepend=-1) != 0
        last, origin = np.roll(types, 1), Latest(history.origin.copy())
        last[firsts] = rows[ints(origin.of(batch.slot[firsts])[:, LAST_TYPE])]
        follows = (last != NO_TYPE) & ~batch.arrival
        return np.unique((last * size + types)[follows], return_counts=True)

    pairs, counts = map(np.concatenate, zip(*mapped(histories, counted), strict=True))
    found, which = np.unique(pairs, return_inverse=True)
    return Chain.of(found, sum_by(ints(which), counts), np.append(events * p.real, 0.0))


def train(
    stretches: Sequence[Stretch],
    chain: Chain,
    histories: Histories,
    top: int,
    rates: int,
    *,
    at_once: bool,
) -> Layer | None:
    """Train a layer, or return None if it would not help. With few examples it is the chain."""
    layer = _plain_layer(chain, rates, _usual_gap_s(histories))
    numbers = len(layer.weights) + (max(top, _CLASSES) + layer.followers.shape[1]) * (TRAITS + 2)
    share = min(_MOST_EXAMPLES, _MOST_NUMBERS / numbers) / chain.counts.sum()

    def examples(local: Sequence[History]) -> list[Examples]:
        times, parts = [], []
        for stretch in stretches:
            for when, contexts, actual in _sampled_events(stretch, local, share, at_once):
                shares = stretch.next_types.shares(contexts, at_once=at_once)
                listed, design = layer.design(contexts, shares, top, actual)
                answers = places(listed, contexts, actual)
                possible = design.classes[np.arange(len(answers)), answers] != NONE
                times.append(when[possible])
                parts.append([column[possible] for column in (*design, answers)])
        if not sum(map(len, times)):
            return []
        *columns, answers = _in_time_order(times, parts)
        return [Examples(Design(*columns), answers)]

    parts = regrouped(histories, examples)
    if sum(mapped(parts, lambda part: len(part.answers))) < _LEAST_EXAMPLES:
        return layer
    weights = regress(parts, layer.weights.shape)
    return replace(layer, weights=weights.by_class, shared=weights.shared) if weights else None


def _usual_gap_s(histories: Histories) -> float:
    """The mean gap between a key's events, on the features' logarithmic scale."""

    def logs(history: History) -> tuple[int, float]:
        batch = history.batch
        gaps_s = np.diff(batch.events["time"])[np.diff(batch.slot) == 0]
        return len(gaps_s), float(np.log1p(gaps_s.clip(0)).sum())

    count, total = summed(histories, logs)
    return float(np.expm1(total / max(count, 1)))


def _plain_layer(chain: Chain, rates: int, usual_gap_s: float) -> Layer:
    busiest = largest(chain.events, min(_CLASSES, int(np.count_nonzero(chain.events))))
    class_of, classes = np.full(chain.size, len(busiest)), len(busiest) + 1
    class_of[busiest] = np.arange(len(busiest))
    weights = only(CHAIN, (context_width(classes, rates, slopes=True), classes))
    layer = Layer(ints(class_of), *chain.usual_followers(), *weights, usual_gap_s=usual_gap_s)
    return layer.recounted(chain)


def places(listed: Shortlist, contexts: Contexts, types: Ints) -> Ints:
    """Find each type's place in its shortlist: its own, or one of the two for all others."""
    named, width = listed.types == types[:, None], listed.types.shape[1]
    others = np.where(contexts.entries_of(types) == NONE, width - 1, width - 2)
    return np.where(named.any(axis=1), named.argmax(axis=1), others)


def _sampled_events(
    stretch: Stretch, histories: Sequence[History], share: float, at_once: bool
) -> Iterator[tuple[Floats, Contexts, Ints]]:
    """Yield sampled events' times, the contexts to predict them from, and their types."""
    next_types, start, end = stretch
    rng, rates = np.random.default_rng(0), next_types.p.rates
    for history in histories:
        batch, origin, rows = history.batch, history.origin.copy(), next_types.p.rows(history.types)
        chosen = ~batch.arrival & (rng.random(len(batch.slot)) < share)
        chosen &= (start <= batch.events["time"]) & (batch.events["time"] < end)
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
