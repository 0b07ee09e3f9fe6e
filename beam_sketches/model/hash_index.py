"""Looking many hashes up among few."""

import numpy as np

#: The filter has about 2**5 flags for each hash, and from 2**16 to 2**24 in all.
_FILTER_EXTRA_BITS = 5
_FILTER_LEAST_BITS = 16
_FILTER_MOST_BITS = 24


class HashIndex:
    """Some hashes, each known by its place among them."""

    def __init__(self, hashes: np.ndarray) -> None:
        self._order = np.argsort(hashes)
        self._sorted = hashes[self._order]
        bits = len(hashes).bit_length() + _FILTER_EXTRA_BITS
        bits = min(max(bits, _FILTER_LEAST_BITS), _FILTER_MOST_BITS)
        self._mask = (1 << bits) - 1
        # Most hashes that are looked up are absent, which one look at this filter shows.
        self._filter = np.zeros(1 << bits, bool)
        self._filter[hashes & self._mask] = True

    def find(self, hashes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The rows of `hashes` that the index has, and the place in the index of each."""
        rows = np.flatnonzero(self._filter[hashes & self._mask])
        nearest = self._sorted.searchsorted(hashes[rows]).clip(max=len(self._sorted) - 1)
        is_found = self._sorted[nearest] == hashes[rows]
        return rows[is_found], self._order[nearest[is_found]]


def are_among(hashes: np.ndarray, others: np.ndarray) -> np.ndarray:
    """As `np.isin`, in a fraction of its time."""
    is_among = np.zeros(len(hashes), bool)
    rows, _ = HashIndex(others).find(hashes)
    is_among[rows] = True
    return is_among
