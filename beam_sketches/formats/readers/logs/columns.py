"""What the readers of logs share: from lines to columns, by Arrow's functions."""

from collections.abc import Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from beam_sketches.formats.cells import MAX_LINE, Cells, Note, validate
from beam_sketches.formats.readers.lines import line_at
from beam_sketches.formats.readers.text_blocks import Block
from beam_sketches.ingest.columns import text_column
from beam_sketches.model.arrays import Rejects, flags, numbers_of
from beam_sketches.model.printable import plural

#: Matches an opening quote and the text after it, in which a backslash escapes the next character.
_OPEN_QUOTE_AND_TEXT = r'"(?:[^"\\\r\n]|\\.)*'
#: Matches a text in quotes, such as `"GET / HTTP/1.1"`, or a word, such as `200`.
FIELD = _OPEN_QUOTE_AND_TEXT + r'"|[^"\s]\S*'
#: Matches the same at the end of a line, which may be cut short before the closing quote.
LAST_FIELD = _OPEN_QUOTE_AND_TEXT + r'"?|\S+'


def trimmed_lines(
    block: Block, blanks: str = " \t\r\n\f\v", comment: str = ""
) -> tuple[pa.Array, np.ndarray]:
    """The block's lines without `blanks` at their ends, and their indices in the block.

    Lines that are then empty, or begin with `comment`, are left out. The text is not yet validated as UTF-8.
    """
    offsets = np.append(0, np.flatnonzero(block.line_ends()) + 1).astype(np.int32)
    buffers = [None, pa.py_buffer(offsets), pa.py_buffer(block.data)]  # None, since no line is null
    lines = pc.ascii_trim(pa.Array.from_buffers(pa.string(), len(offsets) - 1, buffers), blanks)
    is_kept = numbers_of(pc.binary_length(lines)) > 0
    if comment:
        is_kept &= ~flags(pc.starts_with(lines, comment))
    if not is_kept.all():
        lines = lines.filter(pa.array(is_kept))
    return lines, np.flatnonzero(is_kept)


class OtherLines:
    """Leaves out the lines of a log that are no events, and says so. They are `what`, such as "comments"."""

    def __init__(self, what: str) -> None:
        self._what = what
        self._count = 0
        self._first_line = 0

    def without(
        self, is_other: np.ndarray, lines: pa.Array, indices: np.ndarray, block: Block
    ) -> tuple[pa.Array, np.ndarray]:
        """The rest of some `trimmed_lines` of a block, or of what was found in them, and their indices."""
        if not is_other.any():
            return lines, indices
        if not self._count:
            self._first_line = block.line + int(indices[is_other.argmax()])
        self._count += int(np.count_nonzero(is_other))
        return lines.filter(pa.array(~is_other)), indices[~is_other]

    def tell(self, note: Note) -> None:
        """Give a note, if any line was left out."""
        if self._count:
            note(f"{self._what} are left out: {plural(self._count, 'line')}, from line {self._first_line}")


def list_sizes(lists: pa.ListArray) -> np.ndarray:
    """The length of each list."""
    return np.diff(numbers_of(lists.offsets))


def element_at(lists: pa.ListArray, index: int) -> pa.Array:
    """Each list's element at an index, or null where the list is too short."""
    starts = numbers_of(lists.offsets)[:-1]
    is_too_short = list_sizes(lists) <= index
    return lists.values.take(pa.array(starts + index, mask=is_too_short))


def validated(role: str, column: pa.Array, rejects: Rejects) -> pa.Array:
    """The column, with null for each cell that is not UTF-8. Those rows are added to `rejects`."""
    try:
        validate(column)
    except pa.ArrowInvalid:
        cells = column.view(pa.binary()).to_pylist()
        texts = [None if cell is None else cell.decode(errors="surrogateescape") for cell in cells]
        return text_column(role, texts, rejects)
    return column


def log_cells(
    block: Block, indices: np.ndarray, columns: dict[str, pa.Array], rejects: Rejects, names: Sequence[str]
) -> Cells:
    """Validates the columns that were taken from the block's lines at these indices, and makes them cells."""
    line_text = line_at(block)
    return Cells(
        columns={role: validated(role, column, rejects) for role, column in columns.items()},
        rows=indices + block.line,
        text=lambda row: line_text(indices[row]),
        rejects=rejects,
        names=names,
    )


def field_text(field: pa.Array, role: str) -> pa.Array:
    """The bytes that a pattern captured in each line, as text without quotes, or null if there are none.

    Logs write "-" for what is missing. As a value that is 0; in any other role it is text like any other.
    """
    unquoted = pc.binary_slice(field, 1, MAX_LINE)
    unquoted = pc.if_else(pc.ends_with(field, '"'), pc.binary_slice(unquoted, 0, -1), unquoted)
    column = pc.if_else(pc.starts_with(field, '"'), unquoted, field).view(pa.string())
    column = pc.if_else(pc.equal(field, b""), None, column)
    if role == "value":
        return pc.if_else(pc.equal(column, "-"), "0", column)
    return column
