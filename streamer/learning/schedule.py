"""The part of training that differs between a live stream and a replay: its timing."""

from collections.abc import Mapping

from models.core.contract import Model
from models.core.events import Histories
from models.core.settings import ModelSettings
from state.head import Head
from state.versions import Progress, VersionHistory

Heads = Mapping[int, Head]
"""By shard."""


def progress_of(heads: Heads) -> Progress:
    clocks = {number: head.clock for number, head in heads.items() if any(head.seen)}
    return Progress(clocks, sum(sum(head.seen) for head in heads.values()))


class Schedule:
    """The daemon's schedule: a step whenever there is news, and a refit every `refit_every`."""

    def __init__(self, settings: ModelSettings) -> None:
        self.settings = settings

    def allows_step(self, versions: VersionHistory) -> bool:
        return True

    def refit_is_due(self, versions: VersionHistory, heads: Heads) -> bool:
        """Whether enough event time has passed since the last try."""
        last = versions.attempted.clocks
        return any(
            clock - last.get(number, heads[number].began) >= self.settings.refit_every
            for number, clock in progress_of(heads).clocks.items()
        )

    @property
    def compares_refits(self) -> bool:
        """Whether a refit has to stand comparison with an earlier one."""
        return True

    def finish(self, model: Model, histories: Histories) -> Model:
        return model.finish(histories)
