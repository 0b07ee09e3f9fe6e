"""Taking the traces of erased items out of a prefilter.

An item's mass in the cells is not known, so it cannot be subtracted. Where its reading stands out from those
of random keys, its cells get the readings of a random key. The other items in those cells lose their mass
there, so the keys whose readings are ordinary are left alone.
"""

import numpy as np

from beam_sketches.jit import compiled
from beam_sketches.model.hashing import hash_parts
from beam_sketches.sketches.common.prefilter import ROWS, Prefilter, readings, spot

#: A reading stands out above this share of random keys' readings. A higher share leaves more of the erased
#: items' mass, and a lower one makes their readings smaller than strangers'.
_ORDINARY = 0.87
_RANDOM_KEYS = 512


@compiled
def _set_readings(cells: np.ndarray, keys: np.ndarray, values: np.ndarray) -> None:
    for place in range(len(keys)):
        for row in range(ROWS):
            at, sign = spot(cells, keys[place], row)
            cells[row, at] = sign * values[row, place]


def scrub(prefilter: Prefilter, keys: np.ndarray) -> int:
    """Replace the readings that stand out, and return how many they were.

    The random choices follow from the cells as they were, so nobody can repeat them from the result.
    """
    cells = prefilter.cells.astype(np.float64)
    if not (len(keys) and cells.any()):
        return 0
    random = randomness(prefilter, keys)
    usual = np.quantile(_random_readings(cells, _RANDOM_KEYS, random).sum(axis=0), _ORDINARY)
    keys = keys[readings(cells, keys).sum(axis=0) > usual]
    _set_readings(prefilter.cells, keys, _random_readings(cells, len(keys), random))
    prefilter.scalars["energy"] = np.square(prefilter.cells, dtype=np.int64).sum()
    return len(keys)


def randomness(prefilter: Prefilter, keys: np.ndarray) -> np.random.RandomState:
    """Numbers that follow from the cells and the keys. NumPy promises this generator's for good."""
    return np.random.RandomState(np.array([hash_parts([prefilter.cells, keys])]).view(np.uint32))


def _random_readings(cells: np.ndarray, count: int, random: np.random.RandomState) -> np.ndarray:
    return readings(cells, random.randint(0, 2**62, count, np.int64))
