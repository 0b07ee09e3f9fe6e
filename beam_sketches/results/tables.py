"""Results as tables of text, for the terminal and the page alike."""

import math
from collections.abc import Collection, Iterable, Sequence
from typing import NamedTuple

from beam_sketches.results import words
from beam_sketches.results.answers import TOTALS, Figure, Result
from beam_sketches.results.findings import Findings

_LIST_TITLES = {
    "top": "Top items",
    "heavy": "Heavy items",
    "counts": "Items asked for",
    "sample": "Drawn items",
}
#: A figure so near the truth differs from it only by rounding.
_ROUNDING = 1e-12


class TextTable(NamedTuple):
    """Cells of plain text. The columns numbered in `left_aligned` hold words, and the others numbers."""

    head: list[str]
    rows: Iterable[list[str]]
    left_aligned: Collection[int] = (0,)


def headline_table(result: Result, confidence: float) -> TextTable | None:
    """The table of the result's totals and moments, if it has any."""
    figures = words.headlines(result)
    return _table("", "Estimate", figures, confidence) if figures else None


def histogram_table(result: Result, confidence: float) -> TextTable | None:
    """The table of the result's histogram, if it has one."""
    figures = words.bands(result)
    return _table("Count", "Items", figures, confidence) if figures else None


def item_tables(result: Result, confidence: float) -> list[tuple[TextTable, list[Figure]]]:
    """A table for each list of items that is not empty, with its figures."""
    tables = []
    for name, title in _LIST_TITLES.items():
        if figures := result.get(name):
            labelled = [(words.item_label(figure["item"]), figure) for figure in figures]
            tables.append((_table(title, "Count", labelled, confidence), figures))
    return tables


def _table(title: str, measure: str, labelled: Sequence[tuple[str, Figure]], confidence: float) -> TextTable:
    _, first = labelled[0]
    head = [title, measure, f"{words.percent(confidence)} interval"]
    if "truth" in first:
        head += ["Exact", "Error"]
    if "probability" in first:
        head.append("Probability")
    return TextTable(head, [_row(label, figure) for label, figure in labelled])


def _row(label: str, figure: Figure) -> list[str]:
    cells = [label, words.estimate(figure), words.interval(figure)]
    if "truth" in figure:
        cells += [words.number(figure["truth"]), _error(figure)]
    if "probability" in figure:
        cells.append(f"{figure['probability']:.3g}")
    return cells


def _error(figure: Figure) -> str:
    """How far the figure is from the truth: as a share of that, unless that is 0."""
    truth = figure["truth"]
    if math.isclose(figure["value"], truth, rel_tol=_ROUNDING, abs_tol=_ROUNDING):
        return "0"
    miss = float(figure["value"]) - float(truth)
    if truth:
        return f"{miss / float(truth):+.2%}"
    return f"+{words.number(miss, exact=False)}"


class Overview:
    """A table with one row for each of at least one result. Its rows are made as they are read."""

    def __init__(self, findings: Findings) -> None:
        self._findings = findings
        self._first = next(iter(findings))
        self._zone = findings.zone
        #: The bound that labels a row, if the results have times.
        self._bound = next((name for name in ("start", "end") if name in self._first), None)
        self._names = [name for name in ("group", "file") if name in self._first]
        self._totals = [name for name in TOTALS if name in self._first]
        self._has_top = any(result.get("top") for result in findings)
        self._dates_suffice = self._are_all_at_midnight()
        #: Whether any row that has been read has a total or a moment that is not exact.
        self.has_estimates = False

    def _are_all_at_midnight(self) -> bool:
        if self._bound is None or self._zone is not None:
            return False
        times: set[int] = set()
        for batch in self._findings.results.batches():
            times.update(batch[self._bound].unique().to_pylist())
        return all(words.date_and_time(time, None).endswith(words.MIDNIGHT) for time in times)

    def table(self) -> TextTable:
        """The columns are the scope, the counts of events, the headlines, and the top item."""
        head = []
        if self._bound:
            title = "From" if self._bound == "start" else "Before"
            head.append(title if self._zone else f"{title} (UTC)")
        head += [name.title() for name in self._names]
        left_aligned = set(range(len(head)))
        head += ["Events", "Forgets"]
        head += [label for label, _ in words.headlines(self._first)]
        if self._has_top:
            left_aligned.add(len(head))
            head.append("Top item")
        return TextTable(head, map(self._row, self._findings), left_aligned)

    def _row(self, result: Result) -> list[str]:
        """A result's cells, in the order of the head that `table` gives."""
        row = []
        if self._bound:
            show = words.time_label if self._dates_suffice else words.date_and_time
            row.append(show(result[self._bound], self._zone))
        for name in self._names:
            row.append(words.item_label(result[name]))
        row.append(f"{result['events']:,}")
        row.append(f"{result['forgets']:,}")
        figures = [result[name] for name in self._totals]
        if "moments" in result:
            figures += result["moments"].values()
        for figure in figures:
            row.append(with_margin(figure))
            if not figure["exact"]:
                self.has_estimates = True
        if self._has_top:
            top = result.get("top")
            row.append(f"{words.item_label(top[0]['item'])} ({with_margin(top[0])})" if top else "")
        return row


def with_margin(figure: Figure) -> str:
    """The value, and the wider side of its interval if it has one."""
    if figure["exact"]:
        return words.number(figure["value"])
    margin = max(figure["high"] - figure["value"], figure["value"] - figure["low"])
    return f"{words.estimate(figure)} +/-{words.number(margin, exact=False)}"
