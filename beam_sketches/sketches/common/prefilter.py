"""The prefilter: a three-row CountSketch of the insertions that no counter took (paper §5.1).

An item whose estimate reaches the threshold gets a counter, so no single item is large in the cells. That
makes the mean of the rows a safe estimate, and a sharper one than their median. Cells hold 15 bits
in units of 2**exponent; the unit grows when a cell would overflow, and fractions of it are rounded
at random.
"""

import math
from collections.abc import Iterable
from typing import Any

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
_REFRESH_EVERY = 128
_MULTIPLIERS = np.array(
    [0x9FB21C651E98DF25, 0xD6E8FEB86659FD93, 0xA0761D6478BD642F, 0xE7037ED1A0B428DB, 0x8EBC6AF09C88C6E3], U
)

SCALARS = np.dtype(
    [
        ("exponent", "i8"),
        ("deposits", "i8"),  # since the threshold was last set
        ("floor", "f8"),  # log2 of the least threshold, which the table of counters sets
        ("threshold", "f8"),  # in units
        ("per_unit", "f8"),  # 2**-exponent
        ("energy", "i8"),  # the sum of the squared cells
        ("sigmas", "f8"),  # the threshold is at least this many standard deviations of an estimate
    ],
    align=True,
)


@inlined
def spot(cells: np.ndarray, key: int, row: int) -> tuple[Any, Any]:
    """Where a key falls in a row, and its sign there."""
    pattern = S(U(key) * _MULTIPLIERS[row])
    return U(below(pattern, cells.shape[1])), 1 - (pattern >> 30 & 2)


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
    """How far `ceiling` lies above the highest reading."""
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
    scalars.deposits = 0
    scalars.threshold = max(2.0 ** (scalars.floor - scalars.exponent), scalars.sigmas * noise(scalars, cells))


@not_inlined
def _coarsen(scalars: Any, cells: np.ndarray, bits: int) -> None:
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
    at, sign = spot(cells, key, row)
    cell = cells[row, at] + sign * units
    cells[row, at] = cell
    return sign * cell


@inlined
def _add_units(scalars: Any, cells: np.ndarray, key: int, units: int) -> None:
    first, second, third = _add(cells, key, 0, units), _add(cells, key, 1, units), _add(cells, key, 2, units)
    scalars.energy += units * (2 * (first + second + third) - ROWS * units)
    scalars.deposits += 1
    if rarely(max(first, second, third) >= _CELL_LIMIT):  # they were within the limit, and have only risen
        _coarsen(scalars, cells, 1)
    elif rarely(scalars.deposits >= _REFRESH_EVERY):
        set_threshold(scalars, cells)


@not_inlined
def _add_any(scalars: Any, cells: np.ndarray, key: int, amount: float, clock: int) -> None:
    if rarely(amount >= _CELL_LIMIT - 1):
        bits = int(math.log2(amount)) - 12
        _coarsen(scalars, cells, bits)
        amount *= 2.0 ** float(-bits)
    units = int(amount)
    if units != amount:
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
    opened = [one for one in prefilters if one.is_open]
    for one in sorted(opened, key=lambda one: one.scalars["exponent"].item()):
        sums[one.width] = sums.get(one.width, 0) + one.masses
    return [sums[width] for width in sorted(sums, reverse=True)]


def _spread_over(masses: np.ndarray, width: int) -> np.ndarray:
    """The cells at another width. Each takes all that overlap it: its keys' mass, and more noise."""
    if masses.shape[1] == width:
        return masses
    edges, before = (
        np.arange(width + 1) * masses.shape[1],
        np.pad(np.cumsum(masses, axis=1), ((0, 0), (1, 0))),
    )
    return before[:, -(-edges[1:] // width)] - before[:, edges[:-1] // width]


class Prefilter:
    """The cells and their scalars. The cells exist only once the table of counters has overflowed."""

    def __init__(self, width: int, sigmas: float) -> None:
        self.width = width
        self.cells = np.zeros((ROWS, 0), np.int16)
        self.scalars = np.array([(0, 0, 0, 0, 1, 0, sigmas)], SCALARS)

    @property
    def is_open(self) -> bool:
        return bool(self.cells.size)

    @property
    def log_threshold(self) -> float:
        """log2 of the mass at which an item gets a counter."""
        return math.log2(self.scalars["threshold"][0]) + int(self.scalars["exponent"][0])

    @property
    def masses(self) -> np.ndarray:
        """The cells in counts."""
        return np.ldexp(self.cells, self.scalars["exponent"].item(), dtype=np.float64)

    @property
    def largest(self) -> float:
        """About the largest mass that any one key has in the cells."""
        return math.ldexp(np.abs(self.cells).max(axis=1, initial=0).min(), self.scalars["exponent"].item())

    def margin(self, risk: float) -> float:
        """`margin` in counts."""
        return math.ldexp(
            margin(self.scalars.view(np.recarray)[0], self.cells, risk), self.scalars["exponent"].item()
        )

    def fill(self, sums: Iterable[np.ndarray], floor: float) -> None:
        """Open the prefilter anew, with the sum of these masses and this log2 of its least threshold."""
        masses = sum((_spread_over(cells, self.width) for cells in sums), np.zeros((ROWS, self.width)))
        exponent = (int(np.abs(masses).max()) // (_CELL_LIMIT - 1)).bit_length()
        self.open(exponent)
        self.cells[:] = np.rint(np.ldexp(masses, -exponent))
        self.scalars["energy"], self.scalars["floor"] = np.square(self.cells, dtype=np.int64).sum(), floor
        set_threshold(self.scalars.view(np.recarray)[0], self.cells)

    def open(self, exponent: int = 0) -> None:
        self.cells = np.zeros((ROWS, self.width), np.int16)
        self.scalars["exponent"] = exponent
        self.scalars["per_unit"] = np.exp2(min(-exponent, 1000))

    def numbers(self) -> list[int]:
        return self.scalars.view(np.int64)[:4].tolist() if self.is_open else []

    def load(self, numbers: list[int], cells: bytes) -> None:
        if not numbers:
            return
        require(len(numbers) == 4 and len(cells) == self.width * BYTES_PER_COLUMN, "the prefilter's size")
        self.open(numbers[0])
        self.scalars.view(np.int64)[:4] = numbers
        self.cells[:] = np.frombuffer(cells, "<i2").reshape(self.cells.shape)
        self.scalars["energy"] = np.square(self.cells, dtype=np.int64).sum()
        require(0 < self.scalars["threshold"][0] < math.inf, "the prefilter's threshold")
