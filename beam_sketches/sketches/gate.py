"""The gate: a three-row CountSketch of the insertions that no counter took (paper §5.1).

An item whose estimate reaches the bar gets a counter, so no single item is large in the cells. That
makes the mean of the rows a safe estimate, and a sharper one than their median. Cells hold 15 bits
in units of 2**exponent; the unit grows when a cell would overflow, and fractions of it are rounded
at random.
"""

import math
from collections.abc import Iterable
from typing import Any

import numpy as np

from beam_sketches.model.compiled import aside, compiled, inlined
from beam_sketches.model.hashing import S, U, below, remix, uniform
from beam_sketches.model.instructions import rarely
from beam_sketches.sketches.stored import require

ROWS = 3
BYTES_PER_COLUMN = 2 * ROWS
#: The most that `Gate.numbers` take when stored.
NUMBER_BYTES = 26

_CELL_LIMIT = 1 << 14
_REFRESH_EVERY = 128
_MULTIPLIERS = np.array(
    [0x9FB21C651E98DF25, 0xD6E8FEB86659FD93, 0xA0761D6478BD642F, 0xE7037ED1A0B428DB, 0x8EBC6AF09C88C6E3], U
)

DIALS = np.dtype(
    [
        ("exponent", "i8"),
        ("deposits", "i8"),  # since the bar was last set
        ("floor", "f8"),  # log2 of the least bar, which the table of counters sets
        ("bar", "f8"),  # in units
        ("per_unit", "f8"),  # 2**-exponent
        ("energy", "i8"),  # the sum of the squared cells
        ("sigmas", "f8"),  # the bar is at least this many standard deviations of an estimate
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
def noise(dials: Any, cells: np.ndarray) -> float:
    """The standard deviation of `estimate`."""
    return math.sqrt(dials.energy / cells.shape[1]) / ROWS


@inlined
def margin(dials: Any, cells: np.ndarray, risk: float) -> float:
    """How far `ceiling` lies above the highest reading."""
    return noise(dials, cells) * math.sqrt(ROWS / (2 * risk ** (1 / ROWS)))


@inlined
def ceiling(dials: Any, cells: np.ndarray, key: int, risk: float) -> float:
    """A bound, in units, that a key's mass exceeds with probability at most `risk`.

    All three rows must fall short by the margin. Their noise is symmetric, so Chebyshev's
    inequality bounds each whatever the distribution.
    """
    highest = max(reading(cells, key, 0), reading(cells, key, 1), reading(cells, key, 2))
    return max(highest + margin(dials, cells, risk), 0.0)


@aside
def set_bar(dials: Any, cells: np.ndarray) -> None:
    dials.deposits = 0
    dials.bar = max(2.0 ** (dials.floor - dials.exponent), dials.sigmas * noise(dials, cells))


@aside
def _coarsen(dials: Any, cells: np.ndarray, bits: int) -> None:
    factor = 2.0 ** float(-bits)
    energy = 0
    for row in range(ROWS):
        for at in range(cells.shape[1]):
            cell = int(np.rint(cells[row, at] * factor))
            cells[row, at] = cell
            energy += cell * cell
    dials.energy = energy
    dials.exponent += bits
    dials.per_unit = 2.0 ** float(-dials.exponent)
    set_bar(dials, cells)


@inlined
def _add(cells: np.ndarray, key: int, row: int, units: int) -> int:
    at, sign = spot(cells, key, row)
    cell = cells[row, at] + sign * units
    cells[row, at] = cell
    return sign * cell


@inlined
def _add_units(dials: Any, cells: np.ndarray, key: int, units: int) -> None:
    first, second, third = _add(cells, key, 0, units), _add(cells, key, 1, units), _add(cells, key, 2, units)
    dials.energy += units * (2 * (first + second + third) - ROWS * units)
    dials.deposits += 1
    if rarely(max(first, second, third) >= _CELL_LIMIT):  # they were within the limit, and have only risen
        _coarsen(dials, cells, 1)
    elif rarely(dials.deposits >= _REFRESH_EVERY):
        set_bar(dials, cells)


@aside
def _add_any(dials: Any, cells: np.ndarray, key: int, amount: float, clock: int) -> None:
    if rarely(amount >= _CELL_LIMIT - 1):
        bits = int(math.log2(amount)) - 12
        _coarsen(dials, cells, bits)
        amount *= 2.0 ** float(-bits)
    units = int(amount)
    if units != amount:
        units += uniform(remix(key, clock)) < amount - units
    _add_units(dials, cells, key, units)


@inlined
def deposit(dials: Any, cells: np.ndarray, key: int, amount: float, clock: int) -> None:
    """Add `amount` units to a key's cells."""
    if rarely(amount != 1):
        _add_any(dials, cells, key, amount, clock)
    else:
        _add_units(dials, cells, key, 1)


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


def summed(gates: Iterable["Gate"]) -> list[np.ndarray]:
    """The masses of the open gates, added up for each width, the widest first."""
    sums: dict[int, np.ndarray] = {}
    for one in sorted((one for one in gates if one.is_open), key=lambda one: one.dials["exponent"].item()):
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


class Gate:
    """The cells and their dials. The cells exist only once the table of counters has overflowed."""

    def __init__(self, width: int, sigmas: float) -> None:
        self.width = width
        self.cells = np.zeros((ROWS, 0), np.int16)
        self.dials = np.array([(0, 0, 0, 0, 1, 0, sigmas)], DIALS)

    @property
    def is_open(self) -> bool:
        return bool(self.cells.size)

    @property
    def log_bar(self) -> float:
        """log2 of the mass at which an item gets a counter."""
        return math.log2(self.dials["bar"][0]) + int(self.dials["exponent"][0])

    @property
    def masses(self) -> np.ndarray:
        """The cells in counts."""
        return np.ldexp(self.cells, self.dials["exponent"].item(), dtype=np.float64)

    def margin(self, risk: float) -> float:
        """`margin` in counts."""
        return math.ldexp(
            margin(self.dials.view(np.recarray)[0], self.cells, risk), self.dials["exponent"].item()
        )

    def fill(self, sums: Iterable[np.ndarray], floor: float) -> None:
        """Open the gate anew, with the sum of these masses and this log2 of its least bar."""
        masses = sum((_spread_over(cells, self.width) for cells in sums), np.zeros((ROWS, self.width)))
        exponent = (int(np.abs(masses).max()) // (_CELL_LIMIT - 1)).bit_length()
        self.open(exponent)
        self.cells[:] = np.rint(np.ldexp(masses, -exponent))
        self.dials["energy"], self.dials["floor"] = np.square(self.cells, dtype=np.int64).sum(), floor
        set_bar(self.dials.view(np.recarray)[0], self.cells)

    def open(self, exponent: int = 0) -> None:
        self.cells = np.zeros((ROWS, self.width), np.int16)
        self.dials["exponent"] = exponent
        self.dials["per_unit"] = np.exp2(min(-exponent, 1000))

    def numbers(self) -> list[int]:
        return self.dials.view(np.int64)[:4].tolist() if self.is_open else []

    def load(self, numbers: list[int], cells: bytes) -> None:
        if not numbers:
            return
        require(len(numbers) == 4 and len(cells) == self.width * BYTES_PER_COLUMN, "the gate's size")
        self.open(numbers[0])
        self.dials.view(np.int64)[:4] = numbers
        self.cells[:] = np.frombuffer(cells, "<i2").reshape(self.cells.shape)
        self.dials["energy"] = np.square(self.cells, dtype=np.int64).sum()
        require(0 < self.dials["bar"][0] < math.inf, "the gate's bar")
