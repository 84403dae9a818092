"""The conversion log: predictions noted at regular ticks of event time, and their outcomes."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple, Self

import numpy as np

from models.core.contract import RawForecast
from models.core.events import NO_KEY, Events, KeyTest
from models.core.settings import ModelSettings
from models.numerics.arrays import Array, Ints, ratio
from models.numerics.tables import Tables
from state.conversions.clicks import ClickRing
from state.conversions.estimates import PANEL, TICKS, WHOLE, EstimateRing, published
from state.conversions.links import MOST_UNLINKED, Links, unlinked
from state.conversions.totals import PeriodTotals
from state.conversions.triangle import RATE_PERIODS, Periods
from state.conversions.waits import Waits
from state.forecasts.track import tick_spacing_s
from state.head import Head
from state.keyed.keys import Keys
from state.versions import Version

CONVERSIONS = "outcomes"
"""The scope of the log's tables."""

_RECENT_TICKS = 64
"""How many of the latest ticks whose outcomes are known count."""


class Known(NamedTuple):
    """A log's latest entries whose outcomes have had time to come."""

    pending: Array
    rate: Array
    clicks: Array
    repeat_share: float
    """Of conversions, those that were not their click's first."""


class ConversionLog:
    """One shard's record of `pending`, `rate` and clicks' chances, which the daemon's scores read.

    An outcome takes days to months, so it is stored. Its size is fixed, and under 1.5 MB.
    """

    def __init__(self, settings: ModelSettings, tables: Tables, clock: float) -> None:
        """`clock` is the shard's. A log that is new has missed the events until then."""
        self._settings, self._longest_s = settings, settings.longest_delay_s
        unit_s = tick_spacing_s(settings, float(settings.horizon_seconds.min()))
        self._periods = periods = Periods.of(self._longest_s, settings.window, unit_s)
        # What was noted for other periods or delays cannot be carried on.
        scope = " ".join(str(round(each)) for each in (*periods, self._longest_s))
        tables.keep_only(f"{scope}.{name}" for name in ("times", "totals", "estimates", "clicks"))
        own = tables.within(scope)
        self._totals = PeriodTotals(own, periods)
        self._estimates = EstimateRing(own, periods.width_s)
        self._clicks = ClickRing(own, periods.width_s)
        self._times = own.open("times", [("since", "f8"), ("reached", "f8"), ("observed", "f8")])
        self._times.grow(1, (clock, clock, np.nan))
        self.next_stop = math.inf
        """When `stop` must be called next, before any event of that time is added."""
        self._skip_to(self._read("reached"))

    def skip_idle(self, time: float, head: Head) -> None:
        """Note nothing before the first event, nor in a silence longer than the log remembers."""
        if not head.extent.buckets or time - self.next_stop > TICKS * self._periods.width_s:
            self._skip_to(time)

    def stop(
        self,
        head: Head,
        keys: Keys,
        predict: Callable[[Ints | None, float], RawForecast],
        version: Version,
    ) -> None:
        """Note the estimates that are due at `next_stop`.

        `predict` gives the model's forecast for some slots or for the whole shard.
        """
        now = self.next_stop
        self._skip_to(now)
        if not version.info.fit or not len(keys):
            return
        observed = float(ratio(head.seen[-1], head.seen[0]))
        self._times.rows["observed"] = observed * (1 - self._repeat_share(now))
        columns = published(predict(None, now).fields) | self._baselines(now, head)
        self._estimates.note(now, np.array([WHOLE]), columns | {"rate_observed": observed})
        slots = keys.sample(PANEL, now, self._periods.width_s)
        if len(slots := slots[keys.records(slots)["key"] != NO_KEY]):
            rows, of_keys = keys.records(slots), published(predict(slots, now).fields)
            of_keys["rate_observed"] = ratio(rows["seen"][:, -1], rows["seen"][:, 0])
            self._estimates.note(now, rows["key"], of_keys)

    def add(self, events: Events, head: Head, version: Version) -> None:
        """Take in events that are in time order and come before `next_stop`."""
        clicks, scorer = events.compress(events["role"] == 0), version.model.extra_outputs.clicks
        links = Links.of(events, self._longest_s)
        links = links.take(links.click_time >= self._read("since"))
        others = unlinked(events, self._settings, head.began)
        self._totals.add(clicks["time"], links, others, float(events["time"][-1]))
        if len(clicks):
            self._estimates.count_clicks(clicks)
        # A click from an earlier period is late, and its chance would know of later events.
        timely = clicks[np.searchsorted(clicks["time"], self.next_stop - self._periods.width_s) :]
        observed = self._read("observed")
        if scorer and len(timely) and not math.isnan(observed):
            self._clicks.offer(timely, scorer.click_chances, observed)

    def resolve(self, events: Events, read_from: float) -> None:
        """Enter the outcomes in a batch that began when the clock was at `read_from`.

        Call it once all of the batch is added, since a conversion can be dated before its click.
        """
        links = Links.of(events, self._longest_s)
        if len(links.time):
            self._estimates.count_conversions(links, read_from)
            self._clicks.mark(links.take(links.is_first))

    def known(self, head: Head) -> Known | None:
        """What can be scored. None if too many conversions cannot be traced to their clicks."""
        if not any(head.seen):
            return None
        rows, width_s = self._totals.ended(head.clock), self._periods.width_s
        others = rows["unlinked"].sum()
        if others > MOST_UNLINKED * (others + rows["conversions"].sum()):
            return None
        waits, until = self._waits(head), head.complete_until
        # A click that the index has dropped early would pass for one that never converted.
        lost_until = head.linking.dropped_until if head.linking else -math.inf

        def latest(entries: Array, wait_s: float, reach_s: float = 0.0) -> Array:
            first = max(until - wait_s - _RECENT_TICKS * width_s, lost_until + reach_s)
            return entries.compress((entries["time"] > first) & (entries["time"] <= until - wait_s))

        entries = self._estimates.entries
        return Known(
            latest(entries, waits.pending_s, self._longest_s),
            latest(entries, waits.click_s + RATE_PERIODS * width_s),
            latest(self._clicks.clicks, waits.click_s),
            self._repeat_share(head.clock),
        )

    def erase(self, key: int) -> bool:
        return self._estimates.erase(key) | self._clicks.erase(key)

    def absorb(self, others: Sequence[tuple[Self, Head, KeyTest]], count: int) -> None:
        """Fill an empty log, one of `count`. Each old one comes with a test of our keys."""
        logs, heads, is_ours = zip(*others, strict=True)
        self._times.rows["since"] = max(log._read("since") for log in logs)
        self._times.rows["observed"] = np.mean([log._read("observed") for log in logs])
        self._skip_to(max(head.clock for head in heads))
        for log, _, ours in others:
            self._totals.absorb(log._totals, 1 / count)
            self._clicks.absorb(log._clicks, ours)
        known_until = min(
            head.complete_until - log._waits(head).pending_s for log, head, _ in others
        )
        known_until -= RATE_PERIODS * self._periods.width_s
        self._estimates.absorb([log._estimates for log in logs], is_ours, 1 / count, known_until)

    def _baselines(self, now: float, head: Head) -> dict[str, float]:
        since = self._read("since")
        if since >= head.began and now - since < self._longest_s:
            return {}  # Clicks that the totals have missed are still pending.
        ladder = self._totals.triangle(now).chain_ladder()
        firsts = self._totals.triangle(now, firsts=True).kaplan_meier()
        per_first = 1 / (1 - self._repeat_share(now))
        columns = {f"{name}_chain_ladder": value for name, value in ladder._asdict().items()}
        return columns | {f"{n}_kaplan_meier": v * per_first for n, v in firsts._asdict().items()}

    def _waits(self, head: Head) -> Waits:
        masses = self._totals.triangle(head.clock).masses
        delays_s = (np.arange(len(masses)) + 1.0) * self._periods.width_s
        watched_s = head.clock - max(self._read("since"), head.began)
        return Waits.of(delays_s, masses, watched_s, self._longest_s)

    def _repeat_share(self, now: float) -> float:
        rows = self._totals.ended(now)[-self._periods.recent :]
        firsts = rows["firsts"].sum()
        return float(1 - firsts / rows["conversions"].sum()) if firsts else 0.0

    def _read(self, name: str) -> float:
        return float(self._times.rows[name][0])

    def _skip_to(self, time: float) -> None:
        """Note nothing until after `time`."""
        if math.isfinite(time):
            self._times.rows["reached"] = time
            self._times.touch()
            width_s = self._periods.width_s
            self.next_stop = (math.floor(time / width_s + 1e-6) + 1) * width_s
