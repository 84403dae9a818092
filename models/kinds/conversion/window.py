"""A window's likelihood, put together from the parts that lie on each machine."""

from collections.abc import Sequence
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from models.core.events import Histories, History, Linked
from models.core.parts import mapped, regrouped, summed
from models.fitting.outline import Outline
from models.kinds.conversion.likelihood import Form, Likelihood, Named, Unnamed, are_unnamed
from models.kinds.conversion.totals.shard import ShardTotals
from models.kinds.conversion.update import Exposure, Prior
from models.numerics.arrays import Floats

if TYPE_CHECKING:
    from models.kinds.conversion.settings import ConversionSettings

_NEARLY_ALL = 0.95


class WindowLikelihood:
    """A `Likelihood` for each place and each stream that has conversions, with their totals."""

    def __init__(self, rates: Floats, settings: "ConversionSettings", histories: Histories) -> None:
        self.shards, outline = regrouped(histories, _shards), Outline.of(histories)
        reaches, starts, delays_s, clicks = zip(*mapped(self.shards, _of_shard), strict=True)
        reach_s, began = min(settings.window, *reaches), max(outline.began, *starts)
        # Clicks from before the start, or beyond the reach, may still be having conversions.
        is_over = 2 * max(delays_s) <= min(reach_s, outline.end - began)
        self.form = Form(
            rates, settings.keyed, reach_s, began + max(delays_s) if is_over else np.inf
        )
        self.has_clicks = any(clicks)
        self.has_unnamed = any(mapped(histories, partial(_has_unnamed, self.form)))
        has_named = any(mapped(self.shards, lambda shard: len(shard.conversions.weights)))
        streams = has_named or not self.has_unnamed, self.has_unnamed
        self.parts = regrouped(histories, partial(_parts, self.form, *streams))
        self.conversions, self.exposure = summed(self.parts, _totals)
        self.has_clicks &= bool(self.exposure.clicks.any())
        self.prior = Prior.of(self.exposure, self.conversions)
        self.ignored = _gaps(outline.spans)


def _shards(histories: Sequence[History]) -> list[Linked]:
    return list({id(h.linked): h.linked for h in histories if h.linked}.values())


def _of_shard(shard: Linked) -> tuple[float, float, float, int]:
    """Its reach, since when it knows its clicks, the delay of nearly all, and its clicks."""
    events = shard.conversions.events
    delay_s = np.quantile(np.append(events["time"] - events["linked_time"], 0.0), _NEARLY_ALL)
    since = ShardTotals.linked_from_in(shard.state)
    return shard.reach_s, since, max(float(delay_s), 0.0), len(shard.clicks.weights)


def _has_unnamed(form: Form, history: History) -> bool:
    return bool(are_unnamed(history.batch.events, form).any())


def _parts(form: Form, named: bool, unnamed: bool, local: Sequence[History]) -> list[Likelihood]:
    if not local:
        return []
    if not unnamed:
        part = Named(form, local)
        part.key_seconds = sum(history.key_seconds for history in local)
        return [part]
    parts: list[Likelihood] = [Unnamed(form, local)]
    if named:
        parts.append(Named(form, local))
        parts[0].streams[0] = parts[1].streams[1] = 0.0
    return parts


def _totals(part: Likelihood) -> tuple[float, Exposure]:
    return part.conversions, part.exposure(np.ones((len(part.weights), 1)))


def _gaps(spans: Sequence[tuple[float, float]]) -> tuple[tuple[float, float], ...]:
    """The periods that lie between the spans, which the user has asked to ignore."""
    starts, ends = (sorted(column) for column in zip(*spans, strict=True))
    return tuple((end, start) for end, start in zip(ends, starts[1:], strict=False) if end < start)
