"""New parameters from snapshots of the shards. Like the engine, this does no I/O."""

from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Literal

import numpy as np

from models.core.contract import Model
from models.core.errors import NothingToLearnError
from models.core.events import Histories
from models.core.parts import Parts, mapped, regrouped
from models.core.settings import ModelSettings
from models.core.statistics import Sums
from models.durations import DAY
from models.numerics.arrays import Floats, Ints
from models.numerics.tables import Tables
from models.volume.forecaster import Forecaster
from state.forecasts.fitting import learn_forecaster
from state.forecasts.log import JOURNAL
from state.versions import Periods, Update, Version, VersionHistory, VersionInfo
from state.window.history import Past, Snapshot, whole_buckets
from state.window.window import BUCKETS
from streamer.learning.schedule import progress_of

Outcome = Literal["published", "worse", "skipped", "failed"]
Finish = Callable[[Model, Histories], Model]

_HELD_OUT = (0.1, 0.5)
"""The least and the most of the window's events that a comparison may hold out."""
_CLEARLY_WORSE = 0.2
"""Log-likelihood per held-out event."""
_LEAST_LOSS = 30.0


@dataclass(frozen=True)
class Refit:
    outcome: Outcome
    detail: str
    update: Update


def step(
    settings: ModelSettings,
    versions: VersionHistory,
    current: Version,
    snapshots: Mapping[int, Snapshot],
) -> Update | None:
    """One MM step from the window's statistics, unless they cover too little of it."""
    parts = [
        sums
        for s in snapshots.values()
        if s.head.fit == versions.current.fit
        for sums in s.statistics(current.model, versions.ignored if versions.current.fit else ())
    ]
    if not parts:
        return None
    sums, heads = Sums.merged(parts), {number: s.head for number, s in snapshots.items()}
    if sums.total("events") <= sum(head.extent.held for head in heads.values()) / 2:
        return None
    model, progress = current.model.solve(sums), progress_of(heads)
    if fault_of(model):
        return None
    info = versions.next_info(progress, refit=False)
    forecaster, began = current.forecaster, min(head.began for head in heads.values())
    if info.fit and progress.clock - forecaster.as_of >= min(DAY, (progress.clock - began) / 16):
        forecaster = _forecaster(settings, versions, forecaster, snapshots)
    return Update(replace(versions, current=info), Version(info, model, forecaster))


def _finished(model: Model, histories: Histories) -> Model:
    return model.finish(histories)


class Refitting:
    """A refit over the window. `rival` names the earlier parameters that it must not lose to."""

    def __init__(
        self,
        settings: ModelSettings,
        versions: VersionHistory,
        snapshots: Mapping[int, Snapshot],
        pasts: Parts[tuple[int, Past]] | None = None,
    ) -> None:
        """With `pasts`, by shard and in time order, the snapshots need only their journals."""
        self._spacing_s, self._heads = (
            settings.window / BUCKETS,
            {n: s.head for n, s in snapshots.items()},
        )
        self._progress = progress_of(self._heads)
        self._history = replace(versions, attempted=self._progress)
        journals = {n: Snapshot(s.head, s.tables.only(JOURNAL)) for n, s in snapshots.items()}
        self._forecaster = partial(_forecaster, settings, versions, snapshots=journals)
        self._pasts = pasts or [(n, Past(settings, snapshots[n])) for n in self._progress.clocks]
        moments = np.array([-np.inf, *(info.as_of for info in versions.refits)])
        counts = sum(
            mapped(self._pasts, partial(_events_after, moments, versions.ignored)),
            0 * moments.clip(0),
        )
        self._events, *newer = map(int, counts)
        self._newer = dict(zip(versions.refits, newer, strict=True))

    @property
    def rival(self) -> VersionInfo | None:
        least, most = (share * max(self._events, 1) for share in _HELD_OUT)
        return next((s for s in reversed(self._newer) if least <= self._newer[s] <= most), None)

    def run(self, current: Version, rival: Version | None, finish: Finish = _finished) -> Refit:
        try:
            return self._run(current, rival, finish)
        except NothingToLearnError as error:
            return self._discard("skipped", str(error))

    def _run(self, current: Version, rival: Version | None, finish: Finish) -> Refit:
        model = current.model
        if not self._events:
            raise NothingToLearnError
        if rival:
            split = float(np.nextafter(rival.info.as_of, np.inf))
            with suppress(NothingToLearnError):
                model = model.fit(self._histories(split))
            if fault := fault_of(model):
                return self._discard("failed", fault)
            loss = self._score(rival.model, split) - self._score(model, split)
            held_out = self._newer[rival.info]
            if loss > max(_CLEARLY_WORSE * held_out, _LEAST_LOSS):
                detail = f"{loss / held_out:.2f} per event below version {rival.info.version}"
                return self._discard("worse", detail)
        model = model.fit(histories := self._histories())
        if fault := fault_of(model) or fault_of(model := finish(model, histories)):
            return self._discard("failed", fault)
        model.prepare()  # If this fails, let it be here and not in the workers.

        info = self._history.next_info(self._progress, refit=True)
        rebuilt = self._rebuilt(model)
        version = Version(info, model, self._forecaster(current.forecaster))
        update = Update(self._history.with_refit(info, self._spacing_s), version, rebuilt)
        return Refit("published", f"version {info.version}, from {self._events:,} events", update)

    def _histories(self, until: float = np.inf) -> Histories:
        ignored = self._history.ignored
        return regrouped(
            self._pasts, lambda local: [h for _, p in local for h in p.histories(ignored, until)]
        )

    def _rebuilt(self, model: Model) -> dict[int, Tables]:
        bare = model.with_parameters(model.parameters)  # Without its caches, since it may travel.
        found = mapped(self._pasts, lambda part: (part[0], part[1].start, part[1].replayed(bare)))
        rebuilt = {}
        for number in self._progress.clocks:
            starts, parts = zip(*(rest for its, *rest in found if its == number), strict=True)
            rebuilt[number] = whole_buckets(self._heads[number], model.layout, min(starts), parts)
        return rebuilt

    def _score(self, model: Model, since: float) -> float:
        return model.log_likelihood(self._histories()) - model.log_likelihood(
            self._histories(since)
        )

    def _discard(self, outcome: Outcome, detail: str) -> Refit:
        return Refit(outcome, detail, Update(self._history))


def _events_after(moments: Floats, ignored: Periods, part: tuple[int, Past]) -> Ints:
    times = part[1].events["time"]
    for start, end in ignored:
        times = times[(times < start) | (times >= end)]
    return len(times) - np.searchsorted(times, moments, "right")


def _forecaster(
    settings: ModelSettings,
    versions: VersionHistory,
    last: Forecaster,
    snapshots: Mapping[int, Snapshot],
) -> Forecaster:
    started = [snapshot for snapshot in snapshots.values() if any(snapshot.head.seen)]
    began = min(snapshot.head.began for snapshot in started)
    now = max(snapshot.head.clock for snapshot in started)
    return learn_forecaster(
        settings, last, [s.tables for s in started], began, now, versions.ignored
    )


def fault_of(model: Model) -> str | None:
    try:
        model.verify()
    except ValueError as error:
        return str(error)
    return None
