"""The `counts` kind, as the engine sees it. Parameters and predictions are those of `hawkes`."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from models.core.base import Base
from models.core.contract import Names, Outcome
from models.core.events import Events, Fields, Histories, Simulated
from models.core.parts import at_hand
from models.core.statistics import Layout, Sums
from models.fitting.outline import Outline
from models.kinds.counts.binned import log_score
from models.kinds.counts.cells import Cells
from models.kinds.counts.fit import fit
from models.kinds.counts.tracker import CountsTracker
from models.kinds.counts.update import update
from models.kinds.hawkes.fit import covering
from models.kinds.hawkes.form import Form
from models.kinds.hawkes.model import Hawkes
from models.kinds.hawkes.parameters import Parameters
from models.kinds.hawkes.simulate import bounded, simulate
from models.kinds.hawkes.update import Exposure
from models.kinds.hawkes.wrapping import HawkesBased
from models.numerics.arrays import floats
from models.numerics.tables import Tables

if TYPE_CHECKING:
    from models.kinds.counts.settings import CountsSettings


@dataclass(frozen=True)
class Counts(HawkesBased, Base["CountsSettings", Parameters]):
    @classmethod
    def blank(cls, settings: "CountsSettings") -> Self:
        return cls(settings, Parameters.without_groups((), settings.rates))

    @cached_property
    def process(self) -> Hawkes:
        form = Form("full", habits=self.settings.keyed)
        return Hawkes(self.settings, self.parameters, form, self.settings.top)

    @property
    def tracked(self) -> Hawkes:
        return self.process

    @property
    def layout(self) -> Layout:
        size = self.parameters.rates.shape
        by_type: Fields = [("events", "f8"), ("arrivals", "f8"), ("exposure", "f8", size)]
        return Layout("totals", by_type, [("lost", "f8", size)])

    def verify(self) -> None:
        self.process.verify()

    def track(self, tables: Tables, names: Names) -> CountsTracker:
        return CountsTracker(tables, names.types, self.process)

    def solve(self, statistics: Sums) -> Self:
        p = self.parameters
        if not p.founded_on:
            return self.with_parameters(self.process.solve(statistics).parameters)
        sums = Sums.merged([statistics], p.types)
        return self.with_parameters(
            update(p.extended(sums.types[len(p.types) :]), Exposure.of(sums))
        )

    def fit(self, histories: Histories) -> Self:
        parts = self._cells(histories)
        return self.with_parameters(
            fit(self.parameters, self.process.form, self.settings.method, parts)
        )

    def log_likelihood(self, histories: Histories) -> float:
        """The likelihood of counts has no closed form, so this scores their means."""
        p = covering(self.parameters, Outline.of(histories))
        return sum(log_score(p, cells) for cells in self._cells(histories))

    def outcomes(self, events: Events) -> dict[str, Outcome]:
        return {}

    def describe(self) -> dict[str, Any]:
        described = self.process.describe()
        del described["rank"], described["diagnostics"]
        return described

    def example(self) -> Self:
        """The example of `hawkes`, slowed to a few events in an interval."""
        p, interval_s = self.process.example().parameters, self.settings.interval
        nearest = np.eye(len(p.rates))[np.abs(np.log(p.rates * interval_s)).argmin()]
        own = np.outer(p.own.sum(axis=1), nearest)
        mixing = nearest[:, None, None] * p.mixing.sum(axis=0)
        return self.with_parameters(
            replace(p, baseline=p.baseline * 50 / interval_s, own=own, mixing=mixing)
        )

    def simulate(
        self, rng: np.random.Generator, keys: Sequence[str], seconds: float
    ) -> Sequence[Simulated]:
        """A count for each key, type and whole interval, and at least one of those."""
        p, interval_s = self.parameters, self.settings.interval
        shape = max(int(seconds // interval_s), 1), len(keys), len(p.types)
        bounded(float(np.prod(shape)))
        sample = simulate(p, rng, len(keys), shape[0] * interval_s)
        counts = np.zeros(shape, np.int64)
        np.add.at(counts, ((sample.time // interval_s).astype(int), sample.key, sample.type), 1)
        intervals, key, type = np.indices(shape).reshape(3, -1)
        names = {"key": np.array(keys, object)[key], "type": np.array(p.types, object)[type]}
        return [Simulated(floats(intervals * interval_s), names | {"value": counts.ravel()})]

    def _cells(self, histories: Histories) -> list[Cells]:
        settings = self.settings
        return [
            Cells.of(history, settings.interval, settings.guesses_gaps)
            for history in at_hand(histories)
        ]
