"""Results as the lines of standard output."""

import unicodedata
from collections.abc import Iterator, Sequence
from itertools import chain, islice

from beam_sketches.jobs.observer import Observer
from beam_sketches.results import cohorts, tables, words
from beam_sketches.results.answers import Result
from beam_sketches.results.findings import Findings, cached_time_text
from beam_sketches.results.tables import TextTable
from beam_sketches.results.text_files import json_line

#: A longer item sticks out of its column, so that it does not push all the others apart.
_WIDEST_COLUMN = 72
_BETWEEN_COLUMNS = "   "
#: Joins the cells of a row while it is held. No cell has this character, which `printable` spells out.
_SEPARATOR = "\0"
_ROWS_AT_ONCE = 1000


def as_json(findings: Findings, observer: Observer) -> Iterator[str]:
    """One object for each result."""
    for result in findings:
        for bound in ("start", "end"):
            if bound in result:
                result[bound] = cached_time_text(result[bound], findings.zone)
        observer.advance()
        yield json_line(result)


def as_tables(findings: Findings, observer: Observer) -> Iterator[str]:
    """Each result in full; or one row for each, if there are several and no details were asked for."""
    if not findings:
        yield "No events."
    elif "retained" in next(iter(findings)):
        yield from _cohorts(findings)
    elif len(findings) > 1 and not _needs_details(findings):
        yield from _overview(findings, observer)
    else:
        for number, result in enumerate(findings):
            if number > 0:
                yield ""
            yield _in_full(result, findings.questions.confidence, findings.zone)
            observer.advance()
    if footnotes := words.footnotes(findings):
        yield ""
        yield from footnotes


def _cohorts(findings: Findings) -> Iterator[str]:
    has_estimates = False
    for number, (group, results) in enumerate(cohorts.by_group(findings).items()):
        if number > 0:
            yield ""
        if group is not None:
            yield f"Group {words.item_label(group)}"
        yield from aligned_lines(cohorts.cohort_table(results, findings.zone))
        figures = (figure for result in results for figure in result["retained"])
        has_estimates = has_estimates or not all(figure["exact"] for figure in figures)
    if has_estimates:
        yield _margin_footnote(findings)


def _margin_footnote(findings: Findings) -> str:
    confidence = words.percent(findings.questions.confidence)
    return f"\n+/- is the wider side of the {confidence} interval; the rest is exact."


def _needs_details(findings: Findings) -> bool:
    first = next(iter(findings))
    return findings.questions.want_lists or "sample" in first or words.has_truth(first)


def _overview(findings: Findings, observer: Observer) -> Iterator[str]:
    def reporting_progress(row: list[str]) -> list[str]:
        observer.advance()
        return row

    overview = tables.Overview(findings)
    table = overview.table()
    yield from aligned_lines(table._replace(rows=map(reporting_progress, table.rows)))
    if overview.has_estimates:
        yield _margin_footnote(findings)


def _in_full(result: Result, confidence: float, zone: str | None) -> str:
    """One result as a heading and its tables, with a blank line between them."""
    heading = words.tally_text(result)
    if scope := words.scope_text(result, zone):
        heading = f"{scope}\n{heading}"
    paragraphs = [heading]
    if headlines := tables.headline_table(result, confidence):
        paragraphs.append(aligned(headlines))
    paragraphs += [aligned(table) for table, _ in tables.item_tables(result, confidence)]
    if histogram := tables.histogram_table(result, confidence):
        paragraphs.append(aligned(histogram))
    if result.get("sample") == []:
        paragraphs.append("There is nothing to draw.")
    return "\n\n".join(paragraphs)


def aligned(table: TextTable) -> str:
    """`aligned_lines` as one text."""
    return "\n".join(aligned_lines(table))


def aligned_lines(table: TextTable) -> Iterator[str]:
    """The table in columns."""
    held_rows, widths = _measured(table)
    usual_pattern = _pattern(table, widths)
    for held in held_rows:
        cells = tuple(held.split(_SEPARATOR))
        pattern = usual_pattern
        if not held.isascii():
            # Python pads to a number of characters, which here is not the width on the screen.
            lengths = [width + len(cell) - _width(cell) for width, cell in zip(widths, cells, strict=True)]
            pattern = _pattern(table, [max(length, 0) for length in lengths])
        yield (pattern % cells).rstrip()


def _measured(table: TextTable) -> tuple[list[str], list[int]]:
    """The head and the rows, each as one string to save memory, and the width of each column."""
    held_rows: list[str] = []
    widths = [0] * len(table.head)
    rows = chain([table.head], table.rows)
    while chunk := list(islice(rows, _ROWS_AT_ONCE)):
        joined = [_SEPARATOR.join(row) for row in chunk]
        held_rows += joined
        measure = len if all(map(str.isascii, joined)) else _width
        for column, cells in enumerate(zip(*chunk, strict=True)):
            widths[column] = max(widths[column], *map(measure, cells))
    return held_rows, [min(width, _WIDEST_COLUMN) for width in widths]


def _pattern(table: TextTable, lengths: Sequence[int]) -> str:
    """A format for the % operator that pads each cell of a row to its length."""
    return _BETWEEN_COLUMNS.join(
        f"%-{length}s" if column in table.left_aligned else f"%{length}s"
        for column, length in enumerate(lengths)
    )


def _width(text: str) -> int:
    """How many columns of a terminal the text takes."""
    if text.isascii():
        return len(text)
    width = 0
    for letter in text:
        if unicodedata.category(letter) not in ("Mn", "Cf"):  # accents and joiners take none
            width += 1
        if unicodedata.east_asian_width(letter) in ("W", "F"):  # wide letters take two
            width += 1
    return width
