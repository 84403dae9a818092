"""The kind's published fields, for keys and for the whole feed."""

from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from models.core.contract import FinalVolumes, Predictions, RawForecast
from models.core.statistics import Sums
from models.kinds.conversion.roles import CONVERSION
from models.kinds.conversion.totals.evidence import Evidence
from models.kinds.conversion.totals.outlook import SCORE, Outlook, bounds_of
from models.kinds.conversion.totals.tallies import Reading
from models.kinds.hawkes.predictor import Expectation
from models.numerics.arrays import Floats, Ints, ratio

if TYPE_CHECKING:
    from models.kinds.conversion.model import Conversion

_PRIOR_VALUES = 5.0
"""A key's mean value starts as if it had this many average conversions."""
_LEAST_WEIGHT = 1e-9
_MANY_REFUNDS = 0.5
_ROUNDING = 0.2
"""Bounds of a count are widened by this and rounded, which is about what a Poisson one has."""


class KeyForecasts:
    """Forecasts for the keys of a reading. `counts` and `sums` are those of `KeyValues.at`."""

    def __init__(self, model: "Conversion", reading: Reading, counts: Floats, sums: Floats) -> None:
        p, population, settings = model.parameters, model.population, model.settings
        evidence = Evidence(reading, population, settings.window)
        self._model, self._outlook = model, Outlook(evidence)
        self._due = self._outlook.due(settings.horizon_seconds)
        self._in_time = model.in_time[evidence.rows]
        usual = np.array([p.mean_value, p.mean_value if p.mean_refund is None else p.mean_refund])
        self._gross, refund = ((sums + _PRIOR_VALUES * usual) / (counts + _PRIOR_VALUES)).T
        self._refunded = refund * self._outlook.refund_share

    def of_keys(
        self, clicks: Expectation, converted: Floats, future: Floats, refunds: Ints | None
    ) -> RawForecast:
        """`future` has the conversions of clicks to come, at a rate of one and the usual delay.

        Without `refunds`, only the volumes are forecast.
        """
        model, outlook, induced = self._model, self._outlook, self._induced(clicks, future)
        raw = _volumes(model, clicks, converted, self._due, induced, of_keys=True)
        if refunds is None:
            return raw
        population, kept = model.population, outlook.kept_share
        fields = {"intensity": clicks.intensity, "refunds_seen": refunds}
        fields |= _rates(
            outlook.rate, outlook.rate * kept, outlook.rate_bounds(population.rate_error)
        )
        bounds = outlook.pending_bounds(population.pending_error)
        fields |= _pending(outlook.pending, outlook.pending * kept, bounds)
        return _with_fields(
            model, raw, fields, self._values(outlook.pending), self._gross, self._net
        )

    def summary(self, clicks: Expectation, future: Floats) -> Sums:
        """What `of_feed` needs, as sums over these keys that add up over shards."""
        outlook, kept = self._outlook, self._outlook.kept_share
        weights = outlook.recent_clicks + _LEAST_WEIGHT
        induced = self._induced(clicks, future) * (weights / weights.sum())[:, None]
        flows = (self._due + induced)[:, -1] + _LEAST_WEIGHT
        return Sums.of_totals(
            intensity=clicks.intensity,
            clicks=clicks.events,
            recent=clicks.recent,
            due=self._due.sum(axis=0),
            induced=induced.sum(axis=0),
            rates=np.array([outlook.rate**0, outlook.rate, outlook.rate * kept]) @ weights,
            rate_variance=weights**2 @ _variances(outlook.rate_bounds(0.0)),
            pending=outlook.pending @ np.column_stack([kept**0, kept]),
            pending_variance=np.maximum(
                _variances(outlook.pending_bounds(0.0)), outlook.pending
            ).sum(),
            pending_values=self._values(outlook.pending).sum(axis=1),
            values=np.array([flows**0, self._gross, self._net]) @ flows,
        )

    def _induced(self, clicks: Expectation, future: Floats) -> Floats:
        """`[key, horizon]`: the conversions of those future clicks, were they each key's."""
        # Under a sharp delay, `future` may be nothing but rounding errors.
        early = ratio(future, self._model.smooth_in_time * clicks.events, 1.0).clip(0.5, 2)
        in_time = (self._in_time * early).clip(max=1)
        return self._outlook.rate[:, None] * clicks.events * in_time

    @property
    def _net(self) -> Floats:
        return self._gross - self._refunded

    def _values(self, pending: Floats) -> Floats:
        """`[2, key]`: the value of what is pending, before and after all its refunds."""
        refunded = self._refunded * self._model.population.refund_growth
        return pending * np.array([self._gross, self._gross - refunded])


def of_feed(model: "Conversion", summary: Sums) -> RawForecast:
    totals, population = summary.totals, model.population
    clicks = Expectation(totals["intensity"], totals["clicks"], totals["recent"])
    raw = _volumes(
        model, clicks, 0 * clicks.recent, totals["due"], totals["induced"], of_keys=False
    )
    bounds = partial(bounds_of, np.arange(2), np.ones(1))
    weight, rate, net_rate = totals["rates"].T
    rate, net_rate, variance = rate / weight, net_rate / weight, totals["rate_variance"] / weight**2
    pending, net_pending = totals["pending"].T
    fields = {"intensity": clicks.intensity, "refunds_seen": totals["refunds"].astype(np.int64)}
    fields |= _rates(rate, net_rate, bounds(rate, variance, population.rate_error))
    pending_bounds = bounds(pending, totals["pending_variance"], population.pending_error)
    fields |= _pending(pending, net_pending, pending_bounds)
    flow, gross, net = totals["values"].T
    return _with_fields(model, raw, fields, totals["pending_values"].T, gross / flow, net / flow)


def _volumes(
    model: "Conversion",
    clicks: Expectation,
    converted: Floats,
    due: Floats,
    induced: Floats,
    *,
    of_keys: bool,
) -> RawForecast:
    population, predictor = model.population, model.clicks.predictor
    of_clicks = (predictor.for_key if of_keys else predictor.for_feed).dispersion
    # Conversions are as bursty as their clicks, to the extent that those convert in time.
    passed_on = population.mean_rate * model.in_time[-1]
    dispersion = np.stack([of_clicks, population.clustering + passed_on * (of_clicks - 1)])
    expected = np.stack([clicks.events, due + induced], axis=1)
    recent = np.stack([clicks.recent, converted], axis=1)
    return RawForecast({}, expected, dispersion, recent, induced=induced[:, None])


def _variances(bounds: Floats) -> Floats:
    return (np.diff(bounds)[:, 0] / (2 * SCORE)) ** 2


def _rates(rate: Floats, net: Floats, bounds: Floats) -> dict[str, Any]:
    interval = {"low": np.minimum(bounds[:, 0], rate), "high": np.maximum(bounds[:, 1], rate)}
    return {"rate": rate, "rate_interval": interval, "net_rate": net}


def _pending(pending: Floats, net: Floats, bounds: Floats) -> dict[str, Any]:
    low, high = np.rint(bounds + np.array([-_ROUNDING, _ROUNDING])).T
    interval = {"low": np.minimum(np.abs(low), pending), "high": np.maximum(high, pending)}
    return {"pending": pending, "pending_interval": interval, "net_pending": net}


def _with_fields(
    model: "Conversion",
    raw: RawForecast,
    fields: dict[str, Any],
    pending_values: Floats,
    gross: Floats,
    net: Floats,
) -> RawForecast:
    if not model.settings.inputs[CONVERSION].value:
        return replace(raw, fields=fields)
    fields |= {"gross_pending_value": pending_values[0], "pending_value": pending_values[1]}
    return replace(raw, fields=fields, derived=partial(_value_forecasts, model, gross, net))


def _value_forecasts(
    model: "Conversion", gross: Floats, net: Floats, volumes: FinalVolumes
) -> Predictions:
    p = model.parameters
    is_signed = p.signed_values or model.population.refund_share > _MANY_REFUNDS
    # A key whose values are larger has a spread to match.
    sizes = ratio(gross, p.mean_value * (not p.signed_values), 1.0).clip(0.1, 10)
    variance = p.value_variance * sizes**2
    of_refunds = ratio(gross - net, gross).clip(0) * (variance + gross**2)
    moments = {
        "gross_value": (gross, variance, p.signed_values),
        "value": (net if is_signed else net.clip(0), variance + of_refunds, is_signed),
    }
    return {
        name: {horizon: each.total_value(*its) for horizon, each in volumes["conversions"].items()}
        for name, its in moments.items()
    }
