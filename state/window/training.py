"""The training window: all that a shard keeps for steps and refits to learn from."""

from collections.abc import Iterator, Sequence

from models.core.events import Events, in_time_order
from models.core.settings import ModelSettings
from models.core.statistics import Layout
from models.numerics.tables import Tables
from state.head import Chunk, Extent
from state.keyed.state import KeyedState
from state.window.events import HeldEvents
from state.window.statistics import WindowStatistics

ORIGIN = "origin"
"""The scope of the origin's tables."""


class TrainingWindow:
    """Statistics for steps, events for refits, and the state that those events start from.

    `origin` is the keyed state as of the oldest held event. Events are added to it as they are
    dropped, so that a refit starts from each key's true past and not from nothing.
    """

    def __init__(
        self,
        settings: ModelSettings,
        layout: Layout,
        types: Sequence[str],
        tables: Tables,
        extent: Extent,
    ) -> None:
        self.statistics = WindowStatistics(settings.window, layout, tables, extent)
        self.events = HeldEvents(settings, tables, extent)
        self.origin = KeyedState(settings, settings.model(), tables.within(ORIGIN), types)
        self._extent = extent

    def slide(self, clock: float) -> Iterator[tuple[Chunk, Events]]:
        """Move the window's end to `clock`, and yield the events that are no longer held."""
        self.statistics.slide(clock)
        for chunk, events in self.events.slide():
            self.origin.advance(in_time_order(events), None)
            yield chunk, events
        if (start := self._extent.buckets[0].start) > self.origin.clock:
            self.origin.elapse(start, None)
