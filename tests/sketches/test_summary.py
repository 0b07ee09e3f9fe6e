import math
from functools import partial

import pytest

import beam_sketches as bs
from benchmarks import workloads
from tests.sketches.families import ZIGZAG
from tests.statistics import assert_accurate, assert_share, sizes

WORKLOADS = {
    "zipf": workloads.zipf,
    "halving": partial(workloads.zipf, op=workloads.SCALE, value=0.5),
    "uniform": workloads.uniform,
    "early forget": workloads.early_forget,
}


def summaries(workload, size, kilobytes=128, shards=1):
    make = partial(
        bs.Summary, memory=size.memory(kilobytes) + (shards - 1) * 128 * (size.scale < 1), shards=shards
    )
    return [make(seed=seed).update(workload.table) for seed in range(size.seeds)]


def test_forget_then_insert_again():
    summary = bs.Summary().update(["a", "a", "a", "b", bs.forget("a"), "a", bs.insert("c", 4)])
    assert summary.distinct() == bs.Estimate(3, 3, 3, True)
    assert float(summary.total()) == 6
    assert summary.moment(2).value == 18
    assert summary.moment(0.5).value == pytest.approx(4)
    assert summary.sum(lambda count: count > 1).value == 1
    assert [(band, found.value) for band, found in summary.histogram()] == [
        ((1, 1), 2),
        ((2, 3), 0),
        ((4, 7), 1),
    ]


def test_events_at_one_time_apply_in_the_order_given():
    assert bs.Summary().update([bs.insert("a", time=5), bs.forget("a", time=5)]).total().value == 0
    assert bs.Summary().update([bs.forget("a", time=5), bs.insert("a", time=5)]).total().value == 1


def test_renyi_entropy():
    summary = bs.Summary().update([bs.insert("a", 2), "b", "c"])
    assert summary.entropy().value == pytest.approx(1.5)
    assert summary.entropy(order=0).value == pytest.approx(math.log2(3))
    assert summary.entropy(order=2).value == pytest.approx(-math.log2(3 / 8))
    assert summary.entropy(order=5000).value == pytest.approx(1, abs=1e-3)


def test_exact_moments_keep_every_digit():
    assert bs.Summary().update([bs.insert("a", 2**62 + 1)]).moment(3).value == (2**62 + 1) ** 3


def test_bad_questions_are_refused():
    summary = bs.Summary().update([bs.insert("a", 1000)])
    for question, words in [
        (lambda: summary.moment(-1), "p must lie"),
        (lambda: summary.moment(math.nan), "p must lie"),
        (lambda: summary.distinct(confidence=95), "confidence must lie"),
        (lambda: summary.sum(lambda count: math.inf), "turns 1000 into inf"),
    ]:
        with pytest.raises(ValueError, match=words):
            question()
    with pytest.raises(OverflowError, match="too large for a float"):
        summary.moment(500)


def test_a_contraction_that_is_not_monotone_is_refused_even_for_an_unseen_item():
    with pytest.raises(ValueError, match="'zigzag'.*LevelSets"):
        bs.Summary().update([bs.contract("a", ZIGZAG)])


@pytest.mark.parametrize("make", [bs.Summary, bs.HeavyHitters, bs.LevelSets])
def test_a_contraction_that_fails_on_a_real_count_changes_nothing(make):
    sly = bs.contraction("sly", lambda count: count + 1 if count == 5000 else count)
    sketch = make(shards=4).update([bs.insert("a", 5000)])
    before = sketch.to_bytes()
    with pytest.raises(ValueError, match="turns 5000 into 5001"):
        sketch.update([*"bcdefgh", bs.contract("b", sly), bs.contract("a", sly)])
    assert sketch.to_bytes() == before


@sizes(quick=30, full=100)
@pytest.mark.parametrize("shards", [1, 8])
@pytest.mark.parametrize("name", WORKLOADS)
def test_accuracy(name, shards, size):
    workload = WORKLOADS[name](size.scale)
    sketches = summaries(workload, size, shards=shards)
    label = f"Summary, {name}, {shards} shard(s)"
    for p in 0, 0.5, 1, 1.5, 2:
        assert_accurate(
            f"{label}, F{p}", [s.moment(p) for s in sketches], workload.moment(p), size.limit(0.03)
        )
    entropies = [sketch.entropy() for sketch in sketches]
    assert_accurate(f"{label}, entropy", entropies, workload.entropy(), size.limit(0.07), absolute=True)


@sizes(quick=30, full=100)
@pytest.mark.parametrize("shards", [1, 8])
@pytest.mark.parametrize(("needles", "limit"), [(1, 0.04), (1000, 0.09)])
def test_f2_of_needles_among_singletons(needles, limit, shards, size):
    workload = workloads.needles(math.ceil(needles * size.scale), size.scale)
    estimates = [sketch.moment(2) for sketch in summaries(workload, size, shards=shards)]
    assert_accurate(
        f"Summary, {needles} needles, {shards} shard(s), F2", estimates, workload.moment(2), size.limit(limit)
    )


@sizes(quick=30, full=100)
@pytest.mark.parametrize("name", ["zipf", "uniform"])
def test_accuracy_at_64_kb(name, size):
    workload = WORKLOADS[name](size.scale)
    sketches = summaries(workload, size, 64)
    for p in 0, 1, 2:
        estimates = [sketch.moment(p) for sketch in sketches]
        assert_accurate(f"Summary at 64 KB, {name}, F{p}", estimates, workload.moment(p), size.limit(0.02))


@pytest.mark.parametrize("make", [bs.Summary, bs.LevelSets])
def test_sums_histograms_and_renyi_entropy_beyond_memory(make):
    workload = workloads.uniform(0.05)
    sketches = [make(memory="12KB", seed=seed).update(workload.table) for seed in range(40)]
    counts = workload.counts[workload.counts > 0]
    above = [sketch.sum(lambda count: max(count - 5, 0)) for sketch in sketches]
    assert_accurate("sum", above, (counts - 5).clip(0).sum(), 0.1)
    for band in (1, 1), (4, 7), (8, 15):
        truth = ((counts >= band[0]) & (counts <= band[1])).sum()
        assert_accurate(f"band {band}", [dict(sketch.histogram())[band] for sketch in sketches], truth, 0.25)
    collision = -math.log2(workload.moment(2) / workload.moment(1) ** 2)
    assert_accurate(
        "order 2", [sketch.entropy(order=2) for sketch in sketches], collision, 0.12, absolute=True
    )


@pytest.mark.parametrize("make", [bs.Summary, bs.LevelSets])
def test_intervals_hold_in_bands_of_few_large_counts(make):
    workload = workloads.zipf(0.1)
    histograms = [
        dict(make(memory="12KB", seed=seed).update(workload.table).histogram()) for seed in range(50)
    ]
    for least, most in histograms[0]:
        truth = ((workload.counts >= least) & (workload.counts <= most)).sum()
        found = [histogram[least, most] for histogram in histograms]
        assert_share(f"{least}-{most}", [each.low <= truth <= each.high for each in found], 0.95)


def test_weighted_insertions_are_unbiased():
    events = [bs.insert(n % 4000, 1 + n * 7919 % 1000) for n in range(8000)] + [
        bs.forget(n) for n in range(1000)
    ]
    exact = bs.Summary().update(events)
    sketches = [bs.Summary(memory="4KB", seed=seed).update(events) for seed in range(60)]
    for p in 0, 1, 2:
        assert_accurate(f"F{p}", [sketch.moment(p) for sketch in sketches], exact.moment(p).value, 0.12)
