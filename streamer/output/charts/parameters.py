"""Charts of a model's description. A kind gets those that it has the data for."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from models.durations import DAY
from streamer.output.charts.axes import duration_axis, log_duration_axis, number_axis, share_axis
from streamer.output.charts.markup import Markup, tag
from streamer.output.charts.plots import Plot, bars, matrix

_MATRIX_TYPES = 24


def figure(title: str, caption: str, chart: Markup, *, wide: bool = False) -> Markup:
    heading = tag("figcaption", tag("b", title), " ", caption)
    return tag("figure", heading, chart, class_="wide" if wide else "")


def parameter_figures(description: dict[str, Any]) -> Iterator[Markup]:
    if timescales := description.get("clicks", description).get("timescales"):
        yield _kernel(timescales)
    if curve := description.get("delay_curve"):
        ages_s, shares = (
            np.array([point[name] for point in curve]) for name in ("seconds", "share")
        )
        plot = Plot(duration_axis("time since the click", ages_s[-1]), share_axis("converted"))
        caption = "The share of eventual conversions that have come."
        yield figure("Delay.", caption, plot.line(ages_s, shares, "model").svg("Delay curve"))
    if len(excitation := description.get("excitation", {})) > 1:
        caption = "How many events of the column's type one of the row's sets off"
        yield _matrix("Influence", caption, excitation)
    if len(influence := description.get("author_excitation", {})) > 1:
        caption = "How many posts of the column's author one of the row's sets off"
        yield _matrix("Authors", caption, influence)
    if len(between := description.get("between", {})) > 1:
        caption = "Messages a day at the baseline, for a pair from the row's group to the column's"
        yield _matrix("Blocks", caption, between, DAY)
    if any((children := description.get("routes", {})).values()):
        routes = [route.replace("_", " ") for route in children]
        chart = bars("Routes", routes, [*children.values()])
        yield figure("Routes.", "The further messages that one sets off, by each way.", chart)


def _kernel(timescales: list[dict[str, float]]) -> Markup:
    scales_s, shares = (
        np.array([each[name] for each in timescales]) for name in ("seconds", "share")
    )
    lags_s = np.geomspace(scales_s.min() / 20, scales_s.max() * 8, 150)
    spans = lags_s[:, None] / scales_s
    density = (spans * np.exp(-spans) @ shares).clip(0) * np.log(2)
    lags = log_duration_axis("time since the cause", lags_s[0], lags_s[-1])
    plot = Plot(lags, number_axis("share per doubling of time", density.max(), "{:.0%}".format))
    caption = "When the events that one event sets off come, over all types."
    return figure("Kernel.", caption, plot.line(lags_s, density, "model").svg("Kernel"))


def _matrix(
    title: str, caption: str, cells: dict[str, dict[str, float]], scale: float = 1.0
) -> Markup:
    values = scale * np.array([list(row.values()) for row in cells.values()]).clip(0)
    strongest = np.sort(np.argsort(-values.sum(axis=0) - values.sum(axis=1))[:_MATRIX_TYPES])
    names, values = [list(cells)[row] for row in strongest], values[np.ix_(strongest, strongest)]
    caption += f", up to {values.max():.2g}."
    return figure(f"{title}.", caption, matrix(f"{title} matrix", names, values))
