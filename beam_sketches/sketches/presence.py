"""What a shard knows of which items it has, for `overlap`."""

from typing import NamedTuple

import numpy as np


class Presence(NamedTuple):
    """Every item whose key, the leading `bits` of its hash, is below `door`.

    A sketch with more than that sample also gives its best estimate of the number of items, that
    estimate's variance, and for each key how much of its 1 the estimate takes from this sample.
    """

    keys: np.ndarray
    bits: int
    door: int
    best: tuple[float, float, np.ndarray] | None = None
