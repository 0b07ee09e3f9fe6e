"""Rows that are taken back by subtraction, until a table has turned over twenty times."""

import numpy as np
import pytest

import beam_sketches as bs
from benchmarks.workloads import live_table
from tests.statistics import assert_accurate, assert_share, sizes


@sizes(quick=12, full=30, scale=0.02)
@pytest.mark.parametrize("amounts", [False, True], ids=["rows", "amounts"])
def test_sums_and_top_items_of_the_live_rows(size, amounts):
    events, counts = live_table(size.scale, amounts)
    memory, top = size.memory(64) * (1 if size.scale == 1 else 4), 100 if size.scale == 1 else 10
    summaries = [bs.Summary(memory=memory, seed=seed).update(events) for seed in range(size.seeds)]
    limit = 0.02 * (2**16 / memory) ** 0.5
    assert not any(summary.distinct().exact for summary in summaries)
    assert_accurate("F0", [one.distinct() for one in summaries], np.count_nonzero(counts), limit)
    assert_accurate("F1", [one.total() for one in summaries], counts.sum(), limit)
    assert_accurate("F2", [one.moment(2) for one in summaries], np.sum(counts**2), limit)
    leaders, found, covered = set(np.argsort(-counts)[:top]), [], []
    for seed in range(size.seeds):
        named = bs.HeavyHitters(memory=memory, seed=seed).update(events).top(top)
        found += [item in leaders for item, _ in named] + [False] * (top - len(named))
        covered += [count.low <= counts[item] <= count.high for item, count in named]
    assert_share(f"\ntop {top} found", found, 0.9)
    assert_share("their counts covered", covered, 0.9)
