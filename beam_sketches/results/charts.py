"""The page's charts, as inline SVG."""

import math
from collections.abc import Sequence
from decimal import Decimal
from html import escape
from typing import NamedTuple

from beam_sketches.results import words
from beam_sketches.results.answers import Figure

#: The size of a chart, and the edges of the area that it plots in. y grows downward.
_WIDTH = 480
_HEIGHT = 220
_LEFT = 52
_RIGHT = 468
_TOP = 12
_BOTTOM = 192
#: Where the labels of the axes stand.
_Y_LABEL_X = _LEFT - 8
_Y_LABEL_DROP = 4
_X_LABEL_Y = _BOTTOM + 18
#: The style sheet has this many colours for lines.
COLOURS = 6
_MOST_DOTS = 60
_USUAL_GRID_STEPS = 4
_MOST_GRID_STEPS = 5
#: A histogram with fewer bars than this leaves room for so many.
_LEAST_BARS = 6
_MOST_BAR_LABELS = 10
#: The share of its room that a bar fills.
_BAR_WIDTH = 0.8
_TOO_LARGE_FOR_A_PREFIX = 10**15
_DECIMAL_PREFIXES = {"T": 10**12, "G": 10**9, "M": 10**6, "k": 10**3}
_BINARY_PREFIXES = ("", "K", "M", "G", "T", "P", "E")
_BITS_PER_PREFIX = 10


class Point(NamedTuple):
    """A figure at a time, in seconds, which `label` spells."""

    time: float
    label: str
    figure: Figure


def _short(value: float) -> str:
    """Such as "1.5M"."""
    if value >= _TOO_LARGE_FOR_A_PREFIX:
        return f"{value:.2g}"
    for prefix, size in _DECIMAL_PREFIXES.items():
        if value >= size:
            return f"{value / size:.3g}{prefix}"
    return f"{value:.3g}"


def _power_of_two(count: int | Decimal) -> str:
    """Such as "4K" for 4096."""
    if isinstance(count, Decimal):  # an amount, which is a power of two times a unit
        return _short(float(count))
    prefix = (count.bit_length() - 1) // _BITS_PER_PREFIX
    return f"{count >> (_BITS_PER_PREFIX * prefix)}{_BINARY_PREFIXES[prefix]}"


class _YAxis:
    """A vertical scale from 0 to a round number above all the figures."""

    def __init__(self, figures: Sequence[Figure]) -> None:
        heights = [float(figure.get(name, 0)) for figure in figures for name in ("value", "high", "truth")]
        largest = max(filter(math.isfinite, heights), default=0) or 1
        power_of_ten = 10.0 ** math.floor(math.log10(largest / _USUAL_GRID_STEPS))
        round_steps = [power_of_ten * factor for factor in (1, 2, 5, 10)]
        self._step = next(step for step in round_steps if largest / step <= _MOST_GRID_STEPS)
        self._steps = math.ceil(largest / self._step)

    def y(self, value: float) -> float:
        """Where a value is drawn. One beyond the scale is drawn at its edge."""
        share = float(value) / (self._step * self._steps)
        share = min(max(share, 0), 1)
        return round(_BOTTOM - share * (_BOTTOM - _TOP), 1)

    def chart(self, title: str, marks: Sequence[str]) -> str:
        """The marks on a grid of this scale."""
        grid = []
        for number in range(self._steps + 1):
            level = number * self._step
            y = self.y(level)
            grid.append(f'<path class="grid" d="M{_LEFT} {y}H{_RIGHT}"/>')
            grid.append(
                f'<text x="{_Y_LABEL_X}" y="{y + _Y_LABEL_DROP}" text-anchor="end">{_short(level)}</text>'
            )
        opening = f'<svg viewBox="0 0 {_WIDTH} {_HEIGHT}" role="img" aria-label="{escape(title)}">'
        return f"{opening}{''.join(grid)}{''.join(marks)}</svg>"


def _x_label(x: float, text: str, anchor: str = "middle") -> str:
    return f'<text x="{x:.1f}" y="{_X_LABEL_Y}" text-anchor="{anchor}">{escape(text)}</text>'


def _tooltip(label: str, figure: Figure) -> str:
    return f"<title>{escape(label)}: {words.estimate(figure)} ({words.interval(figure)})</title>"


def histogram(bands: Sequence[tuple[str, Figure]]) -> str:
    """A bar for each labelled range of counts, with a whisker for its interval."""
    axis = _YAxis([figure for _, figure in bands])
    room = (_RIGHT - _LEFT) / max(len(bands), _LEAST_BARS)
    width = room * _BAR_WIDTH
    bars_per_label = math.ceil(len(bands) / _MOST_BAR_LABELS)
    marks = []
    for place, (label, figure) in enumerate(bands):
        middle = _LEFT + (place + 0.5) * room
        top = axis.y(figure["value"])
        if figure["value"]:
            top = min(top, _BOTTOM - 1)  # so that even the least bar shows
        marks.append(
            f'<rect class="bar" x="{middle - width / 2:.1f}" y="{top}" width="{width:.1f}" '
            f'height="{_BOTTOM - top:.1f}">{_tooltip(f"Count {label}", figure)}</rect>'
        )
        if not figure["exact"]:
            marks.append(
                f'<path class="whisker" d="M{middle:.1f} {axis.y(figure["low"])}V{axis.y(figure["high"])}"/>'
            )
        if place % bars_per_label == 0:
            marks.append(_x_label(middle, _power_of_two(figure["least"])))
    return axis.chart("Items by count", marks)


def over_time(title: str, lines: Sequence[Sequence[Point]]) -> str:
    """Each line in a colour of its own, in a band for its interval."""
    points = sorted((point for line in lines for point in line), key=lambda point: point.time)
    axis = _YAxis([point.figure for point in points])
    first = points[0]
    last = points[-1]

    def x(point: Point) -> float:
        share = (point.time - first.time) / (last.time - first.time) if last.time > first.time else 0.5
        return round(_LEFT + share * (_RIGHT - _LEFT), 1)

    def path(line: Sequence[Point], field: str) -> str:
        return " ".join(f"{x(point)},{axis.y(point.figure[field])}" for point in line)

    marks = [_x_label(_LEFT, first.label, "start"), _x_label(_RIGHT, last.label, "end")]
    for colour, line in enumerate(lines):
        marks.append(f'<g class="c{colour}">')
        marks.append(f'<polygon points="{path(line, "high")} {path(line[::-1], "low")}"/>')
        marks.append(f'<polyline points="{path(line, "value")}"/>')
        if "truth" in line[0].figure:
            marks.append(f'<polyline class="truth" points="{path(line, "truth")}"/>')
        if len(line) <= _MOST_DOTS:
            for point in line:
                y = axis.y(point.figure["value"])
                tooltip = _tooltip(point.label, point.figure)
                marks.append(f'<circle cx="{x(point)}" cy="{y}" r="2.5">{tooltip}</circle>')
        marks.append("</g>")
    return axis.chart(f"{title} over time", marks)
