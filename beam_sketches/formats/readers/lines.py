"""Plain text with one item a line, and ways to look at the lines of a block."""

import re
from collections.abc import Iterator
from functools import cache
from itertools import chain, islice

import numpy as np

from beam_sketches.formats.cells import Cells, RowText
from beam_sketches.formats.readers.text_blocks import Block
from beam_sketches.ingest.columns import text_column
from beam_sketches.model.arrays import Rejects

_LINE_END = re.compile(rb"\r\n?|\n")
#: `first_lines` reads no further block once it has more bytes than this.
_ENOUGH_BYTES = 2**20


def first_lines(blocks: Iterator[Block], count: int) -> tuple[list[str], Iterator[Block]]:
    """Up to `count` lines from the first that is not blank, and the blocks again from that line on.

    The first of those blocks holds all the lines returned.
    """
    head = Block(b"", line=1)
    for block in blocks:
        head = _without_leading_blank_lines(Block(head.data + block.data, head.line))
        if head.line_count >= count or len(head.data) > _ENOUGH_BYTES:
            break
    line_ends = islice(_LINE_END.finditer(head.data), count)
    length = max((line_end.end() for line_end in line_ends), default=0)
    lines = Block(head.data[:length], head.line).lines()
    return lines, chain([head], blocks)


def _without_leading_blank_lines(block: Block) -> Block:
    blank_length = len(block.data) - len(block.data.lstrip())
    blank = block.data[:blank_length]
    cut = max(blank.rfind(b"\n"), blank.rfind(b"\r")) + 1
    dropped = Block(block.data[:cut], block.line)
    return Block(block.data[cut:], block.line + dropped.line_count)


def line_at(block: Block) -> RowText:
    """Makes a function that gives the block's line at an index. The block is split only if it is called."""
    lines = cache(block.lines)
    return lambda index: lines()[index].rstrip("\r\n")


def read_lines(blocks: Iterator[Block]) -> Iterator[Cells]:
    """Each line that is not blank, as an item."""
    for block in blocks:
        text = block.data.decode(errors="surrogateescape")
        lines = text.replace("\r\n", "\n").replace("\r", "\n").split("\n")
        lines.pop()  # the empty text after the last line end
        is_filled = np.fromiter(map(bool, map(str.strip, lines)), bool, len(lines))
        filled = np.flatnonzero(is_filled)
        items = lines if len(filled) == len(lines) else [lines[index] for index in filled.tolist()]
        rejects: Rejects = {}
        columns = {"item": text_column("item", items, rejects)}
        yield Cells(columns, rows=filled + block.line, text=items.__getitem__, rejects=rejects)
