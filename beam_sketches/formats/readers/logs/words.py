"""Lines whose fields are words between blanks."""

from collections.abc import Iterator, Sequence
from itertools import chain

import pyarrow.compute as pc

from beam_sketches.formats.cells import Cells, Note
from beam_sketches.formats.readers.logs.columns import element_at, list_sizes, log_cells, trimmed_lines
from beam_sketches.formats.readers.text_blocks import Block
from beam_sketches.ingest.layout import Layout, find
from beam_sketches.model.arrays import Rejects, reject

#: A column with a higher number than this is reported as missing.
_MOST_COLUMNS = 1000


def names_its_columns(lines: Sequence[str], layout: Layout) -> bool:
    """Whether the first line's words are a header with the item in it."""
    words = lines[0].split() if lines else []
    return len(words) > 1 and find(layout.wanted["item"], words) is not None


def read_words(blocks: Iterator[Block], lines: Sequence[str], layout: Layout, note: Note) -> Iterator[Cells]:
    """The rows of a file that begins with `lines`. A line may go on after the last word that is wanted."""
    if not lines:
        return
    if layout.is_numbered:
        note("columns are given by number, so the first line is read as data")
        last_column = min(max(map(int, layout.named.values())), _MOST_COLUMNS)
        names = [str(number) for number in range(1, last_column + 1)]
    else:
        header = lines[0]
        names = header.split()
        below_header = next(blocks).without_first([header])
        blocks = chain([below_header], blocks)
    chosen = layout.locate(names)
    most_words = max(chosen.values(), default=0) + 1
    # A line may end before its value, but not before any other wanted word.
    least_words = max((index + 1 for role, index in chosen.items() if role != "value"), default=1)
    for block in blocks:
        texts, indices = trimmed_lines(block)
        words = pc.ascii_split_whitespace(texts, max_splits=most_words)
        rejects: Rejects = {}
        reject(rejects, list_sizes(words) < least_words, f"the line has fewer than {least_words} words")
        columns = {role: element_at(words, index) for role, index in chosen.items()}
        yield log_cells(block, indices, columns, rejects, names)
