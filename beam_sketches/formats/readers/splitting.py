"""Lines cut into their fields by a compiled loop, with no copy until a field is asked for."""

from typing import Any

import numpy as np
import pyarrow as pa

from beam_sketches.formats.cells import Faults, text_between, text_column, validate
from beam_sketches.formats.readers.text_blocks import Block
from beam_sketches.model.compiled import compiled
from beam_sketches.model.hashing import U, frozen

#: Fields lie between runs of blanks; or do so unless in quotes or brackets; or lie between single tabs.
BLANKS, QUOTED, TABS = range(3)
_TAB, _LF, _CR, _SPACE, _QUOTE, _BACKSLASH, _OPEN, _CLOSE = b'\t\n\r "\\[]'


@compiled
def _split(
    data: np.ndarray, start: np.ndarray, end: np.ndarray, how: int, bounds: np.ndarray, counts: np.ndarray
) -> None:
    """The bounds of each range's first fields, and how many it has, as far as one more."""
    for row in range(len(start)):
        at, stop, count = start[row], end[row], 0
        while count <= len(bounds):
            while how != TABS and at < stop and data[U(at)] <= _SPACE:
                at += 1
            if at > stop or (at == stop and (how != TABS or count == 0)):
                break
            first = data[U(at)] if how == QUOTED else 0
            closer = _QUOTE if first == _QUOTE else _CLOSE if first == _OPEN else _TAB if how == TABS else 0
            begin = at = at + ((first == _QUOTE) | (first == _OPEN))
            if closer:
                while at < stop and data[U(at)] != closer:
                    at += 1 + (closer == _QUOTE and data[U(at)] == _BACKSLASH)
            else:
                while at < stop and data[U(at)] > _SPACE:
                    at += 1
            if count < len(bounds):
                bounds[count, 0, row], bounds[count, 1, row] = begin, min(at, stop)
            at, count = at + 1, count + 1
        counts[row] = count


class Split:
    """The first `most` fields of some ranges of bytes. `counts` has how many there are, up to one more."""

    def __init__(self, data: np.ndarray, start: np.ndarray, end: np.ndarray, how: int, most: int) -> None:
        self.data, self.bounds = data, np.zeros((most, 2, len(start)), np.int64)
        self.counts = np.zeros(len(start), np.int64)
        _split(data, frozen(start), frozen(end), how, self.bounds, self.counts)

    def within(self, field: int, most: int) -> "Split":
        """One field's own words."""
        return Split(self.data, self.bounds[field, 0], self.bounds[field, 1], BLANKS, most)

    def column(self, field: int, role: str, faults: Faults) -> Any:
        """A field as text, with null where a range lacks it."""
        start, end = self.bounds[field]
        column = text_between(self.data, start, end, self.counts > field)
        try:
            validate(column)
        except pa.ArrowInvalid:
            cells = column.view(pa.binary()).to_pylist()
            return text_column(
                role, [cell and cell.decode(errors="surrogateescape") for cell in cells], faults
            )
        return column


def split_lines(block: Block, how: int, most: int, comment: bytes = b"") -> tuple[Split, np.ndarray]:
    """The fields of the lines that are neither blank nor comments, and those lines' places in the block."""
    data = np.frombuffer(block.data, np.uint8)
    end = np.flatnonzero(block.line_ends())
    start = np.append(0, end[:-1] + 1)[: len(end)]
    end -= (end > start) & (data[end - 1] == _CR)
    places = np.flatnonzero((end > start) & (data[start] != (comment[0] if comment else _LF)))
    split = Split(data, start[places], end[places], how, most)
    if split.counts.all():
        return split, places
    places = places[split.counts > 0]
    return Split(data, start[places], end[places], how, most), places
