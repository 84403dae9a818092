"""Driving the engine through files, never letting it see an event before its time."""

import math
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from connectors.files.reader import FileReader
from connectors.records import DeadLetter
from models.numerics.arrays import Floats
from state.shard import Shard
from state.versions import Version, VersionHistory
from streamer.backtest.plan import Plan
from streamer.backtest.recorder import PredictionRecorder, RecordedPredictions
from streamer.backtest.schedule import ReplaySchedule
from streamer.config.pipeline import Config
from streamer.engine.core import Engine

_SLICE_RECORDS = (250, 20_000)


@dataclass(frozen=True)
class Replayed:
    """How one model ended."""

    versions: VersionHistory
    version: Version
    refits: Counter[str]
    testimony: RecordedPredictions


class Replay:
    def __init__(self, config: Config, files: Sequence[FileReader], now: float) -> None:
        """`now` is the wall clock, beyond which the engine refuses times."""
        self._config, self._files, self._now = config, files, now
        for file in files:
            file.seek(0, "")
        times = np.sort(np.concatenate([file.due_times for file in files]))
        self.times: Floats = times[np.isfinite(times) & (times <= now)]
        self.taken: Counter[str] = Counter()
        self.rejected: Counter[tuple[str, str]] = Counter()
        self.examples: dict[tuple[str, str], DeadLetter] = {}
        shards = {name: Shard.new(s, Version.initial(s)) for name, s in config.models.items()}
        self._engine = Engine(config, shards)
        self._engine.open(file.partition for file in files)

    def run(self, plan: Plan, progress: Callable[[float], None]) -> dict[str, Replayed]:
        """`progress` is told the share of the records that has been replayed."""
        shards = self._engine.shards
        tutors = {name: ReplaySchedule(shard, plan) for name, shard in shards.items()}
        witnesses = {name: PredictionRecorder(shard, plan) for name, shard in shards.items()}
        now, end = -math.inf, math.nextafter(plan.end, math.inf)
        while now < end:
            done = int(np.searchsorted(self.times, now))
            progress(done / len(self.times))
            lesson = min(tutor.next_lesson(now) for tutor in tutors.values())
            # With no event in between, a second lesson would teach nothing new.
            if now < plan.test_from or self.times[done] > now + self._longest_window_s:
                lesson = max(lesson, self.times[done])
            stops = [lesson, self._slice_end(done), *(w.next_forecast for w in witnesses.values())]
            self.read(now := min(end, *stops, plan.test_from if now < plan.test_from else end))
            for name in shards if now < end else ():
                tutors[name].learn(now)
                witnesses[name].forecast(now)
        return {
            name: Replayed(
                t.versions, shards[name].version, t.outcomes, witnesses[name].testimony()
            )
            for name, t in tutors.items()
        }

    def read(self, before: float) -> None:
        """Add every event before that time, and move the clocks to it."""
        for file in self._files:
            while len((records := file.read(before)).offsets):
                self._engine.offer(records, self._now)
        self._engine.advance((), self._now, final=True)
        for shard in self._engine.shards.values():
            if any(shard.head.seen) and math.isfinite(before):
                shard.elapse(before)
        tally = self._engine.checkpoint()
        self.taken += tally.taken
        self.rejected += tally.rejected
        for letter in tally.letters:
            self.examples.setdefault((letter.source, letter.reason), letter)

    @property
    def _longest_window_s(self) -> float:
        return max(settings.window for settings in self._config.models.values())

    def _slice_end(self, done: int) -> float:
        """Small slices at first, so that a young model's refits are not missed."""
        last = done + int(np.clip(done // 8, *_SLICE_RECORDS))
        return math.nextafter(self.times[last], math.inf) if last < len(self.times) else math.inf
