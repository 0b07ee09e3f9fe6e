"""Making forgotten items look, in a table of counters, like items that it never saw."""

import math

import numpy as np

from beam_sketches.model.hash_index import are_among
from beam_sketches.model.hashing import key_of
from beam_sketches.sketches.common.scrubbing import randomness, scrub
from beam_sketches.sketches.counters import ageing
from beam_sketches.sketches.counters.eviction import BudgetedRows
from beam_sketches.sketches.counters.layout import KEY_BITS

#: The chance that an item has more mass in the prefilter than an erasure allows for.
_RISK = 0.05


def remove_traces(table: BudgetedRows, hashes: np.ndarray, clock: int) -> None:
    """Drop the rows of zeros that forgotten items have left, and scrub those items from the prefilter.

    Upper bounds on the other items rest on the prefilter's cells. If a share of the cells is replaced, that
    share of the most that an item may have there is added to the mass that counts as lost. Once this
    allowance is as large as all that the cells could tell, they are dropped, and further erasures cost
    nothing.
    """
    keys = np.unique(key_of(hashes, KEY_BITS))
    # A key below theta has left no trace, and one from the limit up was never counted.
    keys = keys[(keys >= table["theta"]) & (keys < table["limit"])]
    is_erased = are_among(table.column("key"), keys)
    if is_erased.any():
        table.delete(is_erased)
        table.tidy()

    prefilter = table.prefilter
    if not prefilter.cells.any():
        return
    most_per_item = 2**prefilter.log_threshold + prefilter.margin(_RISK)
    # The loss is rounded at random, since rounding each of many small erasures up would soon add up to
    # everything. The draw depends on the cells, so it must come before they are scrubbed.
    rounding = randomness(prefilter, keys).random_sample()
    replaced = scrub(prefilter, keys)
    lost = math.floor(most_per_item * replaced / prefilter.width + rounding)
    if not lost:
        return
    if table["lost_early"] + lost >= most_per_item:
        ageing.renew(table, clock)
    else:
        ageing.allow_for_loss(table, lost, clock)
