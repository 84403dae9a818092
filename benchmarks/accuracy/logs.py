"""Backtests on real logs. They set only fields, window, horizons, refits, key lifetime and zone."""

from collections.abc import Iterator
from concurrent.futures import Executor
from dataclasses import dataclass, field
from datetime import datetime
from pathlib import Path
from statistics import mean
from typing import Any
from zoneinfo import ZoneInfo

from benchmarks.rows import Row
from models.durations import DAY, HOUR
from models.volume.basis import RULES
from streamer.backtest.run import Results, backtest
from streamer.config.pipeline import Config

Scores = dict[str, Any]


@dataclass(frozen=True)
class Case:
    model: dict[str, Any]
    zone: str = "UTC"
    test_from: str | None = None
    options: dict[str, Any] = field(default_factory=dict)

    def scores(self, data: Path) -> Scores:
        zone = ZoneInfo(self.zone)
        start = self.test_from and datetime.fromisoformat(self.test_from).replace(tzinfo=zone)
        return self.results(data, start.timestamp() if start else None).scores["models"]["model"]

    def results(self, data: Path, test_from: float | None) -> Results:
        inputs = [part["source"] for part in self.model.values() if isinstance(part, dict)]
        sources = {name: {"file": data / f"{name}.csv.gz", "time": "time"} for name in inputs}
        config = Config(timezone=self.zone, sources=sources, models={"model": self.model})
        return backtest(config, test_from=test_from, **self.options)


def _frozen(source: str, key: str, type: str, span: str, test_from: str) -> Case:
    events = {"source": source, "key": key, "type": type}
    model = {
        "kind": "hawkes",
        "events": events,
        "window": span,
        "key_ttl": span,
        "refit_every": "30d",
    }
    return Case(model, test_from=test_from, options={"freeze": True, "every_s": DAY})


def running(source: str, zone: str, interval: str | None = None, **fields: str) -> Case:
    """A model that learns all the while. With an `interval`, the log has counts."""
    model = {
        **({"kind": "counts", "interval": interval} if interval else {"kind": "hawkes"}),
        "events": {"source": source, **fields},
        "window": "28d",
        "refit_every": "1d",
    }
    return Case(model, zone, options={"every_s": HOUR})


def _loans(ids: bool) -> Case:
    clicks = {"source": "loan_applications", "features": ["amount"]} | ({"id": "id"} if ids else {})
    conversions = {"source": "loan_activations"} | ({"click_id": "application"} if ids else {})
    model = {"kind": "conversion", "clicks": clicks, "conversions": conversions}
    model |= {"window": "120d", "refit_every": "1d", "horizons": ["24h", "7d"]}
    return Case(model, "Europe/Amsterdam", "2011-11-30", {"every_s": DAY})


TYPES = {
    "meme_cascades": _frozen("meme_cascades", "cascade", "site", "180d", "2009-01-01"),
    "badges": _frozen("badges", "user", "badge", "735d", "2014-01-03"),
    "taxi": _frozen("taxi", "taxi", "type", "31d", "2013-02-01"),
}
TYPE_TARGETS = {
    "meme_cascades": [("model_at_time", "auc", 88.5), ("model_at_time", "top_10", 15.0)],
    "badges": [("model", "top_1", 45.6), ("model_at_time", "top_1", 47.3)],
    "taxi": [("model", "top_1", 91.5), ("model_at_time", "top_1", 92.8)],
}
VOLUMES = {
    "loan_steps": running("loan_steps", "Europe/Amsterdam", key="application", type="step"),
    "meme_cascades": running("meme_cascades", "UTC", key="cascade"),
    "college_messages": running("college_messages", "America/Los_Angeles", key="sender"),
    "company_email": running("company_email", "Europe/Warsaw", key="sender"),
}
LOANS = {"loans, with ids": _loans(True), "loans, without ids": _loans(False)}
LOAN_TARGETS = {"24h": 5.3, "7d": 20.6}


def _scored(pool: Executor, data: Path, cases: dict[str, Case]) -> Iterator[tuple[str, Scores]]:
    return zip(cases, pool.map(Case.scores, cases.values(), [data] * len(cases)), strict=True)


def types(pool: Executor, data: Path) -> Iterator[Row]:
    for name, scores in _scored(pool, data, TYPES):
        by = scores["next_type"]["by_predictor"]
        for predictor, measure, least in TYPE_TARGETS[name]:
            ours, frequent, markov = (
                100 * by[p][measure] for p in (predictor, "most_frequent", "markov")
            )
            what = measure.replace("_", " ").replace("auc", "AUC")
            what += ", time unknown" if predictor == "model" else ", time known"
            beside = f"most frequent {frequent:.1f}, Markov {markov:.1f}"
            yield Row(name, what, f"{ours:.2f}", beside, f"{least}", ours >= least)


def volumes(pool: Executor, data: Path) -> Iterator[Row]:
    hourly = []
    for name, scores in _scored(pool, data, VOLUMES):
        for horizon, its in scores["volumes"]["events"].items():
            ours, blend, best = against_rules(its)
            hourly += [(ours, blend)] * (horizon == "1h")
            beside = f"{best.replace('_', ' ')} 1, blend {blend:.2f}"
            yield Row(
                name, f"RMSE {horizon}, relative", f"{ours:.2f}", beside, "1.02", ours <= 1.02
            )
        yield coverage(name, scores["volumes"]["events"])
        keys = scores["key_volumes"]["events"]
        yield Row(
            name,
            "keys: RMSE 1h / 24h, relative",
            " / ".join(f"{against_rules(its)[0]:.2f}" for its in keys.values()),
            "best rule 1",
        )
        yield coverage(name, keys, "keys: ")
    ours, blend = map(mean, zip(*hourly, strict=True))
    met = ours <= 0.9 and all(one < other for one, other in hourly)
    yield Row(
        "these four",
        "RMSE 1h, relative, mean",
        f"{ours:.2f}",
        f"blend {blend:.2f}",
        "0.90, ahead of the blend",
        met,
    )


def loans(pool: Executor, data: Path) -> Iterator[Row]:
    for name, scores in _scored(pool, data, LOANS):
        for horizon, its in (by_horizon := scores["volumes"]["conversions"]).items():
            ours, rule = (its["by_predictor"][p]["mae"] for p in ("model", "four_weeks"))
            most = LOAN_TARGETS[horizon]
            yield Row(
                name,
                f"MAE {horizon}",
                f"{ours:.2f}",
                f"four weeks {rule:.2f}",
                f"{most}",
                ours <= most,
            )
        yield coverage(name, by_horizon)


def against_rules(scores: Scores) -> tuple[float, float, str]:
    """The model's and the blend's RMSE over that of the best single rule, and that rule."""
    rmse = {name: its["rmse"] for name, its in scores["by_predictor"].items()}
    best = min(RULES, key=rmse.__getitem__)
    return rmse["model"] / rmse[best], rmse["blend"] / rmse[best], best


def coverage(name: str, by_horizon: dict[str, Scores], whose: str = "") -> Row:
    found, zeros = ([its[m] for its in by_horizon.values()] for m in ("coverage", "zero_share"))
    met = all(c >= 0.85 and (c <= 0.95 or z > 0.5) for c, z in zip(found, zeros, strict=True))
    ours, empty = (
        " / ".join(f"{100 * x:.{digits}f}" for x in xs) for xs, digits in ((found, 1), (zeros, 0))
    )
    return Row(
        name, f"{whose}coverage {' / '.join(by_horizon)}", ours, f"zero in {empty}%", "85-95", met
    )
