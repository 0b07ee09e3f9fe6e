"""What two sketches share."""

from dataclasses import astuple, fields

import numpy as np
import pytest

import beam_sketches as bs
from tests.statistics import assert_accurate, assert_share

FAMILIES = [bs.Summary, bs.LevelSets, bs.HeavyHitters]


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("shards", [1, 4])
def test_small_sketches_overlap_exactly_after_forgets(family, shards):
    a = family(shards=shards).update([*"abcdef", bs.forget("f"), bs.forget("a")])
    b = family(shards=shards, memory="32KB").update([*"aefg", bs.insert("d", 9)])
    assert astuple(bs.overlap(a, b)) == tuple((n, n, n, True) for n in (2, 2, 3, 7, 2 / 7))
    assert bs.overlap(family(), family()).jaccard == bs.Estimate(0, 0, 0, True)


@pytest.mark.long
@pytest.mark.parametrize(
    ("family", "error"), [(bs.Summary, 0.04), (bs.LevelSets, 0.07), (bs.HeavyHitters, 0.14)]
)
@pytest.mark.parametrize(("shards", "repeats"), [(1, 1), (4, 1), (1, 8)])
def test_the_five_answers_against_the_truth(family, error, shards, repeats):
    forgets = [bs.forget(item) for item in range(0, 30_000, 3)]
    found = [
        bs.overlap(
            family(memory="32KB", seed=seed, shards=shards)
            .update(np.tile(np.arange(30_000), repeats))
            .update(forgets),
            family(memory="48KB", seed=seed, shards=shards).update(np.arange(15_000, 50_000)),
        )
        for seed in range(40)
    ]
    for field, truth in zip(fields(bs.Overlap), (10_000, 10_000, 25_000, 45_000, 2 / 9), strict=True):
        assert_accurate(field.name, [getattr(one, field.name) for one in found], truth, error * 1.5)


def test_the_same_apart_and_one_exact_side():
    """Items occur twice, or the sum of all counts would cut the estimates off right at the truth."""
    same, apart, within = [], [], []
    for seed in range(100):
        a, b = (
            bs.Summary(memory="8KB", seed=seed).update(np.arange(20_000).repeat(2) + n) for n in (0, 10**6)
        )
        same.append(bs.overlap(a, a))
        apart.append(bs.overlap(a, b))
        within.append(bs.overlap(a, bs.Summary(seed=seed).update(np.arange(5000))))
    assert all(one.jaccard.high == 1 and one.only_a.low == 0 and one.jaccard.value > 0.98 for one in same)
    assert all(one.both.low == 0 < one.both.high < 1000 and not one.both.exact for one in apart)
    assert_accurate("the same", [one.both for one in same], 20_000, 0.03)
    assert_accurate("within", [one.both for one in within], 5000, 0.02, bias=0.005)
    assert_share("nothing outside", [one.only_b.low == 0 for one in within], 0.95)


def test_unions_overlap_too():
    found = []
    for seed in range(40):
        days = [bs.Summary(memory="8KB", seed=seed).update(np.arange(20_000) + 5000 * n) for n in range(6)]
        found.append(bs.overlap(bs.union(days[:3]), bs.union(days[3:])).both)
    assert_accurate("both", found, 15_000, 0.05)


@pytest.mark.parametrize(
    ("a", "b", "message"),
    [(bs.Summary(), bs.Summary(seed=1), "seed=0.*seed=1"), (bs.Reservoir(), bs.Reservoir(), "use Summary")],
)
def test_what_cannot_be_compared(a, b, message):
    with pytest.raises(ValueError, match=message):
        bs.overlap(a, b)


def test_no_part_is_larger_than_its_side():
    for seed in range(60):
        small, large = (bs.Summary(memory="8KB", seed=seed).update(np.arange(size)) for size in (40, 20_000))
        found = bs.overlap(small, large)
        assert max(found.both.high, found.only_a.high) <= 40 and found.both.value <= 40
        assert found.only_b.value <= large.distinct().value * (1 + 1e-9) <= found.either.value * (1 + 1e-8)
