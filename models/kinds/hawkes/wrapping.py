"""What is the same for kinds that predict as a `hawkes` model does, and learn in their own way."""

from abc import ABC, abstractmethod
from collections.abc import Sequence

import numpy as np

from models.core.contract import Outcome, RawForecast
from models.core.events import Events, Histories, Simulated
from models.core.statistics import Layout, Sums
from models.kinds.hawkes.model import Hawkes


class HawkesBased(ABC):
    @property
    @abstractmethod
    def process(self) -> Hawkes: ...

    @property
    def layout(self) -> Layout:
        return self.process.layout

    @property
    def branching_ratio(self) -> float:
        return self.process.branching_ratio

    def prepare(self) -> None:
        self.process.prepare()

    def log_likelihood(self, histories: Histories) -> float:
        return self.process.log_likelihood(histories)

    def predict_feed(self, summary: Sums) -> RawForecast:
        return self.process.predict_feed(summary)

    def outcomes(self, events: Events) -> dict[str, Outcome]:
        return self.process.outcomes(events)

    def simulate(
        self, rng: np.random.Generator, keys: Sequence[str], seconds: float
    ) -> Sequence[Simulated]:
        return self.process.simulate(rng, keys, seconds)
