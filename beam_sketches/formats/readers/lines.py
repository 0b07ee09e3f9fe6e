"""Plain text with one item a line, and ways to look at the lines of a block."""

import re
from collections.abc import Callable, Iterator
from functools import cache
from itertools import chain, islice

import numpy as np

from beam_sketches.formats.cells import Cells
from beam_sketches.formats.readers.text_blocks import Block
from beam_sketches.ingest.columns import text_column
from beam_sketches.model.arrays import Rejects


def first_lines(blocks: Iterator[Block], count: int) -> tuple[list[str], Iterator[Block]]:
    """Up to `count` lines from the first that is not blank, and the blocks again from that line on.

    The first of those blocks holds all the lines returned.
    """
    data, line = b"", 1
    for block in blocks:
        data += block.data
        blank = data[: len(data) - len(data.lstrip())]
        cut = max(blank.rfind(b"\n"), blank.rfind(b"\r")) + 1
        line += Block(data[:cut], line).line_count
        data = data[cut:]
        if Block(data, line).line_count >= count or len(data) > 2**20:
            break
    ends = islice(re.finditer(rb"\r\n?|\n", data), count)
    head = data[: max((end.end() for end in ends), default=0)]
    return Block(head, line).lines(), chain([Block(data, line)], blocks)


def line_at(block: Block) -> Callable[[int], str]:
    """Looks up a line by its place in the block, which is split only if one is asked for."""
    lines = cache(block.lines)
    return lambda place: lines()[place].rstrip("\r\n")


def read_lines(blocks: Iterator[Block]) -> Iterator[Cells]:
    """Each line that is not blank, as an item."""
    for block in blocks:
        text, rejects = block.data.decode(errors="surrogateescape"), Rejects()
        lines = text.replace("\r\n", "\n").replace("\r", "\n").split("\n")[:-1]
        filled = np.flatnonzero(np.fromiter(map(bool, map(str.strip, lines)), bool, len(lines)))
        items = lines if len(filled) == len(lines) else [lines[at] for at in filled.tolist()]
        yield Cells(
            {"item": text_column("item", items, rejects)}, filled + block.line, items.__getitem__, rejects
        )
