"""Setting what was predicted beside what came, and summing that up."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from models.core.events import amounts_of, guessed_of, has
from models.core.settings import ModelSettings
from models.durations import parse_duration
from models.numerics.arrays import Floats, Ints
from streamer.backtest.plan import Plan
from streamer.backtest.recorder import Columns, RecordedPredictions
from streamer.backtest.volume_rules import Counter, rule_forecasts
from streamer.evaluation.scores import distance_from_uniform, log_loss
from streamer.evaluation.type_rules import rule_placings

TOPS = (1, 3, 10)

_MOST_GUESSED = 0.1
"""An outcome of which more stands in for missing counts is not known."""


@dataclass(frozen=True)
class Series:
    """The forecasts of one input over one horizon that ended within the log."""

    target: str
    horizon: str
    of_keys: bool
    columns: Columns
    """Those of `RecordedPredictions.forecasts`, and `actual`."""
    rules: dict[str, Floats]

    def scores(self) -> dict[str, Any]:
        actual, columns = self.columns["actual"], self.columns
        covered = (columns["low"] <= actual) & (actual <= columns["high"])
        errors = {"model": columns["mean"] - actual} | {
            n: f - actual for n, f in self.rules.items()
        }
        return {
            "forecasts": len(actual),
            "mean_actual": float(actual.mean()),
            "zero_share": float((actual == 0).mean()),
            "coverage": float(covered.mean()),
            "by_predictor": {
                name: {
                    "mae": float(np.abs(e).mean()),
                    "rmse": math.sqrt((e**2).mean()),
                    "bias": float(e.mean()),
                }
                for name, e in errors.items()
            },
        }


class Scoring:
    """Of one model."""

    def __init__(self, settings: ModelSettings, plan: Plan, testimony: RecordedPredictions) -> None:
        self.testimony, self._plan = testimony, plan
        roles = {wanted.name: role for role, wanted in enumerate(settings.inputs)}
        self.series = [
            series
            for (target, horizon), columns in testimony.forecasts.items()
            for of_keys in (False, True)
            if (series := self._series(target, roles[target], horizon, of_keys, columns))
        ]

    def scores(self) -> dict[str, Any]:
        scores: dict[str, Any] = {t: self._ranking_scores(t) for t in self.testimony.scored}
        for series in self.series:
            by_target = scores.setdefault("key_volumes" if series.of_keys else "volumes", {})
            by_target.setdefault(series.target, {})[series.horizon] = series.scores()
        if len(rescaled := self.testimony.rescaled):
            scores["rescaled_gaps"] = {
                "events": len(rescaled),
                "distance": distance_from_uniform(rescaled),
            }
        return scores

    def _series(
        self, target: str, role: int, horizon: str, of_keys: bool, columns: Columns
    ) -> Series | None:
        events, horizon_s = self.testimony.events, parse_duration(horizon)
        kept = (columns["key"] != np.array(None)) == of_keys
        kept &= columns["from"] + horizon_s <= min(events["time"].max(), self._plan.end)
        events = events[events["role"] == role]
        if has(events, "amount"):
            keys, as_of = columns["hash"] if of_keys else None, columns["from"]
            guessed, whole = (
                Counter(events, keys, amounts(events)).within(as_of, horizon_s)
                for amounts in (guessed_of, amounts_of)
            )
            kept &= guessed <= _MOST_GUESSED * whole
        if not kept.any():
            return None
        columns = {name: column[kept] for name, column in columns.items()}
        counter = Counter(events, columns["hash"] if of_keys else None, amounts_of(events))
        columns["actual"] = counter.within(columns["from"], horizon_s).astype(np.int64)
        rules = rule_forecasts(counter, columns["from"], horizon_s, self._plan.start)
        return Series(target, horizon, of_keys, columns, rules)

    def _ranking_scores(self, target: str) -> dict[str, Any]:
        scored, outcome = self.testimony.scored[target], self.testimony.outcomes[target]
        plan, firsts = self._plan, np.unique(outcome.actual, return_index=True)[1]
        placings = {
            "model": (scored["probability"], scored["rank"]),
            "model_at_time": (scored["probability_at_time"], scored["rank_at_time"]),
        }
        learned = self.testimony.events["time"] < (plan.test_from if plan.freeze else math.inf)
        placings |= rule_placings(outcome, scored["row"], learned)
        # Nothing can foresee a type's first event, so all are given the same chance for it.
        novel, types = np.isin(scored["row"], firsts), len(firsts)
        by_predictor = {
            name: _placing_scores(
                np.where(novel, placings["most_frequent"][0], chances), ranks, types
            )
            for name, (chances, ranks) in placings.items()
        }
        return {"events": len(scored["row"]), "types": types, "by_predictor": by_predictor}


def _placing_scores(probability: Floats, rank: Ints, types: int) -> dict[str, float]:
    return {f"top_{top}": float((rank <= top).mean()) for top in TOPS} | {
        "auc": float(1 - (rank.clip(max=types) - 1).mean() / max(types - 1, 1)),
        "log_loss": log_loss(probability),
    }
