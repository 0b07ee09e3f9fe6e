"""What every format's reader hands to `ingest`: the wanted columns of some rows, not yet interpreted."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numpy as np
import pyarrow as pa

from beam_sketches.ingest.columns import Column
from beam_sketches.model.arrays import Rejects

#: The longest line of a text file, and the longest CSV row, in bytes.
MAX_LINE = 16 * 1024 * 1024
#: An event's `seq` is its file's number above this many bits of row number.
ROW_BITS = 40

#: Takes a remark on how a file was read, which the user should see.
Note = Callable[[str], None]


@dataclass
class Cells:
    """Columns by role (item, op, value, time, group), with each row's number in its file.

    `text` gives the row at a place as the file had it. `decimal` is the file's decimal mark, if known.
    """

    columns: dict[str, Column]
    rows: np.ndarray
    text: Callable[[int], str]
    #: The rows that could not be taken apart.
    rejects: Rejects = field(default_factory=dict)
    decimal: str | None = "."
    #: All the file's columns.
    names: Sequence[str] = ()
    #: The events' places in the order, where those are not their rows'.
    seq: np.ndarray | None = None
    #: The columns that a format takes for roles by default, where they have not the standard names.
    defaults: dict[str, str] = field(default_factory=dict)


def validate(column: pa.Array) -> None:
    """Arrow's full check of an array, which ASCII text is spared."""
    data = column.buffers()[2] if column.type in (pa.string(), pa.large_string()) else None
    column.validate(full=data is None or np.frombuffer(data, np.uint8).max(initial=0) > 127)
