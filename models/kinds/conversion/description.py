"""Parameters as JSON data, in the user's names and in seconds."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from models.core.describing import KERNEL, Chart, Listing, Presentation, cells
from models.durations import format_duration
from models.kinds.conversion.parameters import Parameters
from models.kinds.conversion.totals.population import Population
from models.kinds.hawkes.description import describe as describe_clicks

_QUANTILES = (0.1, 0.25, 0.5, 0.75, 0.9)
_CURVE_POINTS = 40
_OF_CLICKS = "branching_ratio", "habit", "new_keys_per_second", "timescales"

_FEATURES = Listing(
    "features",
    ("feature", "value", "conversion rate", "mean delay", "share of clicks"),
    lambda data, _: [
        (feature, value, at["rate"], format_duration(at["mean_delay_seconds"]), at["share"])
        for feature, value, at in cells(data)
    ],
)
_DELAY = Chart("delay", "delay_curve", "Delay", "The share of eventual conversions that have come.")
_CHARTS = KERNEL._replace(field="clicks.timescales"), _DELAY
PRESENTATION = Presentation(
    (_FEATURES,), _CHARTS, ("delay_curve",), ("rate", "rate_observed", "net_rate")
)


def describe(p: Parameters) -> dict[str, Any]:
    features: dict[str, dict[str, Any]] = {}
    for level in p.levels:
        described = {"share": level.share, "rate": level.rate, "mean_delay_seconds": level.delay_s}
        features.setdefault(level.feature, {})[level.value] = described
    clicks = describe_clicks(p.clicks)
    of_clicks = {name: clicks[name] for name in _OF_CLICKS}
    rate, delay, curve = _of_population(p.population) if p.population else _of_clicks(p)
    return {
        "rate": rate,
        "delay_seconds": delay,
        "attributed_share": p.attributed,
        "organic_per_second": p.organic,
        "mean_value": p.mean_value,
        "refund_share": p.population.refund_share if p.population else 0.0,
        "repeat_share": p.population.repeat_share if p.population else 0.0,
        "features": features,
        "clicks": {"baseline_per_second": sum(clicks["baseline"].values()), **of_clicks},
        "delay_curve": [{"seconds": age_s, "share": share} for age_s, share in curve],
        "diagnostics": {
            "delay_depends_on_features": p.effects.scale.size > 1,
            "conversions_keep_own_hours": p.calendar is not None,
            "stray_values": p.stray_values,
        },
    }


_Described = tuple[float, dict[str, float], list[tuple[float, float]]]
"""The rate, the delay's mean and quantiles, and points of its distribution function."""


def _of_population(population: Population) -> _Described:
    delays = population.delays
    mean_s = float(delays.edges[-1] - delays.integrals[-1, -1])
    share_by = partial(np.interp, xp=delays.edges, fp=delays.shares[-1])
    return population.mean_rate, *_delay(mean_s, delays.quantile_s, share_by)


def _of_clicks(p: Parameters) -> _Described:
    return p.rate, *_delay(p.mean_delay_s(), p.delay_quantile_s, p.converted_by)


def _delay(
    mean_s: float, quantile_s: Callable[[float], float], share_by: Callable[[float], Any]
) -> tuple[dict[str, float], list[tuple[float, float]]]:
    quantiles = {f"p{share * 100:.0f}": quantile_s(share) for share in _QUANTILES}
    ages_s = np.linspace(0, quantile_s(0.98), _CURVE_POINTS).tolist()
    return {"mean": mean_s} | quantiles, [(age_s, float(share_by(age_s))) for age_s in ages_s]
