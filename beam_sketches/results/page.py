"""--html: one page that needs no other file, no script and no network."""

import os
from collections import defaultdict
from collections.abc import Iterator, Sequence
from html import escape
from importlib.resources import files
from itertools import islice

from beam_sketches.model.quantities import MICROS
from beam_sketches.results import charts, cohorts, tables, words
from beam_sketches.results.answers import Figure, Result
from beam_sketches.results.findings import Findings
from beam_sketches.results.tables import TextTable

#: So many groups, the largest, are shown in full. The table at the end has all.
_MOST_GROUPS = 24
_MOST_NAMES_IN_TITLE = 3


def render(findings: Findings) -> str:
    """The page. It has the latest result of each group in full, and plots of all."""
    style = files(__package__).joinpath("page.css").read_text(encoding="utf-8")
    title = escape(words.item_label(_title(findings.names)))
    return f"""<!doctype html>
<html lang="en">
<head>
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; style-src 'unsafe-inline'">
<title>{title} - beam-sketches</title>
<style>
{style}</style>
</head>
<body>
<main>
<h1>{title}</h1>
{"".join(_body(findings.with_histograms()))}
</main>
</body>
</html>
"""


def _title(paths: Sequence[str]) -> str:
    title = ", ".join(map(os.path.basename, paths[:_MOST_NAMES_IN_TITLE]))
    if len(paths) > _MOST_NAMES_IN_TITLE:
        title += f" and {len(paths) - _MOST_NAMES_IN_TITLE:,} more"
    return title or "Report"


def _body(findings: Findings) -> Iterator[str]:
    """The page's content. With one group its details come first, and with several the plots do."""
    for footnote in words.footnotes(findings):
        yield f'<p class="remark">{escape(footnote)}</p>'
    groups = _by_group(findings)
    if not groups:
        yield "<p>No events.</p>"
        return
    if "retained" in groups[0][0]:
        yield from _heat_maps(findings)
        return
    sections: list[str] = []
    for results in groups[:_MOST_GROUPS]:
        sections += _section(results[-1], findings.questions.confidence, findings.zone)
    has_times = "end" in groups[0][0]
    plots = list(_plots(groups, findings.zone)) if has_times else []
    yield from sections + plots if len(groups) == 1 else plots + sections
    if len(findings) > 1:
        opening = "<details open>" if len(groups) > _MOST_GROUPS or not plots else "<details>"
        overview = _card(_table(tables.Overview(findings).table()))
        yield f"{opening}<summary>All {len(findings):,} results</summary>{overview}</details>"


def _heat_maps(findings: Findings) -> Iterator[str]:
    """The cohorts of the largest groups."""
    groups = cohorts.by_group(findings)
    yield "<p>Each row is the items first seen in one window, and the share of them in each later one."
    if len(groups) > _MOST_GROUPS:
        yield f" These are the {_MOST_GROUPS} of {len(groups):,} groups with the most events."
    yield "</p>"
    for group, results in islice(groups.items(), _MOST_GROUPS):
        yield f"<h2>{'Cohorts' if group is None else escape(words.scope_text({'group': group}, None))}</h2>"
        table = cohorts.cohort_table(results, findings.zone)
        rows = map(_heat_row, results, table.rows)
        head = _row(table, table.head, "th")
        yield _card(f'<table class="heat"><thead>{head}</thead>\n<tbody>{"".join(rows)}</tbody></table>')


def _heat_row(result: Result, cells: list[str]) -> str:
    """The colours follow the square root of the shares, since most are small."""
    label, new, *_ = cells
    parts = [f'<td class="words">{escape(label)}</td><td>{new}</td>']
    for figure in result["retained"][1:]:
        share = cohorts.share_retained(result, figure)
        title = f"{words.estimate(figure)} ({words.interval(figure)})"
        sign = "" if figure["exact"] else "~"
        parts.append(f'<td style="--heat:{share**0.5:.2f}" title="{title}">{sign}{share:.0%}</td>')
    return f"<tr>{''.join(parts)}</tr>\n"


def _by_group(findings: Findings) -> list[list[Result]]:
    """Each group's results in order of time, the group with the most events first.

    Results with no times cannot follow each other, so there each file has groups of its own.
    """
    by_group = defaultdict(list)
    for result in findings:
        file = None if "end" in result else result.get("file")
        by_group[result.get("group"), file].append(result)
    return sorted(by_group.values(), key=lambda results: -sum(result["events"] for result in results))


def _section(result: Result, confidence: float, zone: str | None) -> Iterator[str]:
    """One result in full."""
    if scope := words.scope_text(result, zone):
        yield f"<h2>{escape(scope)}</h2>"
    yield f'<p>{words.tally_text(result)}</p>\n<div class="headlines">'
    for label, figure in words.headlines(result):
        yield _headline(label, figure, confidence)
    yield '</div>\n<div class="panels">'
    for table, figures in tables.item_tables(result, confidence):
        counts = [float(figure["value"]) for figure in figures]
        largest = max(counts) or 1
        yield _card(_table(table, [max(count, 0) / largest for count in counts]))
    if histogram := tables.histogram_table(result, confidence):
        chart = charts.histogram(words.bands(result))
        numbers = f"<details><summary>As a table</summary>{_table(histogram)}</details>"
        yield _card(chart + numbers, "Items by count, in doublings: 1, 2-3, 4-7, ...")
    yield "</div>\n"


def _headline(label: str, figure: Figure, confidence: float) -> str:
    details = "exact" if figure["exact"] else f"{words.percent(confidence)}: {words.interval(figure)}"
    if "truth" in figure:
        details += f"<br>exact count: {words.number(figure['truth'])}"
    return _card(f'<p class="figure">{words.estimate(figure)}</p><p>{details}</p>', label)


def _plots(groups: Sequence[Sequence[Result]], zone: str | None) -> Iterator[str]:
    """A plot over time for each headline, with a line for each of the largest groups."""
    shown = groups[: charts.COLOURS]
    first = shown[0][0]
    yield "<h2>Over time</h2><p>Bands are intervals. "
    if zone is None:
        yield "Times are in UTC."
    if words.has_truth(first):
        yield " Dashed lines are the exact answers."
    if len(groups) > len(shown):
        yield f" These are the {len(shown)} groups with the most events."
    if "group" in first:
        for colour, results in enumerate(shown):
            yield f' <span class="key c{colour}">{escape(words.item_label(results[0]["group"]))}</span>'
    yield '</p>\n<div class="panels">'
    for place, (label, _) in enumerate(words.headlines(first)):
        lines = [[_point(result, place, zone) for result in results] for results in shown]
        yield _card(charts.over_time(label, lines), label)
    yield "</div>\n"


def _point(result: Result, headline: int, zone: str | None) -> charts.Point:
    """One of the result's headlines, at the start of its window or else at its end."""
    time = result["start" if "start" in result else "end"]
    _, figure = words.headlines(result)[headline]
    return charts.Point(time / MICROS, words.time_label(time, zone), figure)


def _card(content: str, title: str = "") -> str:
    heading = f"<h3>{escape(title)}</h3>" if title else ""
    return f'<div class="card">{heading}{content}</div>\n'


def _table(table: TextTable, shares: Sequence[float] = ()) -> str:
    """With `shares`, each row's first cell has a bar of that part of its width."""
    head = _row(table, table.head, "th")
    body = "".join(
        _row(table, cells, "td", shares[number] if shares else None) + "\n"
        for number, cells in enumerate(table.rows)
    )
    return f"<table><thead>{head}</thead>\n<tbody>{body}</tbody></table>"


def _row(table: TextTable, cells: list[str], tag: str, share: float | None = None) -> str:
    parts = []
    for column, cell in enumerate(cells):
        attributes = ' class="words"' if column in table.left_aligned else ""
        if column == 0 and share is not None:
            attributes += f' style="--share:{share:.1%}"'
        parts.append(f"<{tag}{attributes}>{escape(cell)}</{tag}>")
    return f"<tr>{''.join(parts)}</tr>"
