"""Cohorts as a table, for the terminal and the page alike."""

from collections import defaultdict
from collections.abc import Iterable, Sequence

from beam_sketches.results import words
from beam_sketches.results.answers import Figure, Result
from beam_sketches.results.tables import TextTable, with_margin


def by_group(results: Iterable[Result]) -> dict[str | None, list[Result]]:
    """Each group's cohorts in order of time, the group with the most events first."""
    cohorts = defaultdict(list)
    for result in results:
        cohorts[result.get("group")].append(result)
    return dict(sorted(cohorts.items(), key=lambda pair: -sum(result["events"] for result in pair[1])))


def cohort_table(cohorts: Sequence[Result], zone: str | None) -> TextTable:
    """A row for each of one group's cohorts: its new items, and how many are in each later window."""
    width = len(cohorts[0]["retained"])
    head = ["First seen" if zone else "First seen (UTC)", "New", *(f"+{later}" for later in range(1, width))]
    rows = []
    for result in cohorts:
        cells = list(map(with_margin, result["retained"]))
        rows.append([words.time_label(result["start"], zone), *cells, *[""] * (width - len(cells))])
    return TextTable(head, rows)


def share_retained(result: Result, figure: Figure) -> float:
    """One of a cohort's figures as a share of its new items. An estimate of that may not exceed 1."""
    new = result["retained"][0]["value"]
    return min(figure["value"] / new, 1) if new else 0
