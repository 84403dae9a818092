"""Every scored item as a line of JSON."""

from collections.abc import Iterator
from typing import Any

import msgspec
import numpy as np

from streamer.backtest.scoring import Scoring
from streamer.evaluation.events import Columns

_AT_ONCE = 50_000
_OF_RANKINGS = ("actual", "predicted", "probability", "rank", "probability_at_time", "rank_at_time")


def prediction_lines(model: str, scoring: Scoring) -> Iterator[bytes]:
    recorded = scoring.recorded
    for target, scored in recorded.scored.items():
        keys = np.where(scored["key"] == "", np.array(None), scored["key"])
        columns = {"key": keys, "time": recorded.events["time"][scored["row"]]}
        columns |= {name: scored[name] for name in _OF_RANKINGS}
        yield from _lines({"model": model, "target": target}, columns)
    yield msgspec.json.Encoder().encode_lines({"model": model} | a for a in recorded.attributions)
    for series in scoring.series:
        columns = series.columns | {"horizon": np.full(len(series.columns["key"]), series.horizon)}
        names = "key", "as_of", "horizon", "mean", "low", "high", "actual"
        yield from _lines({"model": model, "target": series.target}, {n: columns[n] for n in names})


def _lines(common: dict[str, Any], columns: Columns) -> Iterator[bytes]:
    for start in range(0, len(columns["key"]), _AT_ONCE):
        rows = zip(*(c[start : start + _AT_ONCE].tolist() for c in columns.values()), strict=True)
        yield msgspec.json.Encoder().encode_lines(
            [common | dict(zip(columns, row, strict=True)) for row in rows]
        )
