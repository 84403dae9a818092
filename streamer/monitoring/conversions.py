"""The gauges that score `pending`, `rate` and clicks' chances, read off the conversion logs."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from state.conversions.estimates import WHOLE
from streamer.evaluation.conversions import chance_scores, pending_scores, rate_scores
from streamer.monitoring.status import ModelStatus

_MOST_SHARDS = 8
_MOST_CLICKS = 20_000
"""A scrape holds up the stream, so it reads no more than these."""
_OF_ESTIMATES = {"relative_error": "error", "relative_bias": "bias"}
_OF_CLICKS = {
    "log_loss": "click_log_loss",
    "calibration": "click_calibration_ratio",
    "calibration_error": "click_calibration_error_ratio",
    "auc": "click_auc_ratio",
}


def conversion_samples(held: ModelStatus) -> Iterator[tuple[str, tuple[str, ...], float]]:
    """Each gauge's name, labels and value. There is none until an outcome is known."""
    shards = held.shards[:_MOST_SHARDS]
    known = [each for s in shards if s.conversions and (each := s.conversions.known(s.head))]
    if not known:
        return
    pending = np.concatenate([each.pending for each in known])
    rate = np.concatenate([each.rate[each.rate["clicks"] > 0] for each in known])
    repeat_share = float(np.mean([each.repeat_share for each in known]))
    for scope, is_whole in ("feed", True), ("keys", False):
        if len(entries := pending[(pending["key"] == WHOLE) == is_whole]):
            yield from _of_estimates(("pending", scope), pending_scores(entries))
        if len(entries := rate[(rate["key"] == WHOLE) == is_whole]):
            yield from _of_estimates(("rate", scope), rate_scores(entries, repeat_share))
    clicks = np.concatenate([each.clicks for each in known])
    clicks = clicks[:: 1 + len(clicks) // _MOST_CLICKS]
    for predictor, column in (("model", "chance"), ("observed", "observed")) if len(clicks) else ():
        for measure, value in chance_scores(clicks[column], clicks["converted"]).items():
            if value is not None:
                yield _OF_CLICKS[measure], (predictor,), value


def _of_estimates(
    labels: tuple[str, str], scores: dict[str, Any]
) -> Iterator[tuple[str, tuple[str, ...], float]]:
    yield "conversion_coverage_ratio", labels, scores["coverage"]
    for predictor, errors in scores["by_predictor"].items():
        for measure, word in _OF_ESTIMATES.items():
            if errors[measure] is not None:
                yield f"conversion_{word}_ratio", (*labels, predictor), errors[measure]
