"""The coin that samples insertions. Its rate falls in steps."""

import math

import numpy as np

from beam_sketches.jit import inlined
from beam_sketches.jit.instructions import rarely

STEP_RATIO = 0.75
LAST_STEP = 200
#: The rate at each step. The last is below 2**-80.
RATES = np.cumprod([1] + [STEP_RATIO] * LAST_STEP)


@inlined
def tails(rate: float, draw: float, most: int) -> int:
    """How many coins fail before the first success, up to `most`. `draw` is uniform between 0 and 1."""
    if draw < rate:
        return 0
    # The chance of any success is at most rate * most. That settles most draws without a logarithm.
    if not rarely(draw < rate * most):
        return most
    failures = math.log1p(-draw) / math.log1p(-rate)
    return int(failures) if failures < most else most
