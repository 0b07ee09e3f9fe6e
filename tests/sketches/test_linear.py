import numpy as np
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import beam_sketches as bs
from benchmarks import workloads
from tests.sketches.families import FAMILIES
from tests.statistics import assert_accurate, assert_share, sizes

linear = pytest.mark.parametrize(
    "make", [FAMILIES["count-sketch"], FAMILIES["stable"]], ids=["count", "stable"]
)
streams = st.lists(st.builds(bs.insert, st.integers(0, 80), st.integers(0, 2**50)), max_size=70)


def totals(workload):
    """Each item once, with its count: the same sketch as from the whole stream, but sooner."""
    return pa.table({"item": np.arange(len(workload.counts)), "value": workload.counts})


@linear
@settings(max_examples=30, deadline=None, derandomize=True, database=None)
@given(streams, streams, streams)
def test_any_order_and_any_merge_give_the_same_bytes(make, first, second, third):
    a, b, c = (make(memory=900).update(events) for events in (first, second, third))
    whole = make(memory=900, shards=5).update((first + second + third)[::-1])
    assert a.merge(b).merge(c) == c.merge(a.merge(b)) == b.merge(c).merge(a) == whole
    assert (whole - a - b - c).moment().value == 0


@pytest.mark.parametrize("p", [0.05, 0.5, 1, 2])
def test_the_distance_between_streams_survives_a_huge_common_part(p):
    common = [bs.insert(n, 10**14) for n in range(3000)]
    estimates = []
    for seed in range(20):
        left, right = (bs.StableSketch(p, memory="36KB", seed=seed).update(common) for _ in range(2))
        difference = left.update([bs.insert(n, 3) for n in range(20)]) - right.update(range(10, 40))
        estimates.append(difference.moment())
    assert_accurate(f"F{p}", estimates, 10 * 3**p + 10 * 2**p + 20, 0.14)
    assert difference.norm().value == pytest.approx(difference.moment().value ** (1 / p))


@sizes(quick=20, full=40)
@pytest.mark.parametrize("p", [0.5, 1, 1.5, 2])
@pytest.mark.parametrize(("shape", "limit"), [(workloads.uniform, 0.04), (workloads.zipf, 0.15)])
def test_stable_sketch(shape, limit, p, size):
    workload = shape(size.scale, operations=0)
    table = totals(workload)
    estimates = [
        bs.StableSketch(p, memory="64KB", seed=seed).update(table).moment() for seed in range(size.seeds)
    ]
    assert_accurate(f"StableSketch({p}), {shape.__name__}", estimates, workload.moment(p), limit)


def test_count_sketch():
    workload = workloads.zipf(0.05, operations=0)
    sketches = [bs.CountSketch(memory="16KB", seed=seed).update(totals(workload)) for seed in range(200)]
    assert_accurate("F2", [sketch.moment(2) for sketch in sketches], workload.moment(2), 0.035)
    for item in 0, 100, 40_000:
        counts = [sketch.count(item) for sketch in sketches]
        assert_share(
            f"item {item}", [count.low <= workload.counts[item] <= count.high for count in counts], 0.95
        )
        assert max(count.high - count.low for count in counts) < 0.02 * workload.moment(2) ** 0.5


@linear
def test_another_moment_is_refused(make):
    with pytest.raises(ValueError, match="only.*Summary"):
        make().moment(3)


@linear
def test_merging_cannot_overflow(make):
    big = make().update([bs.insert("a", 2**62)])
    with pytest.raises(OverflowError, match="would overflow"):
        big.merge(big)
