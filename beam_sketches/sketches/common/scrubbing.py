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
_KEY_LIMIT = 2**62


@compiled
def _set_readings(cells: np.ndarray, keys: np.ndarray, values: np.ndarray) -> None:
    """Overwrite the keys' cells, so that key i reads `values[row, i]` in each row."""
    for at in range(len(keys)):
        for row in range(ROWS):
            column, sign = spot(cells, keys[at], row)
            cells[row, column] = sign * values[row, at]


def scrub(prefilter: Prefilter, keys: np.ndarray) -> int:
    """Give a random key's readings to each key whose own stand out, and return how many keys did.

    The random choices follow from the cells as they were, so nobody can repeat them from the result.
    """
    cells = prefilter.cells.astype(np.float64)
    if len(keys) == 0 or not cells.any():
        return 0
    random = randomness(prefilter, keys)
    random_totals = _random_readings(cells, _RANDOM_KEYS, random).sum(axis=0)
    most_ordinary = np.quantile(random_totals, _ORDINARY)
    standing_out = keys[readings(cells, keys).sum(axis=0) > most_ordinary]
    _set_readings(prefilter.cells, standing_out, _random_readings(cells, len(standing_out), random))
    prefilter.recount_energy()
    return len(standing_out)


def randomness(prefilter: Prefilter, keys: np.ndarray) -> np.random.RandomState:
    """A generator seeded by the cells and the keys. NumPy promises never to change `RandomState`'s output."""
    seed = hash_parts([prefilter.cells, keys])
    return np.random.RandomState(np.array([seed]).view(np.uint32))


def _random_readings(cells: np.ndarray, count: int, random: np.random.RandomState) -> np.ndarray:
    """Each row's readings for so many random keys."""
    return readings(cells, random.randint(0, _KEY_LIMIT, count, np.int64))
