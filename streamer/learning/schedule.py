"""When a step or a refit is due. All times are event time."""

from collections.abc import Mapping

from state.head import Head
from state.versions import Progress, VersionHistory

FIRST_FIT_EVENTS = 2_000


def progress_of(heads: Mapping[int, Head]) -> Progress:
    clocks = {number: head.clock for number, head in heads.items() if any(head.seen)}
    return Progress(clocks, sum(sum(head.seen) for head in heads.values()))


def has_doubled(versions: VersionHistory, now: Progress) -> bool:
    """A young model learns much from each doubling of its events, however short a time it took."""
    last = versions.attempted
    return now.events >= max(2 * last.events, last.events + FIRST_FIT_EVENTS)


def refit_is_due(versions: VersionHistory, heads: Mapping[int, Head], every_s: float) -> bool:
    now, last = progress_of(heads), versions.attempted
    if versions.pinned or not any(head.extent.held for head in heads.values()):
        return False
    return has_doubled(versions, now) or any(
        clock - last.clocks.get(number, heads[number].began) >= every_s
        for number, clock in now.clocks.items()
    )


def step_mark(versions: VersionHistory, heads: Mapping[int, Head]) -> tuple[float, ...] | None:
    """What the window's statistics have come to, if the parameters have not seen that yet."""
    current, now = versions.current, progress_of(heads)
    if versions.pinned:
        return None
    if not current.fit:
        return (now.events,) if now.events > current.events else None
    closed = tuple(head.extent.buckets[-1].start for head in heads.values() if head.extent.buckets)
    return closed if max(closed, default=current.as_of) > current.as_of else None
