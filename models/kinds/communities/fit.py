"""Refits the groups: from the last ones, or from new ones that take over the old ones' numbers."""

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from models.core.errors import NothingToLearnError
from models.core.events import Histories, History
from models.core.parts import summed
from models.fitting.grouping import Founding, Graph, Labels, best_count, following, spectral_groups
from models.fitting.outline import Outline, before, held_out_split
from models.kinds.communities.inference import Inference
from models.kinds.communities.posterior import PRIOR_SHAPE, Groups, Posterior, Weights
from models.kinds.hawkes.fit import observable_rates, pace_offset_s
from models.kinds.hawkes.update import with_turnover
from models.numerics.arrays import ratio

if TYPE_CHECKING:
    from models.kinds.communities.settings import CommunitiesSettings

_CYCLES, _WARM_CYCLES, _ROUGH_CYCLES = 25, 10, 4
_OUTSIDE_SHARE = 0.3
"""How much of a member's participation starts outside the group that it seems to be in."""
_GROUP_PENALTY = 3.0, 2e-4
"""What a group must gain in held-out log-likelihood: a fixed part, and a part per event."""
_LEAST_EVENTS = 500


def fit(last: Posterior, settings: "CommunitiesSettings", histories: Histories) -> Posterior:
    outline = Outline.of(histories)
    if not outline.events:
        raise NothingToLearnError
    last = last.extended(outline.types_beyond(last.frame.types))
    frame, old = replace(last.frame, pace_offset_s=pace_offset_s(outline)), last.groups
    inference = Inference(frame, histories)
    active = np.flatnonzero(inference.exposure.events)
    founding = Founding(outline.end, outline.events, len(active), str(settings.groups))
    if old and not old.founding.is_stale(founding, settings.window):
        inference.narrow(frame.rates[old.weights.kernel > 0])
        start = old.weights.on_rates(inference.frame.rates, frame.rates)
        w, labels, founding = inference.converged(start, _WARM_CYCLES), old.labels, old.founding
    else:
        inference.narrow(frame.rates[observable_rates(frame.rates, outline)])
        w = _from_scratch(inference, settings, histories)
        labels = Labels().matched(np.zeros((0, len(w.shape.T))))
        if old:
            both = np.intersect1d(old.active, active)
            was, now = (np.eye(len(x.shape.T))[x.main_groups[both]] for x in (old.weights, w))
            labels = old.labels.matched(was.T @ now)

    exposure, sources = inference.exposure, inference.counts(w)[1].source
    given = ratio(sources, (exposure.state @ w.kernel)[:, None])
    w = w.on_rates(frame.rates, inference.frame.rates)
    frame = replace(
        with_turnover(inference.frame, exposure).on_rates(frame.rates),
        baseline=w.baseline,
        habit=w.habit,
        own=w.own,
        mean_pace=float(ratio(exposure.paced, exposure.key_seconds)),
        founded_on=founding.events,
        training=frame.training if old and founding is old.founding else None,
    )
    return Posterior(frame, Groups(w, given, active, labels, founding))


def _from_scratch(
    inference: Inference, settings: "CommunitiesSettings", histories: Histories
) -> Weights:
    one = inference.as_one_group(habits=settings.keyed)
    most = int(np.count_nonzero(inference.exposure.events))
    if settings.groups != "auto":
        count = min(settings.groups, most)
    elif inference.exposure.events.sum() < _LEAST_EVENTS:
        count = 1
    else:
        count = _best_count(inference, one, histories, most // 2)
    return inference.converged(_split(one, _graph(inference, one, histories), count), _CYCLES)


def _best_count(whole: Inference, one: Weights, histories: Histories, most: int) -> int:
    """Choose the number of groups by how well a fit of the older events predicts the rest."""
    split, held_out = held_out_split(histories)
    older = before(histories, split)
    part = Inference(whole.frame.on_rates(whole.grid), older)
    part.narrow(whole.frame.rates)
    graph = _graph(whole, one, older)
    penalty = _GROUP_PENALTY[0] + _GROUP_PENALTY[1] * held_out

    def score(count: int) -> float:
        w = part.converged(_split(one, graph, count), _ROUGH_CYCLES)
        return whole.log_likelihood(w) - part.log_likelihood(w) - penalty * count

    return best_count(score, most)


def _graph(inference: Inference, one: Weights, histories: Histories) -> Graph:
    frame = inference.frame

    def of_one(history: History) -> tuple[Graph]:
        batch, size = history.batch, len(frame.types)
        members, times = frame.rows(history.types)[batch.events["type"]], batch.events["time"]
        return (following(members, times, batch.slot, frame.rates, one.kernel, size),)

    return summed(histories, of_one)[0]


def _split(one: Weights, graph: Graph, count: int) -> Weights:
    """Split one group into `count`, which together set off as much."""
    assigned = np.eye(count)[spectral_groups(graph, count)] * (graph.sum(axis=1) > 0)[:, None]
    shares = (1 - _OUTSIDE_SHARE) * assigned + _OUTSIDE_SHARE / count
    means = one.means * shares
    means *= one.means.sum() / np.linalg.norm(means.sum(axis=0))
    shape = PRIOR_SHAPE + (one.shape + count) * shares
    return replace(one, shape=shape, rate=shape / means)
