"""Results as words and tables, which the terminal and the page both show."""

import math
from collections.abc import Iterable, Sequence
from decimal import Decimal
from functools import lru_cache
from typing import NamedTuple

from beam_sketches.cli.answers import Result
from beam_sketches.cli.messages import printable

_HEADLINES = {"distinct": "Distinct items", "total": "Total count", "entropy": "Entropy (bits)"}
_LISTS = {"top": "Top items", "heavy": "Heavy items", "counts": "Items asked for", "sample": "Drawn items"}
_KINDS = {
    "insertions": "insertion",
    "forgets": "forget",
    "contractions": "contraction",
    "deletions": "time deletion",
}


class TextTable(NamedTuple):
    """Cells of plain text. The columns numbered in `words` align left, and the others right."""

    head: list[str]
    rows: Iterable[list[str]]
    words: frozenset[int] = frozenset({0})


def plural(count: int, noun: str) -> str:
    """Such as "1 forget" and "7,778 forgets"."""
    return f"{count:,} {noun}{'s' * (count != 1)}"


def number(value: float | Decimal, exact: bool = True) -> str:
    """An estimate keeps fewer decimals than an exact answer, and an exact amount keeps all."""
    return f"{value:,f}" if isinstance(value, Decimal) else _rounded(value, exact)


@lru_cache(maxsize=4096, typed=True)
def _rounded(value: float, exact: bool) -> str:
    if type(value) is int and abs(value) < 10**21:
        return f"{value:,}"
    if abs(value) >= 1e21 or (abs(value) >= 1e15 and not isinstance(value, int)):
        return f"{value:.6e}" if abs(value) < 1e308 else str(value)
    if isinstance(value, int) or value == int(value) or (abs(value) >= 100 and not exact):
        return f"{round(value):,}"
    return f"{value:,.{6 if exact and abs(value) < 1000 else 2}f}"


def interval(figure: Result) -> str:
    """The figure's interval, or that it needs none."""
    return (
        "exact" if figure["exact"] else f"{number(figure['low'], False)} to {number(figure['high'], False)}"
    )


def estimate(figure: Result) -> str:
    """The figure's value."""
    return number(figure["value"], figure["exact"])


def _cells(figure: Result) -> list[str]:
    cells = [estimate(figure), interval(figure)]
    if "truth" in figure:
        truth = figure["truth"]
        miss = float(figure["value"]) - float(truth)
        same = math.isclose(figure["value"], truth, rel_tol=1e-12, abs_tol=1e-12)
        cells += [
            number(truth),
            "0" if same else f"{miss / float(truth):+.2%}" if truth else f"+{number(miss, False)}",
        ]
    if "probability" in figure:
        cells.append(f"{figure['probability']:.3g}")
    return cells


def _table(title: str, unit: str, figures: Sequence[tuple[str, Result]], confidence: float) -> TextTable:
    first = figures[0][1]
    head = [title, unit, f"{confidence * 100:g}% interval"]
    head += ["Exact", "Error"] * ("truth" in first) + ["Probability"] * ("probability" in first)
    return TextTable(head, [[label, *_cells(figure)] for label, figure in figures])


def item_label(item: str) -> str:
    """An item or a group, safe to show, and in quotes if its ends would not be seen."""
    return printable(item) if item and item == item.strip() else f'"{printable(item)}"'


def headlines(result: Result) -> list[tuple[str, Result]]:
    """The figures that describe the whole stream, with their names."""
    figures = [(label, result[name]) for name, label in _HEADLINES.items() if name in result]
    return figures + [(f"Moment F{p}", figure) for p, figure in result.get("moments", {}).items()]


def bands(result: Result) -> list[tuple[str, Result]]:
    """The histogram's figures, each named by its range of counts."""
    return [
        (f"{band['least']:,}" + f"-{band['most']:,}" * (band["most"] > band["least"]), band)
        for band in result.get("histogram", [])
    ]


def headline_table(result: Result, confidence: float) -> list[TextTable]:
    """The table of `headlines`, if there are any."""
    return [_table("", "Estimate", figures, confidence)] if (figures := headlines(result)) else []


def histogram_table(result: Result, confidence: float) -> list[TextTable]:
    """The table of `bands`, if there are any."""
    return [_table("Count", "Items", figures, confidence)] if (figures := bands(result)) else []


def item_tables(result: Result, confidence: float) -> list[tuple[TextTable, list[Result]]]:
    """A table for each list of items that is not empty, with its figures."""
    return [
        (
            _table(title, "Count", [(item_label(figure["item"]), figure) for figure in figures], confidence),
            figures,
        )
        for name, title in _LISTS.items()
        if (figures := result.get(name))
    ]


def moment_text(time: str) -> str:
    """An ISO time for people. One in UTC loses its Z, and its time of day if that is midnight."""
    return time.removesuffix("Z").removesuffix("T00:00:00").replace("T", " ")


def in_utc(result: Result) -> bool:
    """Whether the result's times have no offsets of their own."""
    return result.get("end", "Z").endswith("Z")


def scope_text(result: Result) -> str:
    """Which events the result covers; empty if all."""
    parts = [f"{name.title()} {item_label(result[name])}" for name in ("file", "group") if name in result]
    zone = " UTC" * in_utc(result)
    if "start" in result:
        parts.append(f"{moment_text(result['start'])} to {moment_text(result['end'])}{zone}")
    elif "end" in result:
        parts.append(f"{'before' if parts else 'Before'} {moment_text(result['end'])}{zone}")
    return ", ".join(parts)


def tally_text(result: Result) -> str:
    """How many events there were of each kind."""
    kinds = [
        plural(result[name], noun) for name, noun in _KINDS.items() if result[name] or name != "deletions"
    ]
    return f"{plural(result['events'], 'event')}: {', '.join(kinds)}"


def remarks(results: Iterable[Result]) -> list[str]:
    """What the run as a whole left out or applied out of order."""
    lines, first = [], next(iter(results), {})
    if "late" in first:
        late = sum(
            {(result.get("group"), result.get("start")): result["late"] for result in results}.values()
        )
        lines.append(
            f"{plural(late, 'late event')} (older than the saved sketch's last, and applied after it)"
        )
    if "skipped" in first:
        lines.append(f"{plural(first['skipped'], 'row')} with no item left out")
    if "bad_rows" in first:
        lines.append(f"{plural(first['bad_rows'], 'bad row')} left out")
    return lines


def _brief(figure: Result) -> str:
    if figure["exact"]:
        return number(figure["value"])
    reach = max(figure["high"] - figure["value"], figure["value"] - figure["low"])
    return f"{estimate(figure)} +/-{number(reach, False)}"


def overview(results: Iterable[Result]) -> TextTable:
    """One row for each result, made as it is read. The results are gone over more than once."""
    first = next(iter(results))
    zone = " (UTC)" * in_utc(first)
    time = ("start", f"From{zone}") if "start" in first else ("end", f"Before{zone}")
    keys = [(name, title) for name, title in (time, ("group", "Group"), ("file", "File")) if name in first]
    midnights = time[0] in first and all(result[time[0]].endswith("T00:00:00Z") for result in results)
    head = [title for _, title in keys] + ["Events", "Forgets"] + [label for label, _ in headlines(first)]
    with_top = any(result.get("top") for result in results)
    sums = [name for name in _HEADLINES if name in first]

    def row_of(result: Result) -> list[str]:
        row = [
            item_label(result[name])
            if name != time[0]
            else result[name][: -10 if midnights else None].removesuffix("Z").replace("T", " ")
            for name, _ in keys
        ]
        row += f"{result['events']:,}", f"{result['forgets']:,}"
        row += [_brief(result[name]) for name in sums]
        if "moments" in result:
            row += [_brief(figure) for figure in result["moments"].values()]
        if with_top:
            top = result.get("top")
            row.append(f"{item_label(top[0]['item'])} ({_brief(top[0])})" if top else "")
        return row

    return TextTable(
        head + ["Top item"] * with_top, map(row_of, results), frozenset({*range(len(keys)), len(head)})
    )
