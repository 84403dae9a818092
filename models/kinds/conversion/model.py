"""The `conversion` kind, as the engine sees it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, Self

import numpy as np
from scipy.special import expit, logit

from models.core.base import Base
from models.core.contract import ExtraOutputs, Names, Outcome, Predictions, RawForecast
from models.core.events import MAX_VALUE, Events, Fields, Histories, Simulated, feature_bin
from models.core.parts import kept
from models.core.settings import ModelSettings
from models.core.statistics import Layout, Sums
from models.kinds.conversion.description import describe
from models.kinds.conversion.effects import SCORES, Effects, Features
from models.kinds.conversion.fit import WindowLikelihood, fit, log_likelihood
from models.kinds.conversion.parameters import CLICK, CONVERSION, Level, Parameters
from models.kinds.conversion.predictor import Predictor, value_forecasts
from models.kinds.conversion.simulate import convert
from models.kinds.conversion.tracker import ConversionTracker, Prospects, mean_lift
from models.kinds.conversion.update import Counts, Exposure, Prior, guess, update
from models.kinds.conversion.values import SUMS_SHAPE
from models.kinds.hawkes.form import Form
from models.kinds.hawkes.model import Hawkes
from models.kinds.hawkes.parameters import Parameters as HawkesParameters
from models.kinds.hawkes.simulate import simulate
from models.numerics.arrays import Floats, Ints, floats, ratio
from models.numerics.tables import Tables


@dataclass(frozen=True)
class Conversion(Base[ModelSettings, Parameters]):
    @classmethod
    def blank(cls, settings: ModelSettings) -> Self:
        return cls(settings, Parameters.blank(HawkesParameters.without_groups((), settings.rates)))

    @cached_property
    def clicks(self) -> Hawkes:
        form = Form("full", habits=self.settings.keyed)
        return Hawkes(self.settings, self.parameters.clicks, form, 1)

    @cached_property
    def layout(self) -> Layout:
        numbers = ("organic", "named", "unnamed", "conversions")
        totals: Fields = [(name, "f8") for name in numbers] + [("value_sums", "f8", SUMS_SHAPE)]
        totals += [(name, "f8", self.parameters.delay.shape) for name in ("delay", "matured")]
        return replace(self.clicks.layout, totals=self.clicks.layout.totals + totals)

    @cached_property
    def predictor(self) -> Predictor:
        return Predictor(self.parameters, self.settings)

    @property
    def branching_ratio(self) -> float:
        return self.clicks.branching_ratio

    @property
    def extra_outputs(self) -> ExtraOutputs:
        return ExtraOutputs(clicks=self)

    @property
    def needs_refit(self) -> bool:
        """Format 1 set no limit on values, and a stray one shows in the variance."""
        p = self.parameters
        return p.value_limit == MAX_VALUE and bool(np.sqrt(p.value_variance) > abs(p.mean_value))

    def verify(self) -> None:
        self.clicks.verify()
        self.parameters.verify(len(self.settings.features))

    def prepare(self) -> None:
        _ = self.predictor, self.clicks.predictor, self.parameters.effects.dense_weights

    def track(self, tables: Tables, names: Names) -> ConversionTracker:
        return ConversionTracker(tables, names, self)

    def solve(self, statistics: Sums) -> Self:
        clicks, total = float(statistics.by_type["events"].sum()), statistics.total
        if not clicks and self.parameters.fitted:
            return self
        p = self.parameters.with_values(total("value_sums"))
        p = replace(p, clicks=self.clicks.solve(statistics).parameters)
        exposure = Exposure(total("matured").clip(0), max(total("key_seconds"), 0.0))
        if not p.fitted:
            return self.with_parameters(guess(p, exposure, clicks, total("conversions")))
        counts = Counts(total("delay"), total("organic"), total("named"), total("unnamed"))
        prior = Prior.of(exposure, clicks, total("conversions"))
        return self.with_parameters(update(p, counts, exposure, prior))

    def fit(self, histories: Histories) -> Self:
        p = fit(self.parameters, self.settings, histories)
        clicks = self.clicks.fit(_of_clicks(histories)).parameters
        return self.with_parameters(replace(p, clicks=clicks))

    def log_likelihood(self, histories: Histories) -> float:
        p = self.parameters
        conversions = log_likelihood(p, WindowLikelihood(p.rates, self.settings.keyed, histories))
        return self.clicks.log_likelihood(_of_clicks(histories)) + conversions

    def predict_feed(self, summary: Sums) -> RawForecast:
        stored = set(Prospects._fields).intersection(summary.totals.dtype.names or ())
        columns = Prospects(**{name: summary.totals[name] for name in stored})
        dispersion = self.clicks.predictor.for_feed.dispersion
        return self.raw_forecast(columns, dispersion, np.full(1, self.parameters.mean_value))

    def observed(self, seen: Ints) -> Predictions:
        clicks, conversions = seen.T
        apart = {"clicks_seen": clicks, "conversions_seen": conversions}
        observed = ratio(conversions, clicks)
        return {"events_seen": clicks + conversions, **apart, "rate_observed": observed}

    def outcomes(self, events: Events) -> dict[str, Outcome]:
        return {}

    def raw_forecast(
        self, prospects: Prospects, click_dispersion: Floats, values: Floats
    ) -> RawForecast:
        p = self.parameters
        # Conversions are as bursty as their clicks, to the extent that those convert in time.
        passed_on = p.rate * floats([p.converted_by(h / 2) for h in self.settings.horizon_seconds])
        fields = {
            "intensity": prospects.intensity,
            "pending": prospects.pending,
            "rate": p.rate * mean_lift(prospects.lifted, prospects.clicked),
        }
        dispersion = np.stack([click_dispersion, 1 + passed_on * (click_dispersion - 1)])
        forecast = RawForecast(
            fields, prospects.expected, dispersion, prospects.recent, induced=prospects.induced
        )
        if not self.settings.inputs[CONVERSION].value:
            return forecast
        fields["pending_value"] = prospects.pending * values
        return replace(forecast, derived=partial(value_forecasts, p, values))

    def score_click(self, event: Events, age_s: float) -> dict[str, Any]:
        """As in Chapelle's model, the longer a click has not converted, the less likely it is."""
        lifts = self.parameters.effects.lifts(Features.of(event, self.settings.keyed))
        p = replace(self.parameters, delay=self.parameters.delay * lifts)
        chance, passed = min(p.rate, 1.0), p.converted_by(age_s)
        odds = chance / max(1 - p.attributed * chance * passed, 1e-12)
        horizons = zip(self.settings.horizons, self.settings.horizon_seconds.tolist(), strict=True)
        return {
            "probability": odds * (1 - passed),
            "within": {name: odds * (p.converted_by(age_s + h) - passed) for name, h in horizons},
            "probability_at_click": chance,
            "median_delay_seconds": p.delay_quantile_s(0.5),
        }

    def describe(self) -> dict[str, Any]:
        return describe(self.parameters)

    def example(self) -> Self:
        clicks = self.clicks.example().parameters
        delay = np.zeros_like(self.parameters.delay)
        delay[1, min(2, len(clicks.rates) - 1)] = 0.2
        scores, features = {"a": -0.5, "b": 0.5}, self.settings.features
        pairs = [(feature, value) for feature in features for value in scores]
        drawn = np.random.default_rng(0).choice(list(scores.values()), (100_000, len(features)))
        effects = Effects(
            bins=np.array([feature_bin(*pair) for pair in pairs], np.int64),
            weights=np.outer([scores[value] for _, value in pairs], np.eye(SCORES)[0]),
            bias=float(logit(0.2)),
            scale=expit(logit(0.2) + drawn.sum(axis=1)).mean(keepdims=True),
        )
        p = replace(
            Parameters.blank(replace(clicks, baseline=clicks.baseline * 5)),
            delay=delay,
            attributed=0.7,
            effects=effects,
            mean_value=40.0,
            value_variance=40.0**2,
            levels=tuple(Level(*pair, 1 / len(scores)) for pair in pairs),
            fitted=True,
        )
        return self.with_parameters(p)

    def simulate(
        self, rng: np.random.Generator, keys: Sequence[str], seconds: float
    ) -> Sequence[Simulated]:
        clicks = simulate(self.parameters.clicks, rng, len(keys), seconds)
        return convert(self.parameters, rng, clicks, keys, self.settings.features, seconds)


def _of_clicks(histories: Histories) -> Histories:
    return kept(
        histories, lambda h: replace(h, batch=h.batch.only(CLICK), origin=h.origin.within("clicks"))
    )
