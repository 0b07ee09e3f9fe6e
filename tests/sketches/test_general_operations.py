"""`LevelSets` and `Reservoir` under contractions and time deletions."""

import math

import numpy as np
import pytest

import beam_sketches as bs
from benchmarks import workloads
from tests.sketches.families import ZIGZAG, exact_counts, text_bytes
from tests.statistics import assert_accurate, sizes

shapes = pytest.mark.parametrize("shape", [workloads.zipf, workloads.uniform])


@sizes(quick=25, full=40)
@shapes
@pytest.mark.parametrize("history", [False, True])
def test_level_sets(shape, history, size):
    if history:
        workload = shape(size.scale, operations=0).with_time_deletions()
        assert 0.4 < workload.moment(1) / (2e6 * size.scale) < 0.65
    else:
        workload = shape(size.scale, workloads.SCALE, 0.5).with_operations(
            int(5e4 * size.scale), int(2e5 * size.scale), workloads.POWER, 0.5
        )
    make = bs.LevelSets
    sketches = [
        make(history, memory=size.memory(2048), seed=s).update(workload.table) for s in range(size.seeds)
    ]
    label = f"LevelSets, {shape.__name__}, {'time deletions' if history else 'contractions'}"
    # Interpolating inside merged checkpoints is not exactly unbiased.
    bias, limit = 0.005 * history, min(size.limit(0.1), 0.2)
    for p in 0.5, 1, 2, 3:
        assert_accurate(f"{label}, F{p}", [s.moment(p) for s in sketches], workload.moment(p), limit, bias)
    entropies = [sketch.entropy() for sketch in sketches]
    assert_accurate(f"{label}, entropy", entropies, workload.entropy(), size.limit(0.15), bias, absolute=True)


@pytest.mark.long
def test_level_sets_with_many_levels_and_a_contraction_that_is_not_monotone():
    rng = np.random.default_rng(0)
    items = np.concatenate([rng.zipf(1.3, 20_000) % 10**6, rng.integers(0, 4000, 30_000)])
    events = [bs.insert(item) for item in rng.permutation(items).tolist()]
    events[::100] = [bs.contract(item, ZIGZAG) for item in rng.integers(0, 1000, 500).tolist()]
    counts = np.array(list(exact_counts(events).values()), float)
    sketches = [bs.LevelSets(memory="6KB", seed=seed).update(events) for seed in range(40)]
    for p in 0, 1, 2:
        assert_accurate(f"F{p}", [sketch.moment(p) for sketch in sketches], (counts**p).sum(), 0.12)


@sizes(quick=30, full=100)
@shapes
def test_reservoir(shape, size):
    workload = shape(size.scale, operations=0).with_time_deletions()
    totals = [
        bs.Reservoir(memory=size.memory(128), seed=s).update(workload.table).total()
        for s in range(size.seeds)
    ]
    assert_accurate(f"Reservoir, {shape.__name__}, F1", totals, workload.moment(1), size.limit(0.03))


def test_reservoir_with_large_counts():
    events = [bs.insert(n, 10 ** (n % 7)) for n in range(6000)] + [bs.forget(n) for n in range(2000)]
    totals = [bs.Reservoir(memory="4KB", seed=seed, shards=2).update(events).total() for seed in range(60)]
    assert_accurate("F1", totals, sum(10 ** (n % 7) for n in range(2000, 6000)), 0.06)
    assert bs.Reservoir(memory="1KB").update(events[:6000]).total().exact


def test_direct_entropy_is_the_limit_of_the_papers_interpolation():
    """The paper (§5.3) extrapolates to p = 1 from moments just below it, at Chebyshev points."""
    workload = workloads.zipf(0.05)
    nodes = -(1 + np.cos((np.arange(4) + 0.5) * math.pi / 4)) / (4 * 5 * math.log2(len(workload)))
    direct, interpolated = [], []
    for seed in range(20):
        sketch = bs.LevelSets(memory="32KB", seed=seed).update(workload.table)
        total = sketch.total().value
        tsallis = [(1 - sketch.moment(1 + y).value / total ** (1 + y)) / y for y in nodes]
        interpolated.append(np.polynomial.Polynomial.fit(nodes, tsallis, 3)(0) / math.log(2))
        direct.append(sketch.entropy().value)
    assert np.std(direct) > 0.01
    assert interpolated == pytest.approx(direct, abs=1e-4)


@pytest.mark.parametrize("scale", [0.02, pytest.param(1, marks=pytest.mark.slow)])
def test_size_stays_within_memory_on_a_stream_ten_times_longer(scale):
    table = workloads.zipf(10 * scale, operations=0).with_time_deletions().table
    memory = int(2**21 * scale)
    for sketch in (
        bs.LevelSets(True, memory=memory),
        bs.HeavyHitters(True, memory=memory),
        bs.Reservoir(memory=memory // 16),
    ):
        for part in range(10):
            sketch.update(table.slice(part * len(table) // 10, len(table) // 10))
            assert len(sketch.to_bytes()) <= sketch.memory + text_bytes(sketch)
        print(
            f"\n{sketch}: {(len(sketch.to_bytes()) - text_bytes(sketch)) / sketch.memory:.0%} of memory",
            end="",
        )
