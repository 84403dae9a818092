"""A short run on simulated events, which makes numba compile or load the kernels ahead of need."""

import numpy as np

from models.events import NO_NAME, Batch, Simulated
from models.inputs import Input
from models.settings import ModelSettings
from state.encoding import Columns
from state.predictions import key_predictions
from state.shard import Shard
from state.versions import Stamp, Version


def as_columns(wanted: Input, events: Simulated, start: float = 0.0) -> Columns:
    """Simulated events as the input's mapping would deliver them."""
    columns = {name: events.columns[name] for name in wanted.columns()}
    if "link" in columns:
        columns["link"] = np.array([link or NO_NAME for link in columns["link"]], object)
    return {"time": events.time + start, **columns}


def rehearse_work(settings: ModelSettings) -> None:
    shard = Shard.new(settings, Version(Stamp(), settings.model().example()))

    def examine(batch: Batch) -> None:
        list(shard.live.tracker.assess(batch, ~batch.arrival, thorough=False))

    shard.live.examine = examine
    simulated = shard.version.model.simulate(np.random.default_rng(0), ["a", "b"], 600.0)
    # Squeezed into a fraction of the window, which may be short.
    squeeze = min(settings.window / 1_200, 1.0)
    inputs = [Simulated(events.time * squeeze, events.columns) for events in simulated]
    shard.advance([(role, as_columns(settings.inputs[role], e)) for role, e in enumerate(inputs)])
    key_predictions(shard, shard.live.keys.slots, shard.head.clock)
    shard.summary()
