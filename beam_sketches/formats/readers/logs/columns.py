"""What the readers of logs share: from lines to columns, by Arrow's functions."""

from collections.abc import Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from beam_sketches.formats.cells import MAX_LINE, Cells, validate
from beam_sketches.formats.readers.lines import line_at
from beam_sketches.formats.readers.text_blocks import Block
from beam_sketches.ingest.columns import text_column
from beam_sketches.model.arrays import Rejects, flags, numbers_of

_QUOTED = r'"(?:[^"\\\r\n]|\\.)*'
#: A word, or text in quotes; and the last field of a line, which may be cut short.
FIELD, LAST_FIELD = _QUOTED + r'"|[^"\s]\S*', _QUOTED + r'"?|\S+'


def trimmed_lines(
    block: Block, blanks: str = " \t\r\n\f\v", comment: str = ""
) -> tuple[pa.Array, np.ndarray]:
    """The lines that are not blank or comments, trimmed and not yet validated; and their places."""
    offsets = np.append(0, np.flatnonzero(block.line_ends()) + 1).astype(np.int32)
    lines = pa.Array.from_buffers(
        pa.string(), len(offsets) - 1, [None, *map(pa.py_buffer, (offsets, block.data))]
    )
    lines = pc.ascii_trim(lines, blanks)
    kept = numbers_of(pc.binary_length(lines)) > 0
    if comment:
        kept &= ~flags(pc.starts_with(lines, comment))
    return lines if kept.all() else lines.filter(kept), np.flatnonzero(kept)


def list_sizes(lists: pa.Array) -> np.ndarray:
    """The length of each list."""
    return np.diff(numbers_of(lists.offsets))


def list_part(lists: pa.Array, place: int) -> pa.Array:
    """One place of each list, or null."""
    return lists.values.take(
        pa.array(numbers_of(lists.offsets)[:-1] + place, mask=list_sizes(lists) <= place)
    )


def validated(role: str, column: pa.Array, rejects: Rejects) -> pa.Array:
    """The column, with null and a bad row for each cell that is not UTF-8."""
    try:
        validate(column)
    except pa.ArrowInvalid:
        cells = column.view(pa.binary()).to_pylist()
        return text_column(
            role, [cell if cell is None else cell.decode(errors="surrogateescape") for cell in cells], rejects
        )
    return column


def log_cells(
    block: Block, places: np.ndarray, columns: dict[str, pa.Array], rejects: Rejects, names: Sequence[str]
) -> Cells:
    """The cells of the lines at these places of a block."""
    line = line_at(block)
    columns = {role: validated(role, column, rejects) for role, column in columns.items()}
    return Cells(columns, places + block.line, lambda place: line(places[place]), rejects, names=names)


def as_cell(field: pa.Array, role: str) -> pa.Array:
    """The bytes of a field as text without its quotes. "-" is an item like any other, and 0 as a count."""
    inner = pc.binary_slice(field, 1, MAX_LINE)
    inner = pc.if_else(pc.ends_with(field, '"'), pc.binary_slice(inner, 0, -1), inner)
    column = pc.if_else(pc.starts_with(field, '"'), inner, field).view(pa.string())
    column = pc.if_else(pc.equal(field, b""), None, column)
    return pc.if_else(pc.equal(column, "-"), "0", column) if role == "value" else column
