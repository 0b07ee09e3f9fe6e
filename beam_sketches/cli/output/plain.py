"""Results for the terminal."""

import unicodedata
from collections.abc import Iterable, Iterator
from itertools import chain, islice

from beam_sketches.cli.answers import Questions, Result
from beam_sketches.cli.messages import ProgressBar
from beam_sketches.cli.output import tables
from beam_sketches.cli.output.tables import TextTable

#: A longer item sticks out of its column, so that it does not push all the others apart.
_WIDEST = 72
#: No cell has this character, which `printable` spells out.
_GAP = "\0"
_ROWS_AT_ONCE = 1000


def _width(text: str) -> int:
    if text.isascii():
        return len(text)
    return sum(
        (unicodedata.east_asian_width(c) in "WF") + (unicodedata.category(c) not in ("Mn", "Cf"))
        for c in text
    )


def aligned_lines(table: TextTable) -> Iterator[str]:
    """The table in columns. Until their widths are known, each row is held as one string."""
    widths, held, rows = [0] * len(table.head), list[str](), chain([table.head], table.rows)
    while some := list(islice(rows, _ROWS_AT_ONCE)):
        held += (lines := [*map(_GAP.join, some)])
        measure = len if all(map(str.isascii, lines)) else _width
        widths = [*map(max, widths, (max(map(measure, cells)) for cells in zip(*some, strict=True)))]
    widths = [min(width, _WIDEST) for width in widths]
    pattern = "   ".join("%-{}s" if place in table.words else "%{}s" for place in range(len(widths)))
    usual = pattern.format(*widths)
    for line in held:
        cells, own = tuple(line.split(_GAP)), usual
        if not line.isascii():
            spare = (len(cell) - _width(cell) for cell in cells)
            own = pattern.format(*(max(sum(pair), 0) for pair in zip(widths, spare, strict=True)))
        yield (own % cells).rstrip()


def aligned(table: TextTable) -> str:
    """`aligned_lines` as one text."""
    return "\n".join(aligned_lines(table))


def _overview(results: Iterable[Result], confidence: float) -> Iterator[str]:
    table, estimated = tables.overview(results), False
    figures = slice(len(table.words) - 1, max(table.words))

    def watched(row: list[str]) -> list[str]:
        nonlocal estimated
        estimated = estimated or "+/-" in "".join(row[figures])
        ProgressBar.advance()
        return row

    yield from aligned_lines(table._replace(rows=map(watched, table.rows)))
    if estimated:
        yield f"\n+/- is the wider side of the {confidence * 100:g}% interval; the rest is exact."


def _in_full(result: Result, confidence: float) -> str:
    shown = tables.headline_table(result, confidence)
    shown += [table for table, _ in tables.item_tables(result, confidence)]
    paragraphs = ["\n".join(filter(None, [tables.scope_text(result), tables.tally_text(result)]))]
    paragraphs += map(aligned, shown + tables.histogram_table(result, confidence))
    return "\n\n".join(paragraphs + ["There is nothing to draw."] * (result.get("sample") == []))


def _is_detailed(result: Result) -> bool:
    return "sample" in result or any("truth" in figure for _, figure in tables.headlines(result))


def render(results: Iterable[Result], questions: Questions) -> Iterator[str]:
    """Each result in full; or one row for each, if there are several and no lists were asked for."""
    leading = list(islice(results, 2))
    if not leading:
        yield "No events."
    elif len(leading) > 1 and not (questions.want_lists or _is_detailed(leading[0])):
        yield from _overview(results, questions.confidence)
    else:
        for place, result in enumerate(results):
            yield "\n" * bool(place) + _in_full(result, questions.confidence)
            ProgressBar.advance()
    if remarks := tables.remarks(results):
        yield "\n".join(["", *remarks])
