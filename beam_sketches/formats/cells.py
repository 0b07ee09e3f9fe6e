"""What every format's reader hands on: the wanted columns of some rows, not yet interpreted."""

from bisect import bisect_right
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pyarrow as pa

from beam_sketches.model.batch import gather_bytes
from beam_sketches.model.hashing import frozen

#: The longest item, in bytes.
MAX_ITEM = 64 * 1024
#: The longest line of a text file, and the longest CSV row, in bytes.
MAX_LINE = 16 * 1024 * 1024
#: The most levels of objects and arrays in a JSON record.
MAX_NESTING = 200

#: Why rows are bad, by their place among the cells.
Faults = dict[int, str]
#: Takes a remark on how a file was read, which the user should see.
Note = Callable[[str], None]


@dataclass
class Cells:
    """Arrow arrays by role (item, op, value, time, group), with each row's number in its file.

    `text` gives the row at a place as the file had it. `decimal` is the file's decimal mark, if known.
    """

    columns: dict[str, Any]
    rows: np.ndarray
    text: Callable[[int], str]
    faults: Faults = field(default_factory=dict)
    decimal: str | None = "."
    #: All the file's columns.
    names: Sequence[str] = ()
    #: The events' numbers, where a row may hold several.
    order: np.ndarray | None = None
    #: The columns that a format takes for roles by default, where they have not the standard names.
    defaults: dict[str, str] = field(default_factory=dict)


def blame(faults: Faults, mask: Any, cause: str) -> None:
    """Mark the rows of a mask as bad. A row keeps its first cause."""
    for place in np.flatnonzero(mask).tolist():
        faults.setdefault(place, cause)


def flags(mask: Any) -> np.ndarray:
    """An Arrow mask as a NumPy one, with false for null."""
    return mask.fill_null(False).to_numpy(zero_copy_only=False)


def is_text(column: Any) -> bool:
    """Whether an Arrow array holds strings."""
    return str(column.type) in ("string", "large_string", "string_view")


def validate(column: Any) -> None:
    """Arrow's full check of an array, which ASCII text is spared."""
    data = column.buffers()[2] if column.type in (pa.string(), pa.large_string()) else None
    column.validate(full=data is None or np.frombuffer(data, np.uint8).max(initial=0) > 127)


def text_between(data: np.ndarray, start: np.ndarray, end: np.ndarray, present: np.ndarray) -> Any:
    """Ranges of bytes as a column of text, null where not `present`. The caller must `validate` it."""
    offsets = np.append(0, np.cumsum(end - start)).astype(np.int32)
    text = np.empty(offsets[-1], np.uint8)
    gather_bytes(data, frozen(start), frozen(end), text)
    buffers = np.packbits(present, bitorder="little"), offsets, text
    return pa.Array.from_buffers(pa.string(), len(start), [*map(pa.py_buffer, buffers)])


def text_column(role: str, cells: Sequence[str | bytes | None], faults: Faults) -> Any:
    """An Arrow array of the cells. Those that are not valid Unicode become null, and their rows bad."""
    try:
        return pa.array(cells, pa.string())
    except (UnicodeError, pa.ArrowInvalid):
        pass
    encoded: list[bytes | None] = []
    for place, cell in enumerate(cells):
        try:
            encoded.append(cell.encode() if isinstance(cell, str) else cell)
        except UnicodeError:
            encoded.append(None)
            faults.setdefault(
                place, f"the {role} {cell!r:.80} is not valid text; --encoding names the file's encoding"
            )
    binary = pa.array(encoded, pa.binary())
    return binary if any(isinstance(cell, bytes) for cell in cells) else binary.cast(pa.string())


def join_cells(parts: Sequence[Cells]) -> Cells:
    """Text cells of one file, end to end. A column that some parts lack is null there."""
    if len(parts) == 1:
        return parts[0]
    columns = {
        role: pa.concat_arrays(
            [part.columns.get(role, pa.nulls(len(part.rows), pa.string())) for part in parts]
        )
        for role in dict.fromkeys(role for part in parts for role in part.columns)
    }
    starts = np.cumsum([0, *(len(part.rows) for part in parts)]).tolist()
    faults = {
        starts[at] + place: cause for at, part in enumerate(parts) for place, cause in part.faults.items()
    }

    def text(place: int) -> str:
        at = bisect_right(starts, place) - 1
        return parts[at].text(place - starts[at])

    return Cells(columns, np.concatenate([part.rows for part in parts]), text, faults, names=parts[-1].names)
