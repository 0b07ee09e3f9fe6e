"""--html: one page that needs no other file, no script and no network."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from datetime import datetime
from html import escape
from importlib.resources import files

from beam_sketches.cli.answers import Result
from beam_sketches.cli.output import charts, tables
from beam_sketches.cli.output.tables import TextTable
from beam_sketches.model.quantities import MICROS, to_micros

#: So many groups, the largest, are shown in full. The table at the end has all.
_MOST_GROUPS = 24


def _table(table: TextTable, shares: Sequence[float] = ()) -> str:
    """With `shares`, each row's first cell has a bar of that part of its width."""

    def row(cells: list[str], tag: str, share: float | None = None) -> str:
        marks = [' class="words"' * (place in table.words) for place in range(len(cells))]
        marks[0] += "" if share is None else f' style="--share:{share:.1%}"'
        return "".join(
            f"<{tag}{mark}>{escape(cell)}</{tag}>" for mark, cell in zip(marks, cells, strict=True)
        )

    body = "".join(
        f"<tr>{row(cells, 'td', shares[n] if shares else None)}</tr>\n" for n, cells in enumerate(table.rows)
    )
    return f"<table><thead><tr>{row(table.head, 'th')}</tr></thead>\n<tbody>{body}</tbody></table>"


def _card(content: str, title: str = "") -> str:
    return f'<div class="card">{f"<h3>{escape(title)}</h3>" * bool(title)}{content}</div>\n'


def _headline(label: str, figure: Result, confidence: float) -> str:
    lines = ["exact" if figure["exact"] else f"{confidence * 100:g}%: {tables.interval(figure)}"]
    lines += [f"exact count: {tables.number(figure['truth'])}"] if "truth" in figure else []
    return _card(f'<p class="figure">{tables.estimate(figure)}</p><p>{"<br>".join(lines)}</p>', label)


def _section(result: Result, confidence: float) -> Iterator[str]:
    if scope := tables.scope_text(result):
        yield f"<h2>{escape(scope)}</h2>"
    yield f'<p>{tables.tally_text(result)}</p>\n<div class="headlines">'
    yield from (_headline(label, figure, confidence) for label, figure in tables.headlines(result))
    yield '</div>\n<div class="panels">'
    for table, figures in tables.item_tables(result, confidence):
        largest = max(float(figure["value"]) for figure in figures) or 1
        yield _card(_table(table, [max(float(figure["value"]), 0) / largest for figure in figures]))
    for table in tables.histogram_table(result, confidence):
        numbers = f"<details><summary>As a table</summary>{_table(table)}</details>"
        yield _card(
            charts.histogram(tables.bands(result)) + numbers,
            "Items by count, in doublings: 1, 2-3, 4-7, ...",
        )
    yield "</div>\n"


def _plots(groups: Sequence[Sequence[Result]]) -> Iterator[str]:
    shown, bound = groups[: charts.COLOURS], "start" if "start" in groups[0][0] else "end"
    yield "<h2>Over time</h2><p>Bands are intervals. " + "Times are in UTC." * tables.in_utc(shown[0][0])
    if any("truth" in figure for _, figure in tables.headlines(shown[0][0])):
        yield " Dashed lines are the exact answers."
    if len(groups) > len(shown):
        yield f" These are the {len(shown)} groups with the most events."
    for colour, results in enumerate(shown):
        if "group" in results[0]:
            yield f' <span class="key c{colour}">{escape(tables.item_label(results[0]["group"]))}</span>'
    yield '</p>\n<div class="panels">'
    for place, (label, _) in enumerate(tables.headlines(shown[0][0])):
        series = [[_point(result[bound], tables.headlines(result)[place][1]) for result in g] for g in shown]
        yield _card(charts.over_time(label, series), label)
    yield "</div>\n"


def _point(time: str, figure: Result) -> charts.Point:
    seconds = to_micros(datetime.fromisoformat(time.removesuffix("Z"))) / MICROS
    return charts.Point(seconds, tables.moment_text(time), figure)


def _body(results: Sequence[Result], confidence: float) -> Iterator[str]:
    yield from (f'<p class="remark">{escape(remark)}</p>' for remark in tables.remarks(results))
    by_group = defaultdict(list)
    for result in results:
        by_group[result.get("group"), result.get("file") if "end" not in result else None].append(result)
    groups = sorted(by_group.values(), key=lambda group: -sum(result["events"] for result in group))
    if not groups:
        yield "<p>No events.</p>"
        return
    sections = [part for group in groups[:_MOST_GROUPS] for part in _section(group[-1], confidence)]
    plots = list(_plots(groups)) if "end" in results[0] else []
    yield from sections + plots if len(groups) == 1 else plots + sections
    if len(results) > 1:
        opened = " open" * (len(groups) > _MOST_GROUPS or not plots)
        table = _card(_table(tables.overview(results)))
        yield f"<details{opened}><summary>All {len(results):,} results</summary>{table}</details>"


def render(results: Sequence[Result], title: str, confidence: float) -> str:
    """The page. It has the latest result of each group in full, and plots of all."""
    style = files(__package__).joinpath("page.css").read_text(encoding="utf-8")
    title = escape(tables.item_label(title))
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
{"".join(_body(results, confidence))}
</main>
</body>
</html>
"""
