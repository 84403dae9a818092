"""The parameters that a refit starts from."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from models.core.events import NO_NAME, History, feature_bin, names_of
from models.fitting.grouping import Founding
from models.kinds.topics.graphs import periods_of
from models.kinds.topics.parameters import Parameters
from models.kinds.topics.update import busiest
from models.kinds.topics.weights import Weights
from models.numerics.arrays import ints

if TYPE_CHECKING:
    from models.kinds.topics.settings import TopicsSettings

_MOST_NETWORKS = 8
_LEAST_TIMESCALES_IN_WINDOW = 8
"""A slower kernel cannot be told from the baseline."""


def initial_parameters(settings: "TopicsSettings", histories: Sequence[History]) -> Parameters:
    """Index the window. Baselines, own posts and others' posts each explain a third of it."""
    events = [history.batch.events for history in histories]
    keys, posted = np.unique(np.concatenate([each["key"] for each in events]), return_counts=True)
    start, end = min(h.start for h in histories), max(h.end for h in histories)
    topics, networks = _topics(settings, histories), _networks(histories)
    periods, rates = periods_of(settings.dated_graphs, start, end), settings.rates

    used = rates >= min(_LEAST_TIMESCALES_IN_WINDOW / (end - start + 1), rates[0])
    observed_s = sum(history.end - history.start for history in histories) + 1
    activity, kernel = np.append(posted, 0.5), used / used.sum()
    taste = np.full((len(activity), len(topics)), 1 / len(topics))
    w = Weights.plain(rates, activity / 3 / observed_s, taste, kernel / 3)
    count = len(networks)
    sets = count if settings.networks == "separate" else 1
    factor = np.ones((len(periods), sets, len(activity), 1))
    w = replace(
        w,
        presence=np.full((len(activity), count), 1 / count),
        seasons=np.ones((len(activity), settings.seasons)),
        target=factor * activity[:, None] / activity.sum(),
        source=factor,
        between=np.repeat(w.between + np.eye(len(topics)), sets, axis=1) / 2,
        crossing=np.full((count, count), 1 / 3 / count),
        kernel=np.tile(kernel, (count, 1)),
    )
    shaping = {"topics", "rank", "influence", "networks", "seasons", "method"}
    recipe = f"{settings.model_dump_json(include=shaping)} {sets}"
    founding = Founding(end, int(posted.sum()), len(keys), recipe)
    p = replace(Parameters.of(w, topics), keys=keys, authors=names_of(keys, histories[-1].members))
    p = replace(p, networks=tuple(networks.values()), network_bins=ints([*networks]))
    return replace(p, periods=periods, founding=founding)


def _topics(settings: "TopicsSettings", histories: Sequence[History]) -> list[str]:
    if settings.from_text:
        return [NO_NAME] * settings.topic_count
    posts = Counter[str]()
    for history in histories:
        counts = np.bincount(history.batch.events["type"], minlength=len(history.types))
        posts.update(dict(zip(history.types, counts.tolist(), strict=True)))
    return busiest([*posts], np.array([*posts.values()]), settings.topic_count)


def _networks(histories: Sequence[History]) -> dict[int, str]:
    """Return the names of the busiest networks, by their feature bins."""
    named = {feature_bin(*value): value[1] for h in histories for value in h.feature_values}
    bins = np.concatenate([h.batch.events["features"].sum(axis=1) for h in histories])
    commonest = Counter(bins.tolist()).most_common(_MOST_NETWORKS)
    return {number: named.get(number, NO_NAME) for number, _ in commonest}


def carried_over(last: Parameters, p: Parameters) -> Weights:
    """Rearrange the last fit's weights into the rows of `p`."""
    authors = np.append(last.author_rows(p.keys), len(last.keys))
    topics = np.arange(len(p.topics)) if last.lexicon else last.topic_rows(p.topics)
    networks, periods = last.network_rows(p.network_bins), last.period_rows(p.periods)
    return last.weights.take(authors, topics, networks, periods)
