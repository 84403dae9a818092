"""Runs a model's trainer in a backtest, with memory in place of Redis."""

from collections import Counter

from state.shard import Shard
from state.versions import Version, VersionHistory
from streamer.backtest.plan import Plan
from streamer.backtest.schedule import ReplaySchedule
from streamer.learning.refit import Result
from streamer.learning.trainer import Trainer


class ReplayLearner:
    def __init__(self, shard: Shard, plan: Plan) -> None:
        self.shard, self._plan = shard, plan
        self.schedule = ReplaySchedule(shard.settings, plan)
        self.versions = VersionHistory()
        self.refits: Counter[str] = Counter()
        """How many ended with each outcome."""
        self.failures: list[str] = []
        self._trainer = Trainer(shard.settings, self.schedule)
        self._kept: dict[int, Version] = {}
        if self.schedule.starts_at > plan.start:
            shard.forecasts.skip_to(self.schedule.starts_at)

    def learn(self, now: float) -> None:
        """Make whatever step and refit are due. The shard must have every event before `now`."""
        shard, trainer, schedule = self.shard, self._trainer, self.schedule
        schedule.now = now
        if not schedule.is_learning:
            return
        if trainer.step_is_due(self.versions, {0: shard.head}):
            schedule.stepped_at = now
            self._apply(trainer.step(self.versions, shard.version, {0: shard.snapshot()}))
        if trainer.refit_is_due(self.versions, {0: shard.head}):
            schedule.refitted_at, snapshots = now, {0: shard.snapshot()}
            result = trainer.refit(
                self.versions, shard.version, snapshots, lambda info: self._kept[info.version]
            )
            self.refits[result.outcome] += 1
            self._apply(result)
        if self._plan.freeze and now == self._plan.test_from:
            shard.forecasts.skip_to(self._plan.end)  # Nothing more will be learned from it.

    def _apply(self, result: Result) -> None:
        if result.outcome == "failed":
            self.failures.append(result.detail)
        if result.update:
            self.versions = result.update.versions
        if result.update and (version := result.update.version):
            self._kept[version.info.version] = version
            self._kept = {number: self._kept[number] for number in self.versions.numbers}
            self.shard.adopt(version)
            self.shard.rebuild_caches(everything=True)
            if result.update.rebuilt:
                self.shard.install(result.update.rebuilt[0])
