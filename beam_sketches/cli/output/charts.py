"""The page's charts, as inline SVG."""

import math
from collections.abc import Sequence
from decimal import Decimal
from html import escape
from typing import NamedTuple

from beam_sketches.cli.answers import Result
from beam_sketches.cli.output import tables

_WIDTH, _HEIGHT = 480, 220
_LEFT, _RIGHT, _TOP, _BOTTOM = 52, 468, 12, 192
#: The style sheet has this many colours for lines.
COLOURS = 6
_MOST_DOTS = 60


class Point(NamedTuple):
    """A figure at a time, in seconds, which `label` spells."""

    time: float
    label: str
    figure: Result


def _short(value: float) -> str:
    for power, prefix in ((15, None), (12, "T"), (9, "G"), (6, "M"), (3, "k")):
        if value >= 10**power:
            return f"{value / 10**power:.3g}{prefix}" if prefix else f"{value:.2g}"
    return f"{value:.3g}"


def _power_of_two(count: int | Decimal) -> str:
    if isinstance(count, Decimal):  # times a unit
        return _short(float(count))
    thousands = (count.bit_length() - 1) // 10
    return f"{count >> 10 * thousands}{' KMGTPE'[thousands].strip()}"


class _Axis:
    """A vertical scale from 0 to a round number."""

    def __init__(self, figures: Sequence[Result]) -> None:
        ends = [
            float(end)
            for figure in figures
            for end in (figure["value"], figure["high"], figure.get("truth", 0))
        ]
        largest = max(filter(math.isfinite, ends), default=0) or 1
        unit = 10.0 ** math.floor(math.log10(largest / 4))
        self._step = next(unit * n for n in (1, 2, 5, 10) if largest / (unit * n) <= 5)
        self._steps = math.ceil(largest / self._step)

    def y(self, value: float) -> float:
        return round(
            _BOTTOM - min(max(float(value) / (self._step * self._steps), 0), 1) * (_BOTTOM - _TOP), 1
        )

    def svg(self, title: str, marks: Sequence[str]) -> str:
        grid = "".join(
            f'<path class="grid" d="M{_LEFT} {self.y(level)}H{_RIGHT}"/>'
            f'<text x="{_LEFT - 8}" y="{self.y(level) + 4}" text-anchor="end">{_short(level)}</text>'
            for level in (n * self._step for n in range(self._steps + 1))
        )
        opening = f'<svg viewBox="0 0 {_WIDTH} {_HEIGHT}" role="img" aria-label="{escape(title)}">'
        return f"{opening}{grid}{''.join(marks)}</svg>"


def _caption(x: float, text: str, anchor: str = "middle") -> str:
    return f'<text x="{x:.1f}" y="{_BOTTOM + 18}" text-anchor="{anchor}">{escape(text)}</text>'


def _tip(label: str, figure: Result) -> str:
    return f"<title>{escape(label)}: {tables.estimate(figure)} ({tables.interval(figure)})</title>"


def histogram(bands: Sequence[tuple[str, Result]]) -> str:
    """A bar for each range of counts, with a whisker for its interval."""
    axis, pitch = _Axis([figure for _, figure in bands]), (_RIGHT - _LEFT) / max(len(bands), 6)
    marks = []
    for place, (label, figure) in enumerate(bands):
        middle, top = _LEFT + (place + 0.5) * pitch, axis.y(figure["value"])
        top = min(top, _BOTTOM - 1) if figure["value"] else top
        marks.append(
            f'<rect class="bar" x="{middle - pitch * 0.4:.1f}" y="{top}" width="{pitch * 0.8:.1f}" '
            f'height="{_BOTTOM - top:.1f}">{_tip(f"Count {label}", figure)}</rect>'
        )
        if not figure["exact"]:
            marks.append(
                f'<path class="whisker" d="M{middle:.1f} {axis.y(figure["low"])}V{axis.y(figure["high"])}"/>'
            )
        if place % math.ceil(len(bands) / 10) == 0:
            marks.append(_caption(middle, _power_of_two(figure["least"])))
    return axis.svg("Items by count", marks)


def over_time(title: str, series: Sequence[Sequence[Point]]) -> str:
    """A line for each series, in a band for its interval."""
    points = sorted((point for line in series for point in line), key=lambda point: point.time)
    axis, first, last = _Axis([point.figure for point in points]), points[0], points[-1]

    def place(point: Point, name: str) -> tuple[float, float]:
        share = (point.time - first.time) / (last.time - first.time) if last.time > first.time else 0.5
        return round(_LEFT + share * (_RIGHT - _LEFT), 1), axis.y(point.figure[name])

    def trace(line: Sequence[Point], name: str) -> str:
        return " ".join("{},{}".format(*place(point, name)) for point in line)

    marks = [_caption(_LEFT, first.label, "start"), _caption(_RIGHT, last.label, "end")]
    for colour, line in enumerate(series):
        marks.append(
            f'<g class="c{colour}"><polygon points="{trace(line, "high")} {trace(line[::-1], "low")}"/>'
        )
        marks.append(f'<polyline points="{trace(line, "value")}"/>')
        if "truth" in line[0].figure:
            marks.append(f'<polyline class="truth" points="{trace(line, "truth")}"/>')
        for point in line if len(line) <= _MOST_DOTS else []:
            x, y = place(point, "value")
            marks.append(f'<circle cx="{x}" cy="{y}" r="2.5">{_tip(point.label, point.figure)}</circle>')
        marks.append("</g>")
    return axis.svg(f"{title} over time", marks)
