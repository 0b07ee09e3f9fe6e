"""Making forgotten items look, in a table of counters, like items that it never saw."""

import math
from typing import TYPE_CHECKING

import numpy as np

from beam_sketches.model.hashing import key_of
from beam_sketches.sketches.common.scrubbing import randomness, scrub
from beam_sketches.sketches.counters import ageing
from beam_sketches.sketches.counters.layout import KEY_BITS, NONE

if TYPE_CHECKING:
    from beam_sketches.sketches.counters.table import Counters


def remove_traces(table: "Counters", hashes: np.ndarray, clock: int) -> None:
    """Drop the items' rows of zeros, and scrub the prefilter.

    Upper bounds on the other items rest on the cells. So the share of the cells that was replaced is added,
    of the most that an item may have there, to the mass that counts as lost. Once that allowance is as large
    as all that the cells could tell, they are dropped, and further erasures cost nothing.
    """
    keys = np.unique(key_of(hashes, KEY_BITS))
    keys, cells = keys[(keys >= table["theta"]) & (keys < table["limit"])], table.prefilter
    if (rows := np.isin(table.column("key"), keys)).any():
        table.column("key")[rows] = NONE
        table.tidy()
    if not cells.cells.any():
        return
    most, rounding = 2**cells.log_threshold + cells.margin(0.05), randomness(cells, keys).random_sample()
    # Rounded at random, since rounding each of many small erasures up would soon add up to everything.
    lost = math.floor(most * scrub(cells, keys) / cells.width + rounding)
    if lost and table["lost_early"] + lost >= most:
        ageing.renew(table, clock)
    elif lost:
        ageing.allow_for_loss(table, lost, clock)
