"""Draws lines, bands and dots on a pair of axes, bar charts and shaded matrices as SVG."""

from collections.abc import Mapping, Sequence
from typing import Self

import numpy as np

from models.numerics.arrays import Array, Floats
from streamer.output.charts.axes import Axis, number_axis, time_axis
from streamer.output.charts.markup import Markup, printable, tag

_LEFT, _RIGHT, _TOP, _BOTTOM = 62.0, 24.0, 26.0, 42.0
_HEIGHT = 280.0
_CELL, _NAME_LENGTH = 22.0, 18


class Plot:
    """A chart with two axes. A mark's `style` is a CSS class, and its `name` is for the legend."""

    def __init__(self, x: Axis, y: Axis, width: float = 480.0) -> None:
        self._x, self._y, self._width = x, y, width
        self._marks: list[Markup] = []
        self._legend_at = _LEFT

    def line(self, xs: Floats, ys: Floats, style: str, name: str = "") -> Self:
        line = tag("polyline", points=self._points(xs, ys), class_=f"line {style}")
        return self._add(line, style, name)

    def band(self, xs: Floats, lows: Floats, highs: Floats, name: str) -> Self:
        points = self._points(np.append(xs, xs[::-1]), np.append(lows, highs[::-1]))
        return self._add(tag("polygon", points=points, class_="band"), "band", name)

    def dots(self, xs: Floats, ys: Floats, style: str, name: str = "") -> Self:
        places = zip(self._x_pixels(xs).tolist(), self._y_pixels(ys).tolist(), strict=True)
        dots = (tag("circle", cx=x, cy=y, r=3.5) for x, y in places)
        return self._add(tag("g", *dots, class_=f"dots {style}"), style, name)

    def svg(self, title: str) -> Markup:
        right, bottom, frame = self._width - _RIGHT, _HEIGHT - _BOTTOM, []
        for value, text in self._y.ticks:
            y = float(self._y_pixels(value))
            frame.append(tag("line", x1=_LEFT, x2=right, y1=y, y2=y, class_="grid"))
            frame.append(tag("text", text, x=_LEFT - 6, y=y + 4, text_anchor="end"))
        for value, text in self._x.ticks:
            x = float(self._x_pixels(value))
            frame.append(tag("line", x1=x, x2=x, y1=bottom, y2=bottom + 4, class_="grid"))
            frame.append(tag("text", text, x=x, y=bottom + 17, text_anchor="middle"))
        middle, turned = (_LEFT + right) / 2, f"translate(12 {(_TOP + bottom) / 2}) rotate(-90)"
        frame.append(tag("text", self._x.label, x=middle, y=_HEIGHT - 6, text_anchor="middle"))
        frame.append(tag("text", self._y.label, transform=turned, text_anchor="middle"))
        return _svg(title, self._width, _HEIGHT, [*frame, *self._marks])

    def _add(self, mark: Markup, style: str, name: str) -> Self:
        self._marks.append(mark)
        if name:
            swatch = tag("rect", x=self._legend_at, y=7, width=10, height=10, class_=f"key {style}")
            self._marks += swatch, tag("text", name, x=self._legend_at + 14, y=16)
            self._legend_at += 30 + 6.6 * len(name)
        return self

    def _x_pixels(self, xs: Floats | float) -> Floats:
        return _LEFT + self._x.share(xs) * (self._width - _LEFT - _RIGHT)

    def _y_pixels(self, ys: Floats | float) -> Floats:
        return _HEIGHT - _BOTTOM - self._y.share(ys) * (_HEIGHT - _TOP - _BOTTOM)

    def _points(self, xs: Floats, ys: Floats) -> str:
        return " ".join(map("{:.1f},{:.1f}".format, self._x_pixels(xs), self._y_pixels(ys)))


def fan_chart(
    times: Floats, columns: Mapping[str, Array], what: str, zone: str, width: float
) -> Plot:
    """Plot forecasts with their interval against the actual values, leaving out any NaN."""
    mean, low, high, actual = (columns[n].astype(float) for n in ("mean", "low", "high", "actual"))
    made, known = ~np.isnan(mean), ~np.isnan(actual)
    band_top = np.quantile(high[made], 0.95, method="higher") if made.any() else 0.0
    top = max([*actual[known], *mean[made], band_top])
    plot = Plot(time_axis(times[0], times[-1], zone), number_axis(what, top), width)
    plot.band(times[made], low[made], high[made], "90% interval")
    plot.line(times[known], actual[known], "actual", "actual")
    return plot.line(times[made], mean[made], "model", "forecast")


def bars(title: str, names: Sequence[str], shares: Sequence[float]) -> Markup:
    margin, pitch = _margin(names), _pitch(len(names), _HEIGHT, most=1.5)
    marks, scale = [], (480.0 - margin - 50) / (max(shares) or 1.0)
    for row, (name, share) in enumerate(zip(names, shares, strict=True)):
        top, length, middle = row * pitch + 3, share * scale, (row + 0.5) * pitch + 4
        label = tag("title", name), _shortened(name)
        marks.append(tag("text", *label, x=margin - 6, y=middle, text_anchor="end"))
        marks.append(tag("rect", x=margin, y=top, width=length, height=pitch - 6, class_="cell"))
        marks.append(tag("text", f"{share:.1%}", x=margin + length + 5, y=middle))
    return _svg(title, 480.0, pitch * len(names), marks)


def matrix(title: str, names: Sequence[str], values: Floats) -> Markup:
    """Draw non-negative `values[row, column]` as shaded cells, with their numbers on hover."""
    marks, shades = [], np.sqrt(values / (values.max() or 1.0))
    margin = _margin(names)
    cell = _pitch(len(names), _HEIGHT - margin, most=3.5)
    for row, name in enumerate(names):
        at, short = margin + row * cell, _shortened(name)
        middle = at + cell / 2 + 4
        marks.append(tag("text", short, x=margin - 6, y=middle, text_anchor="end"))
        marks.append(tag("text", short, transform=f"translate({middle} {margin - 6}) rotate(-90)"))
        for column, other in enumerate(names):
            value = values[row, column]
            hint = tag("title", f"{printable(name)} → {printable(other)}: {value:.3g}")
            place = {"x": margin + column * cell, "y": at, "width": cell - 1, "height": cell - 1}
            shade = f"{0.04 + 0.96 * shades[row, column]:.2f}"
            marks.append(tag("rect", hint, **place, class_="cell", fill_opacity=shade))
            if cell > 1.5 * _CELL:
                centre = {"x": margin + (column + 0.5) * cell, "y": middle, "text_anchor": "middle"}
                style = "on-dark" if shades[row, column] > 0.7 else "on-light"
                marks.append(tag("text", f"{value:.2f}", **centre, class_=style))
    size = margin + cell * len(names)
    return _svg(title, max(size, 480.0), size, marks)


def _margin(names: Sequence[str]) -> float:
    return 14 + 6.8 * max(map(len, map(_shortened, names)))


def _pitch(rows: int, room: float, *, most: float) -> float:
    """Return the height of a row. A few rows grow to fill `room`, up to `most` times the usual."""
    return max(_CELL, min(most * _CELL, room / rows))


def _shortened(name: str) -> str:
    text = printable(name)
    return text if len(text) <= _NAME_LENGTH else text[: _NAME_LENGTH - 1] + "…"


def _svg(title: str, width: float, height: float, marks: list[Markup]) -> Markup:
    return tag("svg", *marks, viewBox=f"0 0 {width:g} {height:g}", role="img", aria_label=title)
