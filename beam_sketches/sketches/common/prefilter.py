"""The prefilter: a three-row CountSketch of the insertions that no counter took (paper §5.1).

An item whose estimate reaches the threshold gets a counter, so no single item is large in the cells. That
makes the mean of the rows a safe estimate, and a sharper one than their median. Cells hold 15 bits
in units of 2**exponent; the unit grows when a cell would overflow, and fractions of it are rounded
at random.
"""

import math
from collections.abc import Iterable
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from beam_sketches.jit import S, U, compiled, inlined, not_inlined
from beam_sketches.jit.instructions import rarely
from beam_sketches.model.hashing import below, remix, uniform
from beam_sketches.sketches.stored import require

ROWS = 3
BYTES_PER_COLUMN = 2 * ROWS
#: The most that `Prefilter.numbers` take when stored.
NUMBER_BYTES = 26

_CELL_LIMIT = 1 << 14
#: A large amount makes the unit grow until the amount is between 2**this and twice as many units.
_LARGE_AMOUNT_BITS = 12
#: The threshold is set again after so many deposits.
_REFRESH_EVERY = 128
#: 2**this still fits in a float.
_MOST_EXPONENT = 1000
#: A hash function for each row. Other CountSketches use them too, with up to five rows.
_MULTIPLIERS = np.array(
    [0x9FB21C651E98DF25, 0xD6E8FEB86659FD93, 0xA0761D6478BD642F, 0xE7037ED1A0B428DB, 0x8EBC6AF09C88C6E3], U
)

SCALARS = np.dtype(
    [
        ("exponent", "i8"),
        ("deposits", "i8"),  # since the threshold was last set
        ("least_log_threshold", "f8"),  # log2 of the least threshold, which the table of counters sets
        ("threshold", "f8"),  # in units
        ("per_unit", "f8"),  # 2**-exponent
        ("energy", "i8"),  # the sum of the squared cells
        ("sigmas", "f8"),  # the threshold is at least this many standard deviations of an estimate
    ],
    align=True,
)


class _StoredScalars(NamedTuple):
    """The leading fields of `SCALARS`, which are stored. A float is stored as its bits."""

    exponent: int
    deposits: int
    least_log_threshold_bits: int
    threshold_bits: int


_STORED_COUNT = len(_StoredScalars._fields)


@inlined
def spot(cells: np.ndarray, key: int, row: int) -> tuple[Any, Any]:
    """Where a key falls in a row, and its sign there."""
    pattern = S(U(key) * _MULTIPLIERS[row])
    column = U(below(pattern, cells.shape[1]))
    sign = 1 - ((pattern >> 30) & 2)  # from bit 31, the highest that the column does not use
    return column, sign


@inlined
def reading(cells: np.ndarray, key: int, row: int) -> int:
    """One row's estimate for a key, in units."""
    at, sign = spot(cells, key, row)
    return sign * cells[row, at]


@inlined
def estimate(cells: np.ndarray, key: int) -> float:
    """The mass that a key left in the cells, in units."""
    return (reading(cells, key, 0) + reading(cells, key, 1) + reading(cells, key, 2)) * (1 / ROWS)


@inlined
def noise(scalars: Any, cells: np.ndarray) -> float:
    """The standard deviation of `estimate`."""
    return math.sqrt(scalars.energy / cells.shape[1]) / ROWS


@inlined
def margin(scalars: Any, cells: np.ndarray, risk: float) -> float:
    """How far `ceiling` lies above the highest reading, in units."""
    return noise(scalars, cells) * math.sqrt(ROWS / (2 * risk ** (1 / ROWS)))


@inlined
def ceiling(scalars: Any, cells: np.ndarray, key: int, risk: float) -> float:
    """A bound, in units, that a key's mass exceeds with probability at most `risk`.

    All three rows must fall short by the margin. Their noise is symmetric, so Chebyshev's
    inequality bounds each whatever the distribution.
    """
    highest = max(reading(cells, key, 0), reading(cells, key, 1), reading(cells, key, 2))
    return max(highest + margin(scalars, cells, risk), 0.0)


@not_inlined
def set_threshold(scalars: Any, cells: np.ndarray) -> None:
    """Put the threshold `sigmas` times the noise above 0, or at its least if that is higher."""
    scalars.deposits = 0
    least_threshold = 2.0 ** (scalars.least_log_threshold - scalars.exponent)
    scalars.threshold = max(least_threshold, scalars.sigmas * noise(scalars, cells))


@not_inlined
def _coarsen(scalars: Any, cells: np.ndarray, bits: int) -> None:
    """Make the unit 2**bits times as large, and round the cells to it."""
    factor = 2.0 ** float(-bits)
    energy = 0
    for row in range(ROWS):
        for at in range(cells.shape[1]):
            cell = int(np.rint(cells[row, at] * factor))
            cells[row, at] = cell
            energy += cell * cell
    scalars.energy = energy
    scalars.exponent += bits
    scalars.per_unit = 2.0 ** float(-scalars.exponent)
    set_threshold(scalars, cells)


@inlined
def _add(cells: np.ndarray, key: int, row: int, units: int) -> int:
    """Add to a key's cell in one row, and return the row's new reading for the key."""
    at, sign = spot(cells, key, row)
    cell = cells[row, at] + sign * units
    cells[row, at] = cell
    return sign * cell


@inlined
def _add_units(scalars: Any, cells: np.ndarray, key: int, units: int) -> None:
    """Add whole units to a key's cells, and keep the scalars up to date."""
    first = _add(cells, key, 0, units)
    second = _add(cells, key, 1, units)
    third = _add(cells, key, 2, units)
    # The square of a reading that has risen to r has grown by units * (2 * r - units).
    scalars.energy += units * (2 * (first + second + third) - ROWS * units)
    scalars.deposits += 1
    if rarely(max(first, second, third) >= _CELL_LIMIT):  # they were within the limit, and have only risen
        _coarsen(scalars, cells, 1)
    elif rarely(scalars.deposits >= _REFRESH_EVERY):
        set_threshold(scalars, cells)


@not_inlined
def _add_any(scalars: Any, cells: np.ndarray, key: int, amount: float, clock: int) -> None:
    """Add an amount that may be too large for a cell, or no whole number of units."""
    if rarely(amount >= _CELL_LIMIT - 1):
        bits = int(math.log2(amount)) - _LARGE_AMOUNT_BITS
        _coarsen(scalars, cells, bits)
        amount *= 2.0 ** float(-bits)
    units = int(amount)
    if units != amount:
        # Round up with the probability of the fraction.
        units += uniform(remix(key, clock)) < amount - units
    _add_units(scalars, cells, key, units)


@inlined
def deposit(scalars: Any, cells: np.ndarray, key: int, amount: float, clock: int) -> None:
    """Add `amount` units to a key's cells."""
    if rarely(amount != 1):
        _add_any(scalars, cells, key, amount, clock)
    else:
        _add_units(scalars, cells, key, 1)


@compiled
def _read_all(cells: np.ndarray, keys: np.ndarray, out: np.ndarray) -> None:
    for at in range(len(keys)):
        for row in range(ROWS):
            out[row, at] = reading(cells, keys[at], row)


def readings(cells: np.ndarray, keys: np.ndarray) -> np.ndarray:
    """Each row's estimate for each key, from cells of floats."""
    out = np.empty((ROWS, len(keys)))
    _read_all(cells, np.array(keys), out)
    return out


def summed(prefilters: Iterable["Prefilter"]) -> list[np.ndarray]:
    """The masses of the open prefilters, added up for each width, the widest first."""
    sums: dict[int, np.ndarray] = {}
    opened = [prefilter for prefilter in prefilters if prefilter.is_open]
    for prefilter in sorted(opened, key=lambda prefilter: prefilter._exponent):
        sums[prefilter.width] = sums.get(prefilter.width, 0) + prefilter.masses
    return [sums[width] for width in sorted(sums, reverse=True)]


def _spread_over(masses: np.ndarray, width: int) -> np.ndarray:
    """The cells at another width. Each takes all that overlap it: its keys' mass, and more noise."""
    _, old_width = masses.shape
    if old_width == width:
        return masses
    # New cell i spans the old ones from edges[i] / width to edges[i + 1] / width.
    edges = np.arange(width + 1) * old_width
    starts = edges[:-1] // width
    stops = (edges[1:] + width - 1) // width
    mass_before = np.pad(np.cumsum(masses, axis=1), ((0, 0), (1, 0)))
    return mass_before[:, stops] - mass_before[:, starts]


@lru_cache(maxsize=8)
def _first_scalars(sigmas: float) -> np.ndarray:
    """The scalars of a new prefilter. They are cached, since a job may make a small sketch for every key."""
    scalars = np.zeros(1, SCALARS)
    scalars["per_unit"] = 1
    scalars["sigmas"] = sigmas
    return scalars


class Prefilter:
    """The cells and their scalars. The cells exist only once the table of counters has overflowed."""

    def __init__(self, width: int, sigmas: float) -> None:
        self.width = width
        self.cells = np.zeros((ROWS, 0), np.int16)
        self.scalars = _first_scalars(sigmas).copy()

    @property
    def is_open(self) -> bool:
        """Whether the cells exist."""
        return bool(self.cells.size)

    @property
    def _exponent(self) -> int:
        """log2 of the count that one unit stands for."""
        return self.scalars["exponent"].item()

    @property
    def _record(self) -> np.record:
        """The scalars as the compiled steps take them, with an attribute for each field."""
        return self.scalars.view(np.recarray)[0]

    @property
    def log_threshold(self) -> float:
        """log2 of the mass at which an item gets a counter."""
        return math.log2(self.scalars["threshold"][0]) + self._exponent

    @property
    def masses(self) -> np.ndarray:
        """The cells in counts."""
        return np.ldexp(self.cells, self._exponent, dtype=np.float64)

    @property
    def largest(self) -> float:
        """About the largest mass that any one key has in the cells. It would show in every row."""
        largest_by_row = np.abs(self.cells).max(axis=1, initial=0)
        return math.ldexp(largest_by_row.min(), self._exponent)

    def margin(self, risk: float) -> float:
        """How far above its highest reading a key's mass may lie at this risk, in counts."""
        return math.ldexp(margin(self._record, self.cells, risk), self._exponent)

    def fill(self, sums: Iterable[np.ndarray], least_log_threshold: float) -> None:
        """Open the prefilter anew, with the sum of these arrays of masses in its cells."""
        masses = np.zeros((ROWS, self.width))
        for addend in sums:
            masses += _spread_over(addend, self.width)
        exponent = (int(np.abs(masses).max()) // (_CELL_LIMIT - 1)).bit_length()
        self.open(exponent)
        self.cells[:] = np.rint(np.ldexp(masses, -exponent))
        self.recount_energy()
        self.scalars["least_log_threshold"] = least_log_threshold
        set_threshold(self._record, self.cells)

    def open(self, exponent: int = 0) -> None:
        """Start with empty cells, in units of 2**exponent."""
        self.cells = np.zeros((ROWS, self.width), np.int16)
        self.scalars["exponent"] = exponent
        self.scalars["per_unit"] = np.exp2(min(-exponent, _MOST_EXPONENT))

    def recount_energy(self) -> None:
        """Work out the sum of the squared cells again, after they were written directly."""
        self.scalars["energy"] = np.square(self.cells, dtype=np.int64).sum()

    def numbers(self) -> list[int]:
        """The scalars as they are stored; none if the prefilter is not open."""
        if not self.is_open:
            return []
        return self.scalars.view(np.int64)[:_STORED_COUNT].tolist()

    def load(self, numbers: list[int], cells: bytes) -> None:
        """The inverse of `numbers`, given the cells' bytes too."""
        if not numbers:
            return
        has_right_size = len(numbers) == _STORED_COUNT and len(cells) == self.width * BYTES_PER_COLUMN
        require(has_right_size, "the prefilter's size")
        stored = _StoredScalars(*numbers)
        self.open(stored.exponent)
        self.scalars.view(np.int64)[:_STORED_COUNT] = stored
        self.cells[:] = np.frombuffer(cells, "<i2").reshape(self.cells.shape)
        self.recount_energy()
        require(0 < self.scalars["threshold"][0] < math.inf, "the prefilter's threshold")
