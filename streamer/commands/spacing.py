"""Whether a sample of counts suits the model's interval."""

from collections import defaultdict
from collections.abc import Iterator

import numpy as np

from models.core.settings import ModelSettings
from models.durations import format_duration
from models.numerics.texts import Texts
from state.ingest.intervals import SLACK
from streamer.engine.mapping import Offer

_NOTABLE_SHARE = 0.2


class Spacing:
    def __init__(self, settings: ModelSettings) -> None:
        self._settings = settings
        self._starts: dict[tuple[int, ...], list[float]] = defaultdict(list)

    def add(self, offer: Offer) -> None:
        if "value" not in (columns := offer.columns):
            return
        counted = offer.passing & np.isfinite(columns["value"] + columns["time"])
        names = [Texts.of(columns[name]).hashes for name in ("key", "type") if name in columns]
        for row in np.flatnonzero(counted):
            self._starts[tuple(each[row] for each in names)].append(columns["time"][row])

    def warnings(self) -> Iterator[str]:
        gaps_s = np.concatenate([[], *(np.diff(np.sort(each)) for each in self._starts.values())])
        steps = gaps_s / self._settings.interval_s
        if (repeats := int((steps <= SLACK).sum())) > _NOTABLE_SHARE * len(steps):
            yield (
                f"{repeats:,} counts repeat an interval of their key and type, and so replace it. "
                "If they should add up, map the field that tells them apart."
            )
        lacking = (steps.round() - 1).clip(0)
        if self._settings.guesses_gaps and (lacking > 0).sum() > _NOTABLE_SHARE * len(steps):
            usual = format_duration(float(np.median(gaps_s[steps > SLACK])))
            yield (
                f"{int(lacking.sum()):,} intervals are missing, and will be filled with guesses. "
                f"Counts are usually {usual} apart. "
                'Correct interval, or set missing_intervals = "zero".'
            )
