"""What every format's reader hands to `ingest`: the wanted columns of some rows, not yet interpreted."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numpy as np
import pyarrow as pa

from beam_sketches.ingest.columns import Column
from beam_sketches.model.arrays import Rejects

#: The longest line of a text file, and the longest CSV row, in bytes.
MAX_LINE = 16 * 1024 * 1024
#: An event's `seq` has its row's number in this many low bits, and its file's number above them.
ROW_BITS = 40
_LAST_ASCII = 127

#: Takes the text of a notice about how a file was read, which the user should see.
Note = Callable[[str], None]
#: Takes a row's index among some rows, and returns the row as the file had it, to show a bad row.
RowText = Callable[[int], str]


@dataclass
class Cells:
    """The wanted columns of some rows of a file."""

    #: By role: item, op, value, time or group.
    columns: dict[str, Column]
    #: Each row's number in its file.
    rows: np.ndarray
    text: RowText
    #: The rows that could not be split into cells, by their index here.
    rejects: Rejects = field(default_factory=dict)
    #: The file's decimal mark, or None if it is not known.
    decimal: str | None = "."
    #: The names of all the file's columns.
    names: Sequence[str] = ()
    #: Each event's `seq`, if the events are not in the order of their rows' numbers.
    seq: np.ndarray | None = None
    #: By role, the columns that the format takes by default although they do not have the standard names.
    defaults: dict[str, str] = field(default_factory=dict)
    #: Whether later rows may have fields that these lack, as the records of JSON may.
    may_gain_fields: bool = False


def validate(column: pa.Array) -> None:
    """Raise `ArrowInvalid` if an array is malformed. ASCII text skips the full check, which is slow."""
    column.validate(full=not _is_ascii_text(column))


def _is_ascii_text(column: pa.Array) -> bool:
    if column.type not in (pa.string(), pa.large_string()):
        return False
    _validity, _offsets, data = column.buffers()
    if data is None:
        return False
    return bool(np.frombuffer(data, np.uint8).max(initial=0) <= _LAST_ASCII)
