"""Steps and refits for one model, in this process and at repeatable times."""

import math
from collections import Counter

from models.core.contract import Model
from models.core.events import Histories
from models.durations import DAY
from state.forecasts.traffic import SPAN_S
from state.shard import Shard
from state.versions import Update, Version, VersionHistory
from state.window.history import Snapshot
from state.window.window import BUCKETS
from streamer.backtest.plan import Plan
from streamer.learning.schedule import has_doubled, progress_of, step_mark
from streamer.learning.trainer import Refitting, step

_WARM_UP_REFITS = 12
_WARM_UP_STEPS = 100
_LEAST_NEWS = 10


class ReplaySchedule:
    """The daemon skips refits that fall due while it is busy. A backtest cannot go by the wall
    clock, so it keeps them a bucket or a day apart, and further before the scoring starts.
    """

    def __init__(self, shard: Shard, plan: Plan) -> None:
        self.versions = VersionHistory()
        self.outcomes: Counter[str] = Counter()
        self._shard, self._plan = shard, plan
        self._kept: dict[int, Version] = {}
        self._stepped_at = self._refitted_at = -math.inf
        # Nothing that is learned before this would be remembered when the scoring starts.
        self._wakes = max(plan.start, plan.test_from - SPAN_S)
        if self._wakes > plan.start:
            shard.journal.skip_to(self._wakes)

    def next_lesson(self, now: float) -> float:
        """When to stop the replay next for the sake of learning."""
        if now < self._wakes:
            return self._wakes
        if self._plan.freeze and now >= self._plan.test_from:
            return math.inf
        due = self._next_refit(now), self._next_step(now), self._plan.test_from
        return min((time for time in due if time > now), default=math.inf)

    def learn(self, now: float) -> None:
        plan, heads = self._plan, {0: self._shard.head}
        if now < self._wakes or (plan.freeze and now > plan.test_from):
            return
        snapshots = {0: Snapshot(self._shard.head, self._shard.tables)}
        settings, current = self._shard.settings, self._shard.version
        if step_mark(self.versions, heads) and (
            now >= self._next_step(now) or not current.info.fit
        ):
            self._stepped_at = now
            self._apply(step(settings, self.versions, current, snapshots))
        due = now == plan.test_from or (now >= self._next_refit(now) and self._has_news(now))
        if self._shard.head.extent.held and (due or has_doubled(self.versions, progress_of(heads))):
            self._refitted_at, refitting = now, Refitting(settings, self.versions, snapshots)
            info = refitting.rival if now > plan.test_from else None
            rival = self._kept[info.version] if info else None
            finish = _thoroughly if now >= plan.test_from else lambda model, _: model
            result = refitting.run(self._shard.version, rival, finish)
            self.outcomes[result.outcome] += 1
            self._apply(result.update)
        if plan.freeze and now == plan.test_from:
            self._shard.journal.skip_to(plan.end)  # Nothing more will be learned from it.

    def _has_news(self, now: float) -> bool:
        """A sparse log would otherwise take long in proportion to its span."""
        news = sum(self._shard.head.seen) - self.versions.attempted.events
        waited = now - self._refitted_at >= self._shard.settings.window / 2
        return news >= (1 if waited else _LEAST_NEWS)

    def _next_refit(self, now: float) -> float:
        settings, began = self._shard.settings, self._shard.head.began
        last = max(self._refitted_at, began)
        learned_s = min(settings.window, last - began) if math.isfinite(last) else 0.0
        if now >= self._plan.test_from:
            return last + max(settings.refit_every, min(learned_s / BUCKETS, DAY))
        warm_up_s = self._plan.test_from - self._wakes
        return last + max(settings.refit_every, learned_s / 2, warm_up_s / _WARM_UP_REFITS)

    def _next_step(self, now: float) -> float:
        width_s = self._shard.settings.window / BUCKETS
        last = max(self._stepped_at, self._refitted_at, self._wakes)
        if now < self._plan.test_from:
            last += max((self._plan.test_from - self._wakes) / _WARM_UP_STEPS - width_s, 0.0)
        return (math.floor(last / width_s + 1e-9) + 1) * width_s

    def _apply(self, update: Update | None) -> None:
        if update:
            self.versions = update.versions
        if update and update.version:
            self._kept[update.version.info.version] = update.version
            self._kept = {number: self._kept[number] for number in self.versions.numbers}
            self._shard.adopt(update.version)
            self._shard.recall(everything=True)
            if update.rebuilt:
                self._shard.install(update.rebuilt[0])


def _thoroughly(model: Model, histories: Histories) -> Model:
    return model.finish(histories, thorough=True)
