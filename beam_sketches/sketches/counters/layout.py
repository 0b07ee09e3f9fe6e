"""The arrays that the compiled loops work on, and what each entry costs when stored."""

from typing import Any, NamedTuple

import numpy as np

from beam_sketches.model.compiled import inlined
from beam_sketches.model.hashing import S
from beam_sketches.sketches.packing import code_bits

KEY_BITS = 62
ALL_KEYS = 1 << KEY_BITS
NONE = -1
FIRST_STEPS = 4

_COUNTS = [
    ("low", "i8"),
    ("guess", "i8"),  # the likely count is low + guess
    ("slack", "i8"),  # the high count is low + slack
]
ROW = np.dtype(
    [
        ("key", "i8"),  # NONE once the row is deleted
        *_COUNTS,
        ("spare", "i8"),  # eviction returns low + spare to the gate
        ("label", "i4"),  # 0 without text, else 1 + 3 * its size + its kind
        ("held", "i2"),  # 0, or 1 + the step of the coin that keeps the row from eviction
        ("first", "i2"),  # the insertion that the gate admitted was at most 2 ** (first / FIRST_STEPS)
        ("text_at", "i8"),
        ("oldest", "i4"),  # the chain of checkpoints
        ("newest", "i4"),
    ],
    align=True,
)
#: Some of a row's insertions, all at times from `start` to `end`.
CHECKPOINT = np.dtype([*_COUNTS, ("start", "i8"), ("end", "i8"), ("next", "i8")], align=True)
DIALS = np.dtype(
    [
        ("door", "i8"),  # keys below this always have a row
        ("limit", "i8"),  # keys from this up are ignored
        ("inserted", "i8"),  # the sum of all counts, which no count exceeds
        ("grain", "i8"),  # checkpoints may merge up to this many insertions
        ("deposited", "i8"),  # the mass that went into the gate since it was last renewed
        ("touched", "i8"),  # whether anything was taken away since the gate opened
        ("firsts", "i8"),  # whether rows keep their `first`
        ("aged", "i8"),  # whether a gate was ever renewed; then the coin is in use, and the next four
        ("step", "i8"),  # of the coin
        ("last_step", "i8"),  # the highest that it ever was
        ("lost_early", "i8"),  # a bound on any item's mass in gates that were dropped before the coin came
        ("lost", "i8"),  # and in all that were dropped
        ("rows", "i8"),  # these three say how much of each array is taken
        ("text", "i8"),
        ("checkpoints", "i8"),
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


class Store(NamedTuple):
    """All of a table's arrays."""

    dials: np.ndarray
    slots: np.ndarray
    rows: np.ndarray
    text: np.ndarray
    checkpoints: np.ndarray
    timeline: np.ndarray
    gate: np.ndarray
    cells: np.ndarray


@inlined
def row_cost(table: Any, row: Any) -> int:
    counts = code_bits(row.low) + code_bits(row.guess) + code_bits(row.slack) + code_bits(row.spare)
    marks = table.firsts * code_bits(S(row.first)) + table.aged * code_bits(S(row.held))
    return table.key_cost + counts + code_bits(S(row.label)) + marks + table.history


@inlined
def checkpoint_cost(point: Any) -> tuple[int, int]:
    """Its bits, with two for the length of its chain, and its number of times."""
    spans = S(point.end > point.start)
    return 2 + code_bits(spans) + code_bits(point.low) + code_bits(point.guess) + code_bits(
        point.slack
    ), 1 + spans
