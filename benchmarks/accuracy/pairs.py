"""The `pairs` kind on real logs: likelihood, links and blocks."""

from collections.abc import Iterator
from concurrent.futures import Executor
from pathlib import Path

import numpy as np

from benchmarks.accuracy.fitting import WHOLE, chosen, fitted, fitted_shard, held_out, read_log
from benchmarks.accuracy.measures import auc, nmi
from benchmarks.rows import Row
from models.core.events import hashed
from models.durations import DAY
from models.numerics.arrays import Array
from streamer.config.pipeline import model_settings

MESSAGES = {"kind": "pairs", "events": {"source": "log", "sender": "a", "receiver": "b"}} | WHOLE
PUBLISHED = {"reality_pairs": (-4.833, -3.809), "enron_pairs": (-5.608, -5.119)}
"""CHIP's and MULCH's."""

_ORIGINS, _AHEAD_S = (0.5, 0.6, 0.7, 0.8, 0.9), 7 * DAY


def messages(log: dict[str, Array]) -> dict[str, Array]:
    return {"time": log["time"], "key": log["sender"], "peer": log["receiver"]}


def likelihood(data: Path, name: str) -> Row:
    log = read_log(data, name)
    events, tested = messages(log), log["split"] == "test"
    split = float(np.nextafter(log["time"][~tested].max(), np.inf))
    # These logs' time is scaled to a thousand units, so the default timescales mean nothing.
    settings = model_settings(MESSAGES | {"timescales": ["1ms", "1000s"]})
    ours = held_out(fitted(settings, chosen(events, ~tested), split), events, split, 1_000.0)
    chip, mulch = PUBLISHED[name]
    beside = f"CHIP {chip}, MULCH {mulch}"
    return Row(name, "test log-likelihood", f"{ours:.3f}", beside, "above CHIP", ours > chip)


def links(data: Path, origin: float) -> list[float]:
    """AUC over all ordered pairs of the members so far, and then over those yet to write."""
    events = messages(read_log(data, "college_messages"))
    times, now = events["time"], float(np.quantile(events["time"], origin))
    shard = fitted_shard(model_settings(MESSAGES), [chosen(events, times < now)], now)
    slots, keys = shard.keys.slots, shard.keys
    senders, receivers = (keys.find(hashed(events[end])) for end in ("key", "peer"))

    def summed(weights: Array) -> Array:
        table = np.zeros((len(slots) + 1,) * 2)  # The last is for members yet to come.
        np.add.at(table, (senders, receivers), weights)
        return table[:-1, :-1]

    ours = shard.keyed._tracker.receivers(now).expected(slots, _AHEAD_S)
    spans_s = np.array([1, 3, 7, 30]) * DAY
    faded = [summed((times < now) * np.exp((times - now).clip(max=0) / s)) for s in spans_s]
    came, apart = (
        summed((times >= now) & (times < now + _AHEAD_S)) > 0,
        ~np.eye(len(slots), dtype=bool),
    )
    rivals = [auc(table[apart], came[apart]) for each in faded for table in (each, each + each.T)]
    new = apart & (summed(times < now) == 0)
    return [auc(ours[apart], came[apart]), max(rivals), auc(ours[new], came[new])]


def classes(data: Path) -> Row:
    log = read_log(data, "school_contacts")
    truth = dict(zip(log["sender"], log["sender_class"], strict=True))
    truth |= dict(zip(log["receiver"], log["receiver_class"], strict=True))
    scores = []
    for groups in "auto", 5:
        settings = model_settings(MESSAGES | {"groups": groups})
        found = fitted(settings, messages(log), log["time"][-1]).describe()
        agreement = nmi([*truth.values()], [found["membership"][name] for name in truth])
        scores.append((agreement, len(found["groups"])))
    (auto, count), (told, _) = scores
    ours, beside = (
        f"{auto:.2f}, in {count} blocks; told five, {told:.2f}",
        "spectral, told five, 0.90",
    )
    return Row("school_contacts", "NMI with the classes", ours, beside, "0.90", auto >= 0.9)


def rows(pool: Executor, data: Path) -> Iterator[Row]:
    yield from pool.map(likelihood, [data] * len(PUBLISHED), PUBLISHED)
    ours, counts, new = np.mean(list(pool.map(links, [data] * len(_ORIGINS), _ORIGINS)), axis=0)
    yield Row(
        "college_messages",
        "link AUC",
        f"{ours:.3f}; new links {new:.3f}",
        f"decayed counts {counts:.3f}, Li 0.67",
        "above both",
        ours > max(counts, 0.67),
    )
    yield classes(data)
