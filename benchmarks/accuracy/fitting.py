"""One refit of a model on events that are already in columns."""

import csv
import gzip
import math
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from models.core.contract import Model
from models.core.events import History
from models.core.settings import ModelSettings
from models.numerics.arrays import Array, Bools
from state.ingest.encoding import Columns
from state.shard import Shard
from state.versions import Version, VersionInfo

WHOLE = {"max_window_events": 10_000_000, "window": "10000d", "key_ttl": "10000d"}
"""Settings under which a log is held whole."""


def read_log(data: Path, name: str) -> dict[str, Array]:
    """All as text, but for the time."""
    with gzip.open(data / f"{name}.csv.gz", "rt", newline="") as file:
        names, *rows = csv.reader(file)
    columns = dict(zip(names, np.array(rows, object).T, strict=True))
    return columns | {"time": columns["time"].astype(float)}


def chosen(columns: Columns, rows: Bools | slice) -> dict[str, Array]:
    return {name: column[rows] for name, column in columns.items()}


def filled_shard(settings: ModelSettings, inputs: Sequence[Columns], end: float) -> Shard:
    shard = Shard.new(settings, Version.initial(settings))
    shard.forecasts.skip_to(math.nextafter(end, math.inf))
    shard.advance(list(enumerate(inputs)))
    shard.elapse(end)
    return shard


def history_of(shard: Shard) -> History:
    return shard.snapshot().past(shard.settings).held.history()


def fitted_shard(settings: ModelSettings, inputs: Sequence[Columns], end: float) -> Shard:
    shard = filled_shard(settings, inputs, end)
    shard.adopt(Version(VersionInfo(1, fit=1), settings.model().fit([history_of(shard)])))
    shard.rebuild_caches(everything=True)
    return shard


def fitted(settings: ModelSettings, events: Columns, end: float) -> Model:
    return settings.model().fit([history_of(filled_shard(settings, [events], end))])


def held_out(model: Model, events: Columns, split: float, end: float) -> float:
    """The log-likelihood for each event from `split` on, given all before."""
    history = history_of(filled_shard(model.settings, [events], end))
    gain = model.log_likelihood([history]) - model.log_likelihood([history.before(split)])
    return gain / int((events["time"] >= split).sum())
