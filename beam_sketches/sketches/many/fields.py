"""Where an exact sketch's stored form has what, as both decoding and encoding need to know."""

import zlib

import numpy as np

from beam_sketches.sketches.many.column import TOTALS
from beam_sketches.sketches.many.loops import Parts
from beam_sketches.sketches.many.template import Template

VERSION = 2
VERSION_WITH_SKIPPED_FORGETS = 3

#: The leading and trailing numbers that differ from sketch to sketch.
VARYING = (*(TOTALS.names or ()), "row_count", "inserted")
#: The totals that are among the trailing numbers. The others are among the leading ones.
TRAILING_TOTALS = ("bulk_changes", "skipped_forgets")

# The places of the columns of bytes. The third has a `Summary`'s origins, or the text of a `HeavyHitters`.
KEYS = 0
COUNTS = 1
ORIGINS = 2
TEXT = 2
#: An exact sketch leaves any further column empty.
USED_COLUMNS = 3
#: A `HeavyHitters` stores so many fields of each row: its count, three that are 0, and its label.
PER_COUNTER = 5


def as_lines(records: np.ndarray) -> np.ndarray:
    """A view of records of 64-bit numbers, with a line for each."""
    return records.view(np.int64).reshape(len(records), len(records.dtype.names or ()))


def by_name(lines: np.ndarray, like: np.ndarray) -> np.ndarray:
    """The inverse of `as_lines`: a view of the lines as records that are `like` some others."""
    return lines.reshape(-1).view(like.dtype)


def blank_parts(template: Template, versions: np.ndarray) -> Parts:
    """The parts of sketches of these versions that have had no events."""
    count = len(versions)
    trailing = as_lines(np.repeat(template.trailing, count))
    most_trailing = trailing.shape[1]
    return Parts(
        versions,
        leading=as_lines(np.repeat(template.leading, count)),
        column_starts=np.zeros((count, template.column_count), np.int64),
        column_ends=np.zeros((count, template.column_count), np.int64),
        trailing=trailing,
        trailing_sizes=np.where(versions == VERSION_WITH_SKIPPED_FORGETS, most_trailing, most_trailing - 1),
    )


def checksums(data: np.ndarray, starts: np.ndarray, ends: np.ndarray) -> np.ndarray:
    """The CRC-32 of each `data[starts[i]:ends[i]]`, in the byte order in which it is stored."""
    view = data.data
    places = zip(starts.tolist(), ends.tolist(), strict=True)
    return np.array([zlib.crc32(view[start:end]) for start, end in places], "<u4")
