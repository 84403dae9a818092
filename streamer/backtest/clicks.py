"""What became of a backtest's clicks, and the chances that the simple rules gave them."""

import numpy as np

from models.core.events import NO_ID, Events
from models.numerics.arrays import Floats, Ints
from state.conversions.links import Links
from state.conversions.waits import delay_quantile_s
from streamer.evaluation.click_rules import LogisticRegression, observed_ratios
from streamer.evaluation.delay_rules import ClickHistory
from streamer.evaluation.events import Columns

_REFITS = 4
_MOST_CELLS = 1_000_000
"""A regression gets a sample of clicks that have no more than so many features among them."""
_MATURE_SHARE = 0.95


def click_columns(
    clicks: Events, rows: Ints, links: Links, history: ClickHistory, window_s: float
) -> Columns:
    """Whether those rows of all `clicks` have `converted`, and their chances by each rule."""
    firsts = links.take(links.is_first)
    converted_at = _conversion_times(clicks, firsts)
    observed = observed_ratios(clicks.take(rows), clicks, firsts)
    logistic = observed.copy()  # It stands in until some clicks have matured.
    for part in filter(len, np.array_split(np.arange(len(rows)), _REFITS)):
        asked = clicks.take(rows[part])
        now = float(asked["time"].min())
        if len(matured := _matured(clicks, history, now, window_s)):
            model = LogisticRegression.fitted(clicks.take(matured), converted_at[matured] < now)
            logistic[part] = model.chances(asked)
    converted = np.isfinite(converted_at[rows])
    return {"converted": converted, "observed": observed, "logistic": logistic}


def _conversion_times(clicks: Events, firsts: Links) -> Floats:
    """When each click first converted, or infinity."""
    numbers = np.unique(np.append(clicks["id"], firsts.click_id), return_inverse=True)[1]
    # Clicks may share an id, so they are sought by id and then time, which a link has rounded down.
    places = numbers[: len(clicks)] + 1j * clicks["time"]
    order = np.argsort(places, kind="stable")
    found = np.searchsorted(places[order], numbers[len(clicks) :] + 1j * firsts.click_time)
    times = np.full(len(clicks), np.inf)
    np.minimum.at(times, order[found.clip(max=len(order) - 1)], firsts.time)
    return times


def _matured(clicks: Events, history: ClickHistory, now: float, window_s: float) -> Ints:
    """The rows of a window of clicks that are old enough, by the delays known at `now`."""
    delays_s, masses = history.delays(now)
    if not len(masses):
        return np.zeros(0, np.int64)
    times, until = clicks["time"], now - delay_quantile_s(delays_s, masses, _MATURE_SHARE)
    rows = np.flatnonzero((until - window_s <= times) & (times < until) & (clicks["id"] != NO_ID))
    cells = len(rows) * (clicks["features"].shape[1] + 1)
    return rows[:: 1 + cells // _MOST_CELLS]
