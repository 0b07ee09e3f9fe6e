"""`distinct_where`, and the bytes that Apache DataSketches reads."""

from pathlib import Path

import datasketches
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import beam_sketches as bs
from tests.statistics import assert_accurate, assert_share, sizes

CONDITIONS = {
    "retained": lambda first, *later: (first > 0) & (later[-1] > 0),
    "loyal": lambda *all: np.sum(np.array(all) > 0, axis=0) > len(all) / 2,
    "grew": lambda first, *later: (first <= 1) & (later[0] >= 2),
}


def months(count, users=30_000):
    """Each user's count in each month."""
    random = np.random.default_rng(count)
    return random.poisson(random.gamma(0.6, 1.5, users), (count, users))


@pytest.mark.long
@sizes(quick=40, full=400)
@pytest.mark.parametrize(("count", "shards"), [(2, 1), (3, 4), (12, 1)])
def test_cohorts_against_the_truth(size, count, shards):
    counts, found = months(count), {name: [] for name in CONDITIONS}
    streams = [np.random.default_rng(0).permutation(np.arange(len(row)).repeat(row)) for row in counts]
    counts[0, ::5] = counts[1, ::7] = 0
    for seed in range(size.seeds):
        sketches = [
            bs.Summary(memory=f"{16 + n % 2 * 16}KB", seed=seed, shards=shards).update(one)
            for n, one in enumerate(streams)
        ]
        sketches[0].update(map(bs.forget, range(0, 30_000, 5)))
        sketches[1].erase(np.arange(0, 30_000, 7))
        for name, condition in CONDITIONS.items():
            found[name].append(bs.distinct_where(condition, *sketches))
    for name, condition in CONDITIONS.items():
        assert not found[name][0].exact
        assert_accurate(name, found[name], int((condition(*counts) & counts.any(axis=0)).sum()), 0.1)


def test_a_cohort_that_the_sample_mostly_misses():
    covered = []
    for seed in range(100):
        a, b = (bs.Summary(memory="4KB", seed=seed).update(np.arange(10_000) + n) for n in (0, 9950))
        found = bs.distinct_where(lambda a, b: (a > 0) & (b > 0), a, b)
        covered.append(found.low <= 50 <= found.high and not found.exact)
    assert_share("a small cohort", covered, 0.95)


@given(
    st.lists(st.lists(st.integers(0, 9)), min_size=2, max_size=12),
    st.sampled_from([*CONDITIONS]),
    st.sampled_from([1, 3]),
)
def test_sketches_that_fit_are_exact_in_any_mix_of_families(streams, name, shards):
    families = [bs.Summary, bs.HeavyHitters, bs.LevelSets] * 4
    sketches = [
        family(shards=shards).update(stream) for family, stream in zip(families, streams, strict=False)
    ]
    counts = np.array([np.bincount(stream, minlength=10) for stream in streams])
    truth = int((CONDITIONS[name](*counts) & counts.any(axis=0)).sum())
    assert bs.distinct_where(CONDITIONS[name], *sketches) == bs.Estimate(truth, truth, truth, True)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((lambda a: a, bs.Summary().update([1])), "one boolean for each item"),
        ((lambda a: True, bs.Summary().update([1])), "one boolean for each item"),
        ((bs.Summary(), bs.Summary()), "a condition and then"),
        ((np.greater, [bs.Summary()]), "takes sketches"),
        ((np.greater, bs.Summary(), bs.Summary(seed=1)), "same seed"),
        ((np.greater, bs.Summary(), bs.Reservoir()), "no sample"),
    ],
)
def test_what_is_refused(arguments, message):
    with pytest.raises((TypeError, ValueError), match=message):
        bs.distinct_where(*arguments)


def names(first, last):
    return [f"usér-{number}" for number in range(first, last)]


def theirs(items, seed=9001):
    sketch = datasketches.update_theta_sketch(seed=seed)
    for item in items:
        sketch.update(item)
    return sketch


def opened(sketch):
    return datasketches.compact_theta_sketch.deserialize(
        bs.from_bytes(sketch.to_bytes()).to_theta(), sketch.seed
    )


@pytest.mark.parametrize("size", [0, 1, 2, 1000])
@pytest.mark.parametrize("shards", [1, 3])
def test_a_sketch_that_fits_has_their_very_hashes(size, shards):
    ours = opened(bs.Summary(theta=True, shards=shards).update([*names(0, size), "x", bs.forget("x")]))
    assert (ours.is_empty(), ours.is_estimation_mode()) == (not size, False)
    assert list(ours) == list(theirs(names(0, size)).compact())


def test_their_unions_and_intersections_are_within_their_bounds():
    covered = []
    for seed in range(9001, 9031):
        parts = [
            bs.Summary(theta=True, memory="32KB", seed=seed).update(names(n, n + 20_000)) for n in (0, 10_000)
        ]
        ours, other = (
            opened(bs.union(parts).erase(names(25_000, 30_000))),
            theirs(names(15_000, 40_000), seed),
        )
        assert ours.is_estimation_mode()
        union, both = datasketches.theta_union(seed=seed), datasketches.theta_intersection(seed)
        for sketch in ours, other:
            union.update(sketch)
            both.update(sketch)
        for result, truth in (ours, 25_000), (union.get_result(), 40_000), (both.get_result(), 10_000):
            covered.append(result.get_lower_bound(2) <= truth <= result.get_upper_bound(2))
    assert_share("within two standard deviations", covered, 0.95)


def test_whole_hashes_answer_as_well_through_a_new_generation():
    found = []
    for seed in range(1, 31):
        sketch = bs.Summary(theta=True, memory="16KB", seed=seed).update(np.arange(30_000))
        sketch.erase(np.arange(28_000)).update(np.arange(10**6, 10**6 + 8000))
        assert len(sketch.to_bytes()) <= sketch.memory
        found.append(bs.from_bytes(sketch.to_bytes()).distinct())
    assert_accurate("distinct", found, 10_000, 0.06)


def test_an_ordinary_summary_has_no_theta_bytes():
    with pytest.raises(ValueError, match="theta=True"):
        bs.Summary().to_theta()
    with pytest.raises(ValueError, match="theta=True"):
        bs.union([bs.Summary(seed=9001), bs.Summary(theta=True)])


def test_stored_bytes_of_version_3_with_whole_hashes():
    data = (Path(__file__).parent.parent / "fixtures/files/theta-v3.sketch").read_bytes()
    assert data[0] == 3 and bs.from_bytes(data) == bs.Summary(theta=True, memory="4KB").update(names(0, 2000))
    assert {*opened(bs.from_bytes(data))} < {*theirs(names(0, 2000))}
