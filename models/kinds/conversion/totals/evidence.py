"""What keys' cells say of their rates: conversions set against the clicks that have had time to.

A conversion that names its click counts for the time of that click. One that names none counts for
its own time, against the conversions that all the key's earlier clicks were due to have then.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from models.kinds.conversion.totals.changes import Periods, Rates, posterior
from models.kinds.conversion.totals.cohorts import CLICKS, NAMED, UNKNOWN, UNNAMED, Cells
from models.kinds.conversion.totals.population import EARLY_SHARE, Population
from models.numerics.arrays import Floats, Ints, floats, ratio, sum_by
from models.volume.unreported import Unreported

DAYS_PER_WINDOW = 30
"""Times in days are for the default window, and scale with it."""
_PERIODS_PER_DAY = 5
_DAYS_PER_CHANGE = 60.0
_PACE_VARIANCE = 0.3**2
"""The relative variance of how much of a cohort's conversions has come, while that is little."""
_DRIFT_DEVIATIONS = 4.0
_TREND_DAYS = 1.5
_NEARLY_ALL = 0.9
_MATURE, _EARLY_DEVIATIONS = 0.8, 3.0
_ALL_NAMED = 0.995


class Reading(NamedTuple):
    """Some keys' cells at one moment."""

    cells: Cells
    keys: Ints
    """Their hashes. Zero is for the rest of a shard."""
    members: Floats
    """How many keys each one stands for."""
    ages_s: Floats
    """For how long each has had events, as far as its cells go back."""
    now: float
    unreported: Unreported
    linked_from: float = -np.inf
    """Earlier clicks are known only by their number."""


class Evidence:
    """Arrays have a row for each cell, period or key, as their names say."""

    def __init__(self, reading: Reading, population: Population, window_s: float) -> None:
        self.reading, self.population, self.day_s = reading, population, window_s / DAYS_PER_WINDOW
        self.window_s = window_s
        cells, now, (missing, missing_s, _) = reading.cells, reading.now, reading.unreported
        self.key_of_cell, self.rows = cells.key, population.profiles.rows(reading.keys)
        self._lay_out_periods()
        self._moments = np.array([now, now - missing_s][: 2 if missing else 1])
        self._parts = np.array([1 - missing, missing][: len(self._moments)])
        self.seen_of_cell = population.delays.passed(cells, self.rows, self._moments) @ self._parts
        """The share of the cell's conversions that should have been read by now."""
        self.is_usable = cells.lasts >= reading.linked_from
        for start, end in population.ignored:
            self.is_usable &= (cells.lasts < start) | (cells.firsts >= end)
        self.clicks_of_cell = cells.counts[:, CLICKS] * self.is_usable
        self._count()

    @property
    def prior_means(self) -> Floats:
        return self.population.rate * self.population.profiles.promise[self.rows]

    @cached_property
    def daily_of_key(self) -> Floats:
        """Conversions a day."""
        return self.by_key(self.counts) * self.day_s / self.reading.ages_s.clip(self.day_s)

    @cached_property
    def plain_periods(self) -> Periods:
        """Counts vary more than Poisson ones, so they count as fewer."""
        population, key = self.population, self.key_of_period
        dispersions = population.clustering + population.unsteadiness * self.daily_of_key
        # Few conversions from young cohorts may be a slower week, and no lower rate.
        unseen = 1 - ratio(self.exposures, self.by_period(self.clicks_of_cell), 1.0).clip(max=1)
        rates = ratio(self.by_key(self.counts), self.by_key(self.exposures))
        at_stake = rates * self.by_key(self.exposures * unseen)
        weights = 1 / (dispersions[key] + _PACE_VARIANCE * unseen * at_stake[key])
        missing = self.reading.unreported
        if 0 < missing.share < _NEARLY_ALL:  # The part that is late may be all of some keys'.
            weights *= (
                np.append(self.starts[1:], np.inf)[: len(key)] < self.reading.now - missing.seconds
            )
            weights[self.bounds[1:] - 1] = 0.0
        gaps_s = np.diff(self.starts, prepend=0.0).clip(1e-3)
        log_odds = np.log((gaps_s / self.day_s / _DAYS_PER_CHANGE).clip(max=1))
        return Periods(self.bounds, self.counts * weights, self.exposures * weights, log_odds)

    @cached_property
    def trend(self) -> tuple[Floats, Floats]:
        """By period: the key's rate then over its present one, as far as a common change goes.
        By key: the relative variance of the present rate, if it is not known whether it follows.
        """
        if not (trend := self.population.trend) or not len(self.rows):
            return np.ones(len(self.starts)), np.zeros(len(self.rows))
        periods, changes = self.plain_periods, trend.at(self.starts) - 1
        # It says nothing of the time since it was fitted, which is long under a pin.
        stale = max(self.reading.now - trend.times[-1], 0.0) / (_TREND_DAYS * self.day_s)
        following = trend.following(periods, self.starts) * np.exp(-(stale**4))
        prior = self.population.shape / self.prior_means
        usual = self.by_key(periods.exposures * changes) / (self.by_key(periods.exposures) + prior)
        doubt = following * (1 - following) * (usual / (1 + following * usual)) ** 2
        return 1 + following[self.key_of_period] * changes, doubt

    @property
    def periods(self) -> Periods:
        return self.plain_periods._replace(exposures=self.plain_periods.exposures * self.trend[0])

    @property
    def rate_of_cell(self) -> Floats:
        return (self.rates.means * self.trend[0])[self.period_of_cell]

    @cached_property
    def late_factor_of_cell(self) -> Floats:
        """What takes a cell's rate to that of its late conversions.

        Where delays drift, a cohort that starts a little better or worse than the key's others may
        only be quicker or slower. Such a gap is not carried over, and a much larger one is.
        """
        cells, rates = self.reading.cells, self.rate_of_cell
        clicks = cells.counts[:, CLICKS] + 1e-9
        gaps = np.log(
            rates * (cells.by_key(clicks) / cells.by_key(clicks * rates))[self.key_of_cell]
        )
        return np.exp(-gaps / (1 + (gaps / (_DRIFT_DEVIATIONS * self.population.drift)) ** 2))

    def coming(self, passed: Floats, until: Floats | float = 1.0) -> Floats:
        """By cell: the share of its rate that comes between two shares of its delay."""
        whole = (until - passed).clip(0)
        if not self.population.drift:
            return whole
        late = (until - np.maximum(passed, EARLY_SHARE)).clip(0)
        return whole + late * (self.late_factor_of_cell - 1)

    @cached_property
    def rates(self) -> Rates:
        """With the common change taken out, so that they are in terms of the present."""
        found = posterior(self.periods, self.prior_means, self.population.shape)
        doubts = self.trend[1][self.key_of_period] * found.means_since**2
        return found._replace(variances_since=found.variances_since + doubts)

    def by_period(self, of_cells: Floats) -> Floats:
        return sum_by(self.period_of_cell, of_cells, len(self.starts))

    def by_key(self, of_periods: Floats) -> Floats:
        return sum_by(self.key_of_period, of_periods, len(self.rows))

    def from_then_on(self, of_periods: Floats) -> Floats:
        """For each period: the sum over it and the key's later ones."""
        totals = np.append(np.cumsum(of_periods[::-1])[::-1], 0.0)
        return (totals[:-1] - totals[self.bounds[1:]][self.key_of_period]).clip(0)

    def _lay_out_periods(self) -> None:
        # A power of two, so that no cell lies in two periods.
        width_s = 2 ** np.round(np.log2(self.day_s / _PERIODS_PER_DAY))
        starts = self.reading.cells.starts // width_s * width_s
        opens = (np.diff(starts, prepend=0) != 0) | (np.diff(self.key_of_cell, prepend=-1) != 0)
        self.period_of_cell, self.starts = np.cumsum(opens) - 1, starts[opens]
        self.key_of_period = self.key_of_cell[opens]
        self.bounds = np.searchsorted(self.key_of_period, np.arange(len(self.rows) + 1))

    def _count(self) -> None:
        cells, key, unknown_from = (
            self.reading.cells,
            self.key_of_period,
            self.population.unknown_from,
        )
        counts = cells.counts.clip(0)
        is_trusted = cells.starts >= (np.inf if unknown_from is None else unknown_from)
        # After a key's last click there is no telling whether clicks have ended, or are late.
        last_clicks = cells.by_key(
            np.where(counts[:, CLICKS] > 0, cells.lasts, -np.inf), np.maximum
        )
        is_trusted &= cells.starts <= last_clicks[self.key_of_cell]
        unnamed_of_cell = counts[:, UNNAMED] + counts[:, UNKNOWN] * is_trusted
        named = self.by_period(counts[:, NAMED] * (self.clicks_of_cell > 0))
        exposures = self.by_period(self.clicks_of_cell * self.seen_of_cell)
        unnamed = self.by_period(unnamed_of_cell * self.is_usable)
        due = np.zeros(len(key))
        if self.population.attributed < _ALL_NAMED or unnamed.any():
            due = self._due_in_periods() * (self.by_period(floats(~self.is_usable)) == 0)
            due *= self.starts <= last_clicks[key]
        has_clicks = cells.by_key(counts[:, CLICKS]) > 0
        self.organic_of_key = self.population.organic * self.reading.members * has_clicks
        organic = self.organic_of_key * self.reading.ages_s
        unnamed *= (due > 0) * (1 - ratio(organic, self.by_key(unnamed), 1.0)).clip(0)[key]

        usual = 1.0 if self.population.attributed >= _ALL_NAMED else self.population.attributed
        shares = (self.by_key(named) + usual) / (self.by_key(named + unnamed) + 1)
        self.named_share_of_key = shares
        exposures = self._with_early_conversions(named / shares[key].clip(0.01), exposures)
        self.counts, self.exposures = named + unnamed, due + (exposures - due) * shares[key]
        unexplained = np.where(has_clicks[self.key_of_cell], 0.0, unnamed_of_cell)
        self.others_of_cell = unexplained + counts[:, UNKNOWN] * ~is_trusted
        """Conversions that are put down neither to known clicks nor to the organic rate."""

    def _with_early_conversions(self, counts: Floats, exposures: Floats) -> Floats:
        """Raise the periods' exposures, and `seen_of_cell`, to what their named conversions imply.

        A young cohort that already has far more than its share has been quick, as one is just
        after an office has opened, and says nothing of a higher rate.
        """
        key, clicks = self.key_of_period, self.by_period(self.clicks_of_cell)
        is_mature = exposures > _MATURE * clicks
        usual = (self.by_key(counts * is_mature) + 1) / (
            self.by_key(exposures * is_mature) + 1 / self.prior_means
        )
        usual = usual.clip(max=1 / (1 - self.population.repeat_share))[key]
        surplus = counts - usual * exposures
        deviations = np.sqrt(self.population.clustering * (usual * exposures + 1))
        surely = 1 - ratio(_EARLY_DEVIATIONS * deviations, surplus, 1.0).clip(max=1) ** 4
        added = np.minimum(surplus.clip(0) * surely / usual, (clicks - exposures).clip(0))
        caught_up = ratio(added, clicks - exposures)[self.period_of_cell]
        self.seen_of_cell += (1 - self.seen_of_cell) * caught_up
        return exposures + added

    @cached_property
    def waiting_clicks(self) -> Floats:
        """By cell: its clicks, but for those of an ignored period as far as they do not convert."""
        cells = self.reading.cells
        clicks, named = cells.counts[:, CLICKS], cells.counts[:, NAMED].clip(0)
        if not self.population.ignored:
            return clicks
        shares = self.named_share_of_key[self.key_of_cell]
        expected = clicks * self.seen_of_cell * self.rate_of_cell * shares
        is_ignored = ~self.is_usable & (cells.lasts >= self.reading.linked_from)
        return clicks * np.where(is_ignored, ((named + 1) / (expected + 1)).clip(max=1), 1.0)

    def _due_in_periods(self) -> Floats:
        """The conversions that were due in each period, at a rate of one."""
        ends = np.append(self.starts[1:], np.inf)[: len(self.starts)]
        ends[self.bounds[1:] - 1] = np.inf
        delays, cells, matured = self.population.delays, self.reading.cells, np.zeros(len(ends))
        for moment, part in zip(self._moments, self._parts, strict=True):
            matured += part * delays.matured(cells, self.rows, self.bounds, ends.clip(max=moment))
        earlier = np.roll(matured, 1)
        earlier[self.bounds[:-1]] = 0.0
        return (matured - earlier).clip(0)
