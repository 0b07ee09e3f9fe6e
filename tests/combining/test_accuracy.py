"""Errors and intervals after a tree of unions, and after folds."""

from collections import defaultdict
from functools import cache

import numpy as np
import pytest

import beam_sketches as bs
from benchmarks import workloads
from benchmarks.combine_steps import combined
from tests.batches import as_batch
from tests.statistics import assert_accurate, assert_share, sizes


@cache
def stream(name, scale):
    """A workload, and its events with their places for times."""
    workload = getattr(workloads, name)(scale)
    return workload, as_batch(workload.table.append_column("time", [np.arange(len(workload))]))


@sizes(quick=10, full=40, scale=0.1)
@pytest.mark.parametrize("parts", [1, 16, pytest.param(256, marks=pytest.mark.long)])
@pytest.mark.parametrize("name", ["zipf", pytest.param("uniform", marks=pytest.mark.long)])
def test_a_tree_of_unions_is_as_accurate_as_one_sketch(name, parts, size):
    workload, batch = stream(name, size.scale)
    sketches = [combined(bs.Summary(memory=size.memory(64), seed=n), batch, parts) for n in range(size.seeds)]
    assert not any(sketch.distinct().exact for sketch in sketches)
    assert {(sketch.total(), sketch.events) for sketch in sketches} == {
        (bs.Estimate(*[workload.moment(1)] * 3, True), len(workload))
    }
    assert max(len(sketch.to_bytes()) for sketch in sketches) <= size.memory(64)
    for p, error in (0, 0.02), (2, 0.03):
        estimates = [sketch.moment(p) for sketch in sketches]
        assert_accurate(f"{name}, {parts} parts, F{p}", estimates, workload.moment(p), size.limit(error))


@sizes(quick=10, full=40, scale=0.03)
def test_forgotten_insertions_cost_no_accuracy(size):
    workload, batch = stream("mostly_forgotten", size.scale)
    survivors = workload.table["item"].filter(workload.counts[workload.items] > 0)
    estimates = defaultdict(list)
    for seed in range(size.seeds):
        make = lambda seed=seed: bs.Summary(memory=size.memory(64), seed=seed)  # noqa: E731
        estimates["combined"].append(combined(make(), batch, 16).distinct())
        estimates["alone"].append(make().update(survivors).distinct())
        estimates["in order"].append(make().update(workload.table).distinct())
    for name, error in ("combined", 0.015), ("alone", 0.015), ("in order", 0.1):
        assert_accurate(f"mostly forgotten, {name}", estimates[name], workload.moment(0), size.limit(error))
    # The widths hardly vary with the seed, so they can be held much closer than the errors.
    widths = {name: np.mean([one.high - one.low for one in some]) for name, some in estimates.items()}
    assert widths["combined"] < 1.25 * widths["alone"] < widths["in order"] / 2


@sizes(quick=10, full=40, scale=0.1)
def test_a_fold_of_many_panes_with_forgets(size):
    workload, batch = stream("uniform", size.scale)
    estimates = [
        combined(bs.Summary(memory=size.memory(64), seed=seed), batch, 4, len(batch) // 30).distinct()
        for seed in range(size.seeds)
    ]
    assert_accurate("30 panes, F0", estimates, workload.moment(0), size.limit(0.02))


@pytest.mark.long
@sizes(quick=5, full=20, scale=0.25)
@pytest.mark.parametrize("parts", [16, 256])
def test_the_top_items_are_found(parts, size):
    workload, batch = stream("zipf", size.scale)
    top, found, covered = {f"item-{number}" for number in np.argsort(-workload.counts)[:20]}, [], []
    for seed in range(size.seeds):
        ranking = combined(bs.HeavyHitters(memory=size.memory(64), seed=seed), batch, parts).top(20)
        found += [item in top for item, _ in ranking]
        covered += [count.low <= workload.counts[int(item[5:])] <= count.high for item, count in ranking]
    assert_share(f"{parts} parts, top 20 found", found, 0.98)
    assert_share("covered", covered, 0.95)
