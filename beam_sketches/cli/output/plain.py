"""Results for the terminal."""

import unicodedata
from collections.abc import Iterator, Sequence

from beam_sketches.cli.answers import Questions, Result
from beam_sketches.cli.output import tables
from beam_sketches.cli.output.tables import Table

#: A longer item sticks out of its column, so that it does not push all the others apart.
_WIDEST = 72


def _width(text: str) -> int:
    if text.isascii():
        return len(text)
    return sum(
        (unicodedata.east_asian_width(c) in "WF") + (unicodedata.category(c) not in ("Mn", "Cf"))
        for c in text
    )


def aligned(table: Table) -> str:
    """The table in columns."""
    columns = []
    for place, cells in enumerate(zip(table.head, *table.rows, strict=True)):
        widths = list(map(_width, cells))
        width, pad = min(max(widths), _WIDEST), str.ljust if place in table.words else str.rjust
        columns.append([pad(cell, width + len(cell) - own) for cell, own in zip(cells, widths, strict=True)])
    return "\n".join("   ".join(line).rstrip() for line in zip(*columns, strict=True))


def _paragraphs(results: Sequence[Result], questions: Questions) -> Iterator[str]:
    if not results:
        yield "No events."
    elif len(results) > 1 and not (questions.want_lists or _is_detailed(results[0])):
        yield aligned(tables.overview(results))
        if not all(figure["exact"] for result in results for _, figure in tables.headlines(result)):
            yield f"+/- is the wider side of the {questions.confidence * 100:g}% interval; the rest is exact."
    else:
        for result in results:
            yield "\n".join(filter(None, [tables.scope_text(result), tables.tally_text(result)]))
            shown = tables.headline_table(result, questions.confidence)
            shown += [table for table, _ in tables.item_tables(result, questions.confidence)]
            yield from map(aligned, shown + tables.histogram_table(result, questions.confidence))
            if result.get("sample") == []:
                yield "There is nothing to draw."
    if remarks := tables.remarks(results):
        yield "\n".join(remarks)


def _is_detailed(result: Result) -> bool:
    return "sample" in result or any("truth" in figure for _, figure in tables.headlines(result))


def render(results: Sequence[Result], questions: Questions) -> str:
    """Each result in full; or one row for each, if there are several and no lists were asked for."""
    return "\n\n".join(_paragraphs(results, questions))
