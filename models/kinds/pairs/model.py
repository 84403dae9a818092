"""The `pairs` kind, as the engine sees it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from models.core.base import Base
from models.core.contract import ExtraOutputs, Names, Outcome, Predictions, RawForecast
from models.core.events import NO_KEY, Events, Fields, Histories, Simulated, hashed
from models.core.parts import at_hand
from models.core.statistics import Layout, Sums
from models.fitting.grouping import Founding, Labels
from models.kinds.pairs.blocks import Blocks
from models.kinds.pairs.description import describe
from models.kinds.pairs.fit import fit
from models.kinds.pairs.forecast import Forecast
from models.kinds.pairs.messages import Messages
from models.kinds.pairs.missing.records import attributed
from models.kinds.pairs.parameters import ROUTES, Parameters
from models.kinds.pairs.simulate import simulate
from models.kinds.pairs.tracker import PairsTracker
from models.kinds.pairs.update import guess, update
from models.numerics.arrays import Array, Bools, Floats, Ints, ints
from models.numerics.tables import Tables
from models.process.waiting import Wait

if TYPE_CHECKING:
    from models.kinds.pairs.settings import PairsSettings


@dataclass(frozen=True)
class Pairs(Base["PairsSettings", Parameters]):
    @classmethod
    def blank(cls, settings: "PairsSettings") -> Self:
        blocks, weights = Blocks.alike(0, 0.0), np.zeros((len(ROUTES), len(settings.rates)))
        return cls(settings, Parameters(ints([]), (), blocks, settings.rates, weights))

    @cached_property
    def layout(self) -> Layout:
        p = self.parameters
        totals: Fields = [("exposure", "f8", p.rates.shape), ("caused", "f8", p.weights.shape)]
        totals += [("looped", "f8"), ("shared", "f8", (*p.blocks.between.shape, 3))]
        name = f"{len(p.blocks.between)} blocks of {p.founding.mark}" if p.founding else "guessed"
        return Layout(name, [("unused", "f8")], totals)  # A stored row cannot be empty.

    @property
    def branching_ratio(self) -> float:
        return float(self.parameters.weights.sum())

    @cached_property
    def forecast(self) -> Forecast:
        return Forecast(self.parameters, self.settings.horizon_seconds)

    @cached_property
    def wait(self) -> Wait:
        return Wait.of(self.parameters.rates, self.settings.key_ttl)

    @cached_property
    def groups(self) -> Array:
        """The published number of each row's group."""
        p = self.parameters
        return np.array([*p.labels.numbers[p.blocks.block[:-1]].tolist(), None], object)

    def verify(self) -> None:
        self.parameters.verify(self.settings.rates)

    def prepare(self) -> None:
        _ = self.forecast, self.wait, self.groups, self.parameters.rows

    def track(self, tables: Tables, names: Names) -> PairsTracker:
        return PairsTracker(tables, names, self)

    def solve(self, statistics: Sums) -> Self:
        if not statistics.total("events"):
            return self
        if self.parameters.founding:
            return self.with_parameters(update(self.parameters, statistics))
        return self.with_parameters(guess(self.parameters.rates, self.settings.routes, statistics))

    def fit(self, histories: Histories) -> Self:
        return self.with_parameters(fit(self.parameters, self.settings, at_hand(histories)))

    def log_likelihood(self, histories: Histories) -> float:
        """A member that the parameters lack counts as there, and silent, before it came."""
        p, total = self.parameters, 0.0
        for history in at_hand(histories):
            messages = Messages(p.rates, self.settings.key_ttl, [history], p.keys)
            total += messages.explained(replace(p, blocks=p.blocks.take(p.rows(messages.keys))))[0]
        return total

    def predict_feed(self, summary: Sums) -> RawForecast:
        p, recent = self.parameters, summary.totals["recent"]
        intensity = p.blocks.total + recent @ (p.weights.sum(axis=0) * p.rates)
        return self.raw_forecast(intensity, self.forecast.of_feed(p.blocks.total, recent), recent)

    def raw_forecast(
        self, intensity: Floats, means: Floats, recent: Floats, own: Predictions | None = None
    ) -> RawForecast:
        """The forecast for members if they have their `own` fields, and else for the feed."""
        fields = {"intensity": intensity, **(own or {})}
        dispersion = self.forecast.dispersion(of_feed=own is None)
        return RawForecast(fields, means[:, None], dispersion[None], recent[:, None])

    def outcomes(self, events: Events) -> dict[str, Outcome]:
        return {"next_receiver": Outcome(events["peer"], events["key"])}

    @property
    def extra_outputs(self) -> ExtraOutputs:
        return ExtraOutputs(missing_parties=self)

    @property
    def enabled(self) -> bool:
        return bool(self.settings.missing_parties)

    def incomplete(self, events: Events) -> Bools:
        return (events["key"] == NO_KEY) | (events["peer"] == NO_KEY)

    def attribute(self, events: Events, rows: Ints, names: Sequence[str]) -> list[dict[str, Any]]:
        chosen, top = self.settings.missing_parties, self.settings.top
        method = "posterior" if isinstance(chosen, bool) else chosen
        return attributed(self.parameters, method, events, rows, names, top)

    def describe(self) -> dict[str, Any]:
        return describe(self.parameters, self.settings.kernel_form)

    def example(self) -> Self:
        """Three blocks of eight, who mostly write within their own."""
        rates, rows = self.settings.rates, np.arange(25)
        members = tuple(f"member{row}" for row in rows[:-1])
        activity = np.append(0.5 + rows[:-1] / 23, 0.1) if self.settings.activity else np.ones(25)
        blocks = Blocks(rows % 3, activity, activity, 2e-5 + 4e-4 * np.eye(3), 2e-5 * activity)
        weights = np.zeros((len(ROUTES), len(rates)))
        weights[:, min(2, len(rates) - 1)] = 0.15, 0.3, 0.04, 0.04, 0.02, 0.02
        weights *= np.isin(np.arange(len(ROUTES)), self.settings.routes)[:, None]
        labels = Labels(np.arange(3), 3)
        p = Parameters(hashed(members), members, blocks, rates, weights, None, labels, Founding())
        return self.with_parameters(p)

    def simulate(
        self, rng: np.random.Generator, keys: Sequence[str], seconds: float
    ) -> Sequence[Simulated]:
        """Simulate the model's own members, whatever the `keys`."""
        times, ends = simulate(self.parameters, rng, seconds)
        names = np.array([*self.parameters.members, ""], object)
        return [Simulated(times, {"key": names[ends[:, 0]], "peer": names[ends[:, 1]]})]
