"""Which records of a partition one input of a model has counted."""

from dataclasses import dataclass, field

import numpy as np

from models.numerics.arrays import Bools, Ints


@dataclass
class Offsets:
    """Every record before `next` is counted, except those that were still waiting to be ordered."""

    next: int | None = None
    """None until something is read; reading then starts at the earliest record."""
    waiting: list[tuple[int, int]] = field(default_factory=list)
    """Rising runs of offsets, each from its first up to but not including its second."""

    @property
    def resume_at(self) -> int | None:
        return self.waiting[0][0] if self.waiting else self.next

    def uncounted(self, offsets: Ints) -> Bools:
        edges = np.append(np.ravel(self.waiting), self.next or 0)
        return np.searchsorted(edges, offsets, "right") % 2 == 1

    def after_reading(self, end: int) -> "Offsets":
        """A copy in which every record before `end` is counted."""
        rest = [(max(first, end), stop) for first, stop in self.waiting if stop > end]
        return Offsets(max(self.next or 0, end), rest)

    def except_for(self, offsets: Ints) -> "Offsets":
        """A copy in which these are uncounted again. They rise, and precede any that wait."""
        if not len(offsets):
            return self
        breaks = np.flatnonzero(np.diff(offsets) > 1)
        firsts, lasts = offsets[np.append(0, breaks + 1)], offsets[np.append(breaks, -1)]
        runs = zip(firsts.tolist(), (lasts + 1).tolist(), strict=True)
        return Offsets(self.next, [*runs, *self.waiting])


def partition_label(input_label: str, partition: int, *, of_file: bool) -> str:
    """The name under which a shard's head has one input's offsets in one partition."""
    return f"{input_label}/{'file' if of_file else ''}{partition}"
