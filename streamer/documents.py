"""Predictions as the JSON documents that are published."""

from collections.abc import Iterable, Mapping, Sequence
from functools import cache
from itertools import repeat
from typing import Any

import msgspec
import numpy as np

from models.arrays import Array, Ints
from models.contract import Predictions, Ranking
from models.events import NO_NAME
from models.statistics import Sums
from state.shard import Shard
from state.store.shards import Standing
from state.versions import Version

_DIGITS = 6


def key_documents(
    model: str, shard: Shard, slots: Ints, *, number: int, commit: int, now: float
) -> list[bytes]:
    clock, seen = shard.head.clock, shard.live.keys.table.rows["seen"][slots]
    predictions = {**shard.version.model.observed(seen), **shard.live.tracker.predict(slots, clock)}
    keys = shard.roster.names[slots].tolist()
    return _documents(model, keys, number, commit, clock, shard.version, now, predictions)


def feed_document(
    model: str, version: Version, standings: Sequence[Standing], now: float, own: Shard | None
) -> tuple[int, bytes]:
    """The commit number and the document. A model without keys is read off its `own` shard."""
    seen = np.sum([standing.head.seen for standing in standings], axis=0)[None]
    clock = max(standing.head.clock for standing in standings) if seen.any() else now
    commit = sum(standing.commit for standing in standings)
    if own and not own.settings.keyed and (slot := own.slot_of(NO_NAME)) is not None:
        outlook = own.live.tracker.predict(np.array([slot]), clock)
    else:
        outlook = version.model.predict_feed(Sums.merged(s.summary for s in standings if s.summary))
    predictions = {**version.model.observed(seen), **outlook}
    return commit, _documents(model, [None], None, commit, clock, version, now, predictions)[0]


def _documents(
    model: str,
    keys: list[str | None],
    shard: int | None,
    commit: int,
    as_of: float,
    version: Version,
    now: float,
    predictions: Predictions,
) -> list[bytes]:
    # `PredictionStore` relies on the first two fields being these.
    common = {"shard": shard, "commit": commit, "model": model, "key": None, "as_of": as_of}
    common |= {"version": version.stamp.version, "status": version.stamp.status}
    columns: dict[str, Iterable[Any]] = {name: repeat(value) for name, value in common.items()}
    columns |= {"key": keys, "published_at": repeat(round(now, 3))}
    columns |= {name: _values(node) for name, node in predictions.items()}
    return list(map(msgspec.json.Encoder().encode, _objects(columns)))


def _values(node: Array | Ranking | Predictions) -> list[Any]:
    """One value for each key, built a column at a time so that no Python runs per field."""
    if isinstance(node, Ranking):
        listed = node.probability > 0
        names, chances = node.names[listed].tolist(), _values(node.probability[listed])
        entries = _objects({node.label: names, "probability": chances})
        ends = np.cumsum(listed.sum(axis=1)).tolist()
        return list(map(entries.__getitem__, map(slice, [0, *ends], ends)))
    if isinstance(node, Mapping):
        return _objects({name: _values(child) for name, child in node.items()})
    return (_rounded(node) if node.dtype.kind == "f" else node).tolist()


def _objects(columns: Mapping[str, Iterable[Any]]) -> list[Any]:
    return list(map(_object_type(tuple(columns)), *columns.values()))


@cache
def _object_type(names: tuple[str, ...]) -> type:
    attributes = {f"f{index}": name for index, name in enumerate(names)}
    return msgspec.defstruct("Object", list(attributes), rename=attributes, gc=False)


def _rounded(values: Array) -> Array:
    scale = 10.0 ** (_DIGITS - 1 - np.floor(np.log10(np.abs(values).clip(1e-17)))).clip(0)
    return np.round(values * scale) / scale
