"""Summarises and splits a window without moving its events between machines."""

from collections.abc import Sequence
from dataclasses import dataclass
from fractions import Fraction
from functools import partial

import numpy as np

from models.core.events import Histories, History
from models.core.parts import kept, mapped

_BINS, _NARROWINGS = 1_024, 3


@dataclass(frozen=True)
class Outline:
    """A window's size, event types and time spans."""

    events: int
    types: tuple[str, ...]
    spans: tuple[tuple[float, float], ...]
    key_seconds: float
    lives: int
    began: float
    """When the feed's first event came, which may be before the window."""

    @classmethod
    def of(cls, histories: Histories) -> "Outline":
        parts = mapped(histories, cls._of_one)
        return cls(
            sum(part.events for part in parts),
            tuple(dict.fromkeys(name for part in parts for name in part.types)),
            tuple(part.spans[0] for part in parts),
            sum(part.key_seconds for part in parts),
            sum(part.lives for part in parts),
            min(part.began for part in parts),
        )

    @classmethod
    def _of_one(cls, h: History) -> "Outline":
        lives = h.life_start < h.life_end
        if h.continues:
            lives &= np.isin(np.arange(len(lives)), h.batch.slot[h.batch.arrival])
        events, spans = len(h.batch.slot), ((h.start, h.end),)
        return cls(events, tuple(h.types), spans, h.key_seconds, int(lives.sum()), h.began)

    @property
    def start(self) -> float:
        return min(start for start, _ in self.spans)

    @property
    def end(self) -> float:
        return max(end for _, end in self.spans)

    def types_beyond(self, known: Sequence[str]) -> list[str]:
        names = set(known)
        return [name for name in self.types if name not in names]


def before(histories: Histories, time: float) -> Histories:
    return kept(histories, lambda history: history.before(time))


def held_out_split(histories: Histories, share: Fraction = Fraction(1, 5)) -> tuple[float, int]:
    """Return the time at which about the newest `share` of the events starts, and their number."""
    outline = Outline.of(histories)
    low, high = outline.start, float(np.nextafter(outline.end, np.inf))
    times = kept(histories, lambda history: np.sort(history.batch.events["time"]))
    for _ in range(_NARROWINGS):
        edges = np.linspace(low, high, _BINS + 1)
        earlier = np.sum(mapped(times, partial(np.searchsorted, v=edges)), axis=0)
        at = min(int(np.searchsorted(earlier, int(outline.events * (1 - share)), "right")), _BINS)
        low, high = edges[at - 1 : at + 1].tolist()
    return low, outline.events - int(earlier[at - 1])
