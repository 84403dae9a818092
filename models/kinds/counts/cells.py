"""Reduces a window to its final counts: corrections applied, keys observed while they reported."""

from dataclasses import dataclass, replace

import numpy as np

from models.core.events import COUNTED, EXACT, GUESSED, RETRACTED, History
from models.numerics.arrays import Array, Bools, Floats, Ints, ints

_ENDED_INTERVALS = 3


@dataclass(frozen=True)
class Cells:
    """Counts by life, start and type, in that order. An exact event is a cell of no length."""

    history: History
    interval_s: float
    complete: bool
    """Whether every known interval has a cell. If not, those without one were empty."""
    lives: Ints
    starts: Floats
    types: Ints
    counts: Ints
    forms: Array
    arrivals: Bools

    @classmethod
    def of(cls, history: History, interval_s: float, guessing: bool) -> "Cells":
        events, lives = history.batch.events, history.batch.slot
        forms = events["form"].clip(max=GUESSED)
        alone = np.where(forms == EXACT, np.arange(len(events)), -1)
        firsts, which = grouped(lives, events["time"], events["type"], forms, alone)
        counts = ints(np.bincount(which, events["amount"], len(firsts))).clip(0)
        standing = np.bincount(which, 1 - 2 * (events["form"] == RETRACTED), len(firsts)) > 0
        lives, starts, forms = lives[firsts], events["time"][firsts], forms[firsts]

        covered = np.full(len(history.life_end), -np.inf)
        np.maximum.at(covered, lives[forms == COUNTED], starts[forms == COUNTED] + interval_s)
        ends = np.maximum(history.life_end, covered)
        # Nothing is known of a key after its last count, unless silence is real: it has exact
        # events, or has ended so that nothing stands in any more.
        latest = history.life_start.copy()
        np.maximum.at(latest, lives, starts)
        silent = history.life_end - latest > _ENDED_INTERVALS * interval_s
        silent[lives[forms == EXACT]] = True
        if guessing:
            ends = np.where(silent, ends, np.maximum(covered, history.life_start))
        kept = standing & ((forms != GUESSED) | (starts + interval_s / 2 < ends[lives]))
        arrivals = history.batch.arrival[firsts] & (forms == EXACT)
        columns = lives, starts, ints(events["type"][firsts]), counts, forms, arrivals
        history = replace(history, life_end=ends, end=float(ends.max(initial=history.start)))
        complete = guessing and not silent.any()
        return cls(history, interval_s, complete, *(column[kept] for column in columns))

    def binned(self) -> "Cells":
        """Turn exact events into counts too, in intervals that line up with their key's counts."""
        exact = self.forms == EXACT
        if not exact.any():
            return self
        origin = self.history.life_start.copy()
        origin[self.lives[~exact]] = self.starts[~exact]
        origin = origin[self.lives]
        snapped = origin + (self.starts - origin) // self.interval_s * self.interval_s
        starts, forms = np.where(exact, snapped, self.starts), self.forms.clip(COUNTED)
        firsts, which = grouped(self.lives, starts.round(3), self.types, forms)
        counts = ints(np.bincount(which, self.counts * ~self.arrivals))
        columns = self.lives[firsts], starts[firsts], self.types[firsts], counts, forms[firsts]
        return Cells(self.history, self.interval_s, False, *columns, np.zeros(len(firsts), bool))


def grouped(*columns: Array) -> tuple[Ints, Ints]:
    """Return the first row of each distinct combination, sorted, and each row's combination."""
    order = np.lexsort(columns[::-1])
    opens = np.ones(len(order), bool)
    opens[1:] = np.any([column[order][1:] != column[order][:-1] for column in columns], axis=0)
    which = np.empty(len(order), np.int64)
    which[order] = np.cumsum(opens) - 1
    return order[opens], which
