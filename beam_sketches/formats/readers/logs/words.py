"""Lines whose fields lie between blanks."""

from collections.abc import Iterator, Sequence
from itertools import chain

import pyarrow.compute as pc

from beam_sketches.formats.cells import Cells, Note
from beam_sketches.formats.readers.logs.columns import list_part, list_sizes, log_cells, trimmed_lines
from beam_sketches.formats.readers.text_blocks import Block
from beam_sketches.ingest.layout import Layout, find
from beam_sketches.model.arrays import Rejects, reject


def names_its_columns(lines: Sequence[str], layout: Layout) -> bool:
    """Whether the first line's words are a header with the item in it."""
    words = lines[0].split() if lines else []
    return len(words) > 1 and find(layout.wanted["item"], words) is not None


def read_words(blocks: Iterator[Block], lines: Sequence[str], layout: Layout, note: Note) -> Iterator[Cells]:
    """The lines, which may have more after the last field that is wanted."""
    if not lines:
        return
    if layout.is_numbered:
        note("columns are given by number, so the first line is read as data")
        names = [str(place + 1) for place in range(min(max(map(int, layout.named.values())), 1000))]
    else:
        names, first = lines[0].split(), next(blocks)
        rest = first.data[len(lines[0].encode(errors="surrogateescape")) :]
        blocks = chain([Block(rest, first.line + 1)], blocks)
    chosen = layout.locate(names)
    needed = max((place + 1 for role, place in chosen.items() if role != "value"), default=1)
    for block in blocks:
        (texts, places), rejects = trimmed_lines(block), Rejects()
        words = pc.ascii_split_whitespace(texts, max_splits=max(chosen.values(), default=0) + 1)
        reject(rejects, list_sizes(words) < needed, f"the line has fewer than {needed} words")
        yield log_cells(
            block, places, {role: list_part(words, place) for role, place in chosen.items()}, rejects, names
        )
