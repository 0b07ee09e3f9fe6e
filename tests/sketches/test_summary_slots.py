"""A `Summary`'s open-addressed table, with its rows more crowded than a stream's ever are."""

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from beam_sketches.sketches.summary import loop, thinning
from beam_sketches.sketches.summary.shape import shape_for
from beam_sketches.sketches.summary.table import SummaryTable


@settings(max_examples=100, deadline=None, derandomize=True, database=None)
@given(st.integers(0, 999), st.sampled_from([3, 40, 400]), st.floats(0, 1), st.booleans())
def test_clearing_keeps_every_other_row_where_it_is_found(seed, homes, leaving, two_generations):
    random, table = np.random.default_rng(seed), SummaryTable(shape_for(64_000))
    table.allocate(200, two_generations)
    rows, origins, olds = table.slots
    keys = np.unique(random.integers(0, 2**44, 40_000))
    home = ((keys.astype(np.uint64) * np.uint64(0x9E3779B97F4A7C15)) >> 32) * len(rows) >> 32
    keys = random.permutation(keys[(home + seed) % len(rows) < homes])[:200]
    for number, key in enumerate(keys, 1):
        slot = loop.slot_of(rows, key)
        rows[slot], origins[slot], olds[slot : slot + 1] = (key, number), number, number
    rows["count"][(rows["count"] > 0) & (random.random(len(rows)) < leaving)] = -1
    staying = dict(rows[rows["count"] > 0].tolist())

    thinning._clear(table.scalars, table.slots)

    assert table["rows"] == np.count_nonzero(rows["count"]) == len(staying)
    for key in keys:
        slot = loop.slot_of(rows, key)
        assert rows["count"][slot] == staying.get(key, 0)
        assert key not in staying or {origins[slot], *olds[slot : slot + 1]} == {staying[key]}
