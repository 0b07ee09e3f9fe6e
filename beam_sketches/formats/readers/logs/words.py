"""Lines whose fields are words between blanks."""

from collections.abc import Iterator, Sequence
from itertools import chain

import pyarrow.compute as pc

from beam_sketches.formats.cells import Cells, Note
from beam_sketches.formats.readers.logs.columns import (
    OtherLines,
    element_at,
    list_sizes,
    log_cells,
    trimmed_lines,
)
from beam_sketches.formats.readers.text_blocks import Block
from beam_sketches.ingest.layout import Layout, find
from beam_sketches.model.arrays import Rejects, flags, reject

#: A column with a higher number than this is reported as missing.
_MOST_COLUMNS = 1000


def comment_mark(suffix: str) -> str:
    """What a comment begins with in a file with this suffix. Outside a log, "#python" may be an item."""
    return "#" if suffix == ".log" else "# "


def names_its_columns(lines: Sequence[str], layout: Layout, comment: str) -> bool:
    """Whether the words of the first line, or of the first below the comments, are a header with the item."""
    return bool(lines) and _has_item(lines[_header_index(lines, layout, comment)], layout)


def _has_item(line: str, layout: Layout) -> bool:
    words = line.split()
    return len(words) > 1 and find(layout.wanted["item"], words) is not None


def _header_index(lines: Sequence[str], layout: Layout, comment: str) -> int:
    """That of the first line that is no comment, if it names the item. Else 0, since "#" may be a name."""
    for index, line in enumerate(lines):
        if line.strip() and not line.startswith(comment):
            return index if _has_item(line, layout) else 0
    return 0


def _names_in(header: str, lines_below: Sequence[str]) -> list[str]:
    """The header's words. A first "#" makes it a comment and is no name, if no row has a word for it."""
    names = header.split()
    widest = max((len(line.split()) for line in lines_below if not line.startswith("#")), default=0)
    return names[1:] if names[0] == "#" and widest < len(names) else names


def read_words(
    blocks: Iterator[Block], lines: Sequence[str], layout: Layout, note: Note, comment: str
) -> Iterator[Cells]:
    """The rows of a file that begins with `lines`. A line may go on after the last word that is wanted."""
    if not lines:
        return
    if layout.is_numbered:
        note("columns are given by number, so the first line is read as data")
        last_column = min(max(map(int, layout.named.values())), _MOST_COLUMNS)
        names = [str(number) for number in range(1, last_column + 1)]
    else:
        header_index = _header_index(lines, layout, comment)
        names = _names_in(lines[header_index], lines[header_index + 1 :])
        below_header = next(blocks).without_first(lines[: header_index + 1])
        blocks = chain([below_header], blocks)
    chosen = layout.locate(names)
    most_words = max(chosen.values(), default=0) + 1
    # A line may end before its value, but not before any other wanted word.
    least_words = max((index + 1 for role, index in chosen.items() if role != "value"), default=1)
    comments = OtherLines("comments")
    for block in blocks:
        texts, indices = trimmed_lines(block)
        if b"#" in block.data:
            is_comment = flags(pc.or_(pc.starts_with(texts, comment), pc.equal(texts, "#")))
            texts, indices = comments.without(is_comment, texts, indices, block)
        words = pc.ascii_split_whitespace(texts, max_splits=most_words)
        rejects: Rejects = {}
        reject(rejects, list_sizes(words) < least_words, f"the line has fewer than {least_words} words")
        columns = {role: element_at(words, index) for role, index in chosen.items()}
        yield log_cells(block, indices, columns, rejects, names)
    comments.tell(note)
