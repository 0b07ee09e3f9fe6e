"""The arrays that the compiled loops work on, and what each entry costs when stored."""

from functools import cache
from typing import Any, NamedTuple

import numpy as np

from beam_sketches.jit import S, inlined
from beam_sketches.sketches.common.packing import code_bits

KEY_BITS = 62
ALL_KEYS = 1 << KEY_BITS
#: Stands for no row, no checkpoint, and the key of a deleted row.
NONE = -1
#: A row's `first` is a logarithm, with so many steps for each doubling.
FIRST_STEPS = 4
#: A row's `label` tells apart so many kinds of item. A composite item counts as text.
LABEL_KINDS = 3
#: The largest label that a row has room for.
MOST_LABEL = 2**31 - 1
#: Bounds on counts are held to this, so that one more addition cannot overflow.
MOST_MASS = 2**62

#: The largest sum of all counts, or of all text, that narrow rows take.
NARROW_COUNT = 2**31 - 2
#: The size of the longest item whose label fits in a narrow row.
NARROW_ITEM = (2**15 - 4) // LABEL_KINDS


def _count_fields(count_type: str) -> list[tuple[str, str]]:
    return [
        ("low", count_type),  # what was counted for certain
        ("guess", count_type),  # the likely count is low + guess
        ("slack", count_type),  # the high count is low + slack
    ]


@cache
def row_type(wide: bool, chained: bool) -> np.dtype:
    """A row. A narrow one takes 32 bytes, and 40 with a chain of checkpoints."""
    integer = "i8" if wide else "i4"
    low, guess, slack = _count_fields(integer)
    chain_ends = [("oldest", integer), ("newest", integer)] if chained else []
    fields = [
        ("key", "i8"),  # NONE once the row is deleted
        low,
        # Numba warns of two types where one begins with all of the other, so the chain does not come last.
        *chain_ends,
        guess,
        slack,
        ("extra_mass", integer),  # eviction returns low + extra_mass to the prefilter
        ("text_at", integer),  # where the item's text begins in the table's array of text
        ("label", "i4" if wide else "i2"),  # 0 without text, else 1 + LABEL_KINDS * its size + its kind
        ("held", "u1"),  # 0, or 1 + the step of the coin that keeps the row from eviction
        ("first", "u1"),  # the insertion that the prefilter admitted was at most 2 ** (first / FIRST_STEPS)
    ]
    return np.dtype(fields, align=True)


@cache
def checkpoint_type(wide: bool) -> np.dtype:
    """Some of a row's insertions, all at times from `start` to `end`. `next` links a row's checkpoints."""
    counts = _count_fields("i8" if wide else "i4")
    return np.dtype([*counts, ("next", "i4"), ("start", "i8"), ("end", "i8")], align=True)


# The forms in which rows and checkpoints are read from a table and given to one.
ROW = row_type(wide=True, chained=False)
CHECKPOINT = checkpoint_type(wide=True)

#: A table's single numbers. The compiled loops call this record `table`.
SCALARS = np.dtype(
    [
        ("theta", "i8"),  # keys below this always have a row
        ("limit", "i8"),  # keys from this up are ignored
        ("inserted", "i8"),  # the sum of all insertions, which no count exceeds
        ("grain", "i8"),  # checkpoints may merge up to this many insertions
        ("deposited", "i8"),  # the mass that went into the prefilter since it was last renewed
        ("has_removals", "i8"),  # whether anything was taken away since the prefilter opened
        ("keeps_first", "i8"),  # whether rows keep their `first`
        ("aged", "i8"),  # whether a prefilter ever lost mass; then the coin is in use, and the next four
        ("step", "i8"),  # the coin's rate is RATES[step]
        ("last_step", "i8"),  # the highest that `step` ever was
        ("lost_early", "i8"),  # a bound on any item's mass in prefilters dropped before the coin came
        ("lost", "i8"),  # and in all that were dropped
        ("rows", "i8"),  # these three say how much of each array is taken
        ("text", "i8"),
        ("checkpoints", "i8"),
        ("free_checkpoint", "i8"),  # the first of a chain of checkpoints to use again
        ("most", "i8"),  # the largest `inserted` that the rows' type takes
        ("longest_item", "i8"),  # the size of the longest item that the rows' type takes
        ("used", "i8"),  # the bits that rows and checkpoints take when stored, apart from times
        ("stamps", "i8"),  # how many timestamps the checkpoints store
        ("budget", "i8"),  # the bits that rows and checkpoints may take, with their times
        ("key_cost", "i8"),  # the bits of a stored key
        ("named", "i8"),  # whether rows keep their items' text
        ("history", "i8"),  # whether rows have checkpoints
        ("p", "f8"),  # above 0, items are scaled for lp sampling
    ],
    align=True,
)


#: A table's checkpoints, or None without history. Numba then leaves those branches out.
Points = np.ndarray | None


class CounterArrays(NamedTuple):
    """All of a table's arrays. `scalars`, `timeline` and `prefilter` each hold a single record."""

    scalars: np.ndarray
    slots: np.ndarray
    rows: np.ndarray
    text: np.ndarray
    checkpoints: np.ndarray
    timeline: np.ndarray
    prefilter: np.ndarray
    cells: np.ndarray


class Contents(NamedTuple):
    """A table's rows in the order of their keys, with their text and their checkpoints end to end."""

    rows: np.ndarray
    text: np.ndarray
    checkpoints: np.ndarray
    #: How many checkpoints each row has.
    chain_lengths: np.ndarray


def text_sizes(labels: np.ndarray) -> np.ndarray:
    """The bytes of text that rows with these labels have."""
    return np.maximum((labels.astype(np.int64) - 1) // LABEL_KINDS, 0)


@inlined
def text_size_of(row: Any) -> int:
    """The bytes of text that a row has."""
    return max((row.label - 1) // LABEL_KINDS, 0)


@inlined
def row_cost(table: Any, row: Any) -> int:
    """A row's bits when stored, apart from its checkpoints. Its text is not counted."""
    counts = code_bits(row.low) + code_bits(row.guess) + code_bits(row.slack) + code_bits(row.extra_mass)
    # The table's flags are 0 or 1, so multiplying by them avoids a branch.
    optional = table.keeps_first * code_bits(S(row.first)) + table.aged * code_bits(S(row.held))
    empty_chain = table.history  # the length of a chain takes one bit while it is 0
    return table.key_cost + counts + code_bits(S(row.label)) + optional + empty_chain


@inlined
def checkpoint_cost(point: Any) -> tuple[int, int]:
    """A checkpoint's bits when stored, apart from its times, and how many times it stores."""
    has_two_times = S(point.end > point.start)
    counts = code_bits(point.low) + code_bits(point.guess) + code_bits(point.slack)
    longer_chain = 2  # the most that one checkpoint adds to the code of its chain's length
    return longer_chain + code_bits(has_two_times) + counts, 1 + has_two_times
