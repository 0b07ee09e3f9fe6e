"""The arrays that the compiled loops work on, and what each entry costs when stored."""

from functools import cache
from typing import Any, NamedTuple

import numpy as np

from beam_sketches.jit import S, inlined
from beam_sketches.sketches.common.packing import code_bits

KEY_BITS = 62
ALL_KEYS = 1 << KEY_BITS
NONE = -1
FIRST_STEPS = 4

#: The most that narrow rows take: as the sum of all counts or of all text, and as the size of one item.
NARROW_COUNT, NARROW_ITEM = 2**31 - 2, (2**15 - 4) // 3


def _counts(kind: str) -> list[tuple[str, str]]:
    return [
        ("low", kind),
        ("guess", kind),  # the likely count is low + guess
        ("slack", kind),  # the high count is low + slack
    ]


@cache
def row_type(wide: bool, chained: bool) -> np.dtype:
    """A row. A narrow one takes 32 bytes, and 40 with a chain of checkpoints."""
    kind = "i8" if wide else "i4"
    fields = [
        ("key", "i8"),  # NONE once the row is deleted
        *_counts(kind),
        ("spare", kind),  # eviction returns low + spare to the prefilter
        ("text_at", kind),
        ("label", "i4" if wide else "i2"),  # 0 without text, else 1 + 3 * its size + its kind
        ("held", "u1"),  # 0, or 1 + the step of the coin that keeps the row from eviction
        ("first", "u1"),  # the insertion that the prefilter admitted was at most 2 ** (first / FIRST_STEPS)
    ]
    # Numba warns of two types where one begins with all of the other, so the chain does not come last.
    fields[2:2] = [("oldest", kind), ("newest", kind)] * chained
    return np.dtype(fields, align=True)


@cache
def checkpoint_type(wide: bool) -> np.dtype:
    """Some of a row's insertions, all at times from `start` to `end`."""
    return np.dtype(
        [*_counts("i8" if wide else "i4"), ("next", "i4"), ("start", "i8"), ("end", "i8")], align=True
    )


#: The forms in which rows and checkpoints are read from a table and given to one.
ROW, CHECKPOINT = row_type(True, False), checkpoint_type(True)

SCALARS = np.dtype(
    [
        ("theta", "i8"),  # keys below this always have a row
        ("limit", "i8"),  # keys from this up are ignored
        ("inserted", "i8"),  # the sum of all counts, which no count exceeds
        ("grain", "i8"),  # checkpoints may merge up to this many insertions
        ("deposited", "i8"),  # the mass that went into the prefilter since it was last renewed
        ("touched", "i8"),  # whether anything was taken away since the prefilter opened
        ("firsts", "i8"),  # whether rows keep their `first`
        ("aged", "i8"),  # whether a prefilter was ever renewed; then the coin is in use, and the next four
        ("step", "i8"),  # of the coin
        ("last_step", "i8"),  # the highest that it ever was
        ("lost_early", "i8"),  # a bound on any item's mass in prefilters dropped before the coin came
        ("lost", "i8"),  # and in all that were dropped
        ("rows", "i8"),  # these three say how much of each array is taken
        ("text", "i8"),
        ("checkpoints", "i8"),
        ("free", "i8"),  # the first of a chain of checkpoints to use again
        ("most", "i8"),  # the limits of the rows' type, on `inserted` and on an item's size
        ("longest", "i8"),
        ("used", "i8"),  # bits when stored, apart from times
        ("stamps", "i8"),  # times stored
        ("budget", "i8"),
        ("key_cost", "i8"),
        ("named", "i8"),
        ("history", "i8"),
        ("p", "f8"),  # above 0, items are scaled for lp sampling
    ],
    align=True,
)


#: A table's checkpoints, or None without history. Numba then leaves those branches out.
Points = np.ndarray | None


class CounterArrays(NamedTuple):
    """All of a table's arrays."""

    scalars: np.ndarray
    slots: np.ndarray
    rows: np.ndarray
    text: np.ndarray
    checkpoints: np.ndarray
    timeline: np.ndarray
    prefilter: np.ndarray
    cells: np.ndarray


class Contents(NamedTuple):
    """A table's rows by key, with their text and checkpoints end to end, and each one's number of those."""

    rows: np.ndarray
    text: np.ndarray
    points: np.ndarray
    lengths: np.ndarray


def text_sizes(labels: np.ndarray) -> np.ndarray:
    return np.maximum((labels.astype(np.int64) - 1) // 3, 0)


@inlined
def row_cost(table: Any, row: Any) -> int:
    counts = code_bits(row.low) + code_bits(row.guess) + code_bits(row.slack) + code_bits(row.spare)
    extras = table.firsts * code_bits(S(row.first)) + table.aged * code_bits(S(row.held))
    return table.key_cost + counts + code_bits(S(row.label)) + extras + table.history


@inlined
def checkpoint_cost(point: Any) -> tuple[int, int]:
    """Its bits, with two for the length of its chain, and its number of times."""
    spans = S(point.end > point.start)
    counts = code_bits(point.low) + code_bits(point.guess) + code_bits(point.slack)
    return 2 + code_bits(spans) + counts, 1 + spans
