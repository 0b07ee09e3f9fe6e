"""Sketches depend on what is alive: under turnover, after a purge, and when all counts contract."""

import warnings
from functools import cache

import numpy as np
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import beam_sketches as bs
from benchmarks import workloads
from tests.batches import as_batch
from tests.sketches.families import FAMILIES, MONOTONE, ZIGZAG, answers, exact_counts, stream, text_bytes
from tests.statistics import FALSE_FAILURE, Size, assert_accurate, assert_fits, assert_share, fit, sizes

slow = pytest.mark.slow
CONTRACTING = ["summary", "heavy", "heavy-history", "levels", "levels-history"]


def workload_batch(workload):
    ops = pa.DictionaryArray.from_arrays(workload.ops, workloads.OPS)
    return as_batch(pa.table({"item": workload.items, "op": ops}))


def aged(sketches, turnovers, cohort):
    """The counts of the items that are alive once the sketches have taken the stream."""
    for table, cohorts in workloads.turnover(turnovers, cohort):
        batch, alive = as_batch(table), cohorts
        batch = batch.hashed({sketch.seed for sketch in sketches})
        for sketch in sketches:
            sketch.update(batch)
    return {first + at: count for first, counts in alive.items() for at, count in enumerate(counts.tolist())}


def check_moments(label, sketches, counts, error, powers=(0, 1, 2), **limits):
    values = np.array(list(counts), float)
    for p in powers:
        assert_accurate(
            f"{label}, F{p}",
            [one.moment(p) for one in sketches],
            np.sum(values[values > 0] ** p),
            error,
            **limits,
        )


def check_top(label, sketches, counts, k=20):
    least, tops = sorted(counts.values())[-k], [pair for sketch in sketches for pair in sketch.top(k)]
    assert len(tops) == k * len(sketches)
    assert_share(f"\n{label}, top found", [counts.get(item, 0) >= least for item, _ in tops], 0.9)
    assert_share("covered", [count.low <= counts.get(item, 0) <= count.high for item, count in tops], 0.9)


@pytest.mark.parametrize(
    ("size", "turnovers"),
    [
        (Size(0.1, 8), 40),
        pytest.param(Size(1, 16), 100, marks=slow),
        pytest.param(Size(1, 4), 1000, marks=slow),
    ],
    ids=["quick", "100", "1000"],
)
def test_turnover(size, turnovers):
    def made(family, *p):
        return [family(*p, memory=size.memory(64), seed=seed) for seed in range(size.seeds)]

    summaries, levels, hitters = map(made, (bs.Summary, bs.LevelSets, bs.HeavyHitters))
    samplers = {p: made(bs.LpSampler, p) for p in (0.25, 0.5, 1)}
    counts = aged(sum(samplers.values(), summaries + levels + hitters), turnovers, int(20_000 * size.scale))
    check_moments("Summary", summaries, counts.values(), size.limit(0.015))
    check_moments("LevelSets", levels, counts.values(), size.limit(0.05), [0, 1])
    # This interval must allow for the slow items of the next test.
    check_moments("LevelSets", levels, counts.values(), size.limit(0.05), [2], widest=size.limit(0.75))
    check_top("HeavyHitters", hitters, counts, 20 if size.scale == 1 else 5)
    for p, sketches in samplers.items():
        check_moments("LpSampler", sketches, counts.values(), size.limit(0.05), [p])


@pytest.mark.long
@pytest.mark.filterwarnings("ignore:moment")
def test_items_too_slow_for_any_one_prefilter_are_within_the_interval():
    sketches, slow_items = [bs.LevelSets(memory="6KB", seed=seed) for seed in range(30)], np.arange(-5, 0)
    cohorts = list(workloads.turnover(30, 2000))
    for table, _ in cohorts:
        batch = as_batch([table, slow_items.repeat(3)])
        for sketch in sketches:
            sketch.update(batch)
    truth = sum(counts @ counts for counts in cohorts[-1][1].values()) + 5 * (3 * len(cohorts)) ** 2
    assert_share("covered", [one.low <= truth <= one.high for one in (s.moment(2) for s in sketches)], 0.95)


def by_band(drawn, counts, p):
    """Draws and weights by the bit length of the count."""
    weights = {}
    for count in counts.values():
        weights[count.bit_length()] = weights.get(count.bit_length(), 0) + count**p
    return [counts[draw.item].bit_length() for draw in drawn], weights


@pytest.mark.parametrize(
    ("turnovers", "seeds"),
    [(20, 10), pytest.param(100, 40, marks=slow), pytest.param(1000, 20, marks=slow)],
    ids=["quick", "100", "1000"],
)
@pytest.mark.parametrize("p", [0.25, 0.5, 1])
def test_draws_after_turnover(p, turnovers, seeds):
    sketches = [bs.LpSampler(p, 60, True, memory="16KB", seed=seed) for seed in range(seeds)]
    counts = aged(sketches, turnovers, 2000)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        drawn = [draw for sketch in sketches for draw in sketch.sample()]
    assert_fits(f"p={p}", *by_band(drawn, counts, p))
    assert_share("covered", [one.count.low <= counts[one.item] <= one.count.high for one in drawn], 0.95)
    assert fit(*by_band(drawn, counts, 1.5 - p if p > 0.75 else 1)) < FALSE_FAILURE, "a wrong p must not fit"


@pytest.mark.long
@pytest.mark.parametrize("turnovers", [0, 3, 10, 30, pytest.param(100, marks=slow)])
@pytest.mark.parametrize("p", [1.25, 2])
def test_the_papers_sampler_warns_when_its_draws_may_be_skewed(p, turnovers):
    sketches = [bs.LpSampler(p, 10, True, memory="4KB", seed=seed) for seed in range(60)]
    counts, trusted = aged(sketches, turnovers, 300), []
    for sketch in sketches:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            drawn = sketch.sample()
        trusted += [] if caught else drawn
    print(f"\n{len(trusted) // 10} of 60 gave no warning")
    assert turnovers or len(trusted) > 500
    if len(trusted) >= 200:
        assert_fits(f"p={p}", *by_band(trusted, counts, p))


@cache
def purged(scale, survivors=0, heavy=False):
    workload = workloads.purge(scale, survivors, heavy)
    return workload_batch(workload), {
        int(item): int(workload.counts[item]) for item in np.flatnonzero(workload.counts)
    }


@sizes(quick=10, full=20, scale=0.1)
def test_a_purge(size):
    batch, counts = purged(size.scale)

    def made(family, *p):
        return [family(*p, memory=size.memory(64), seed=seed).update(batch) for seed in range(size.seeds)]

    summaries = made(bs.Summary)
    for p in (0, 1, 2):
        truth, found = sum(count**p for count in counts.values()), [sketch.moment(p) for sketch in summaries]
        assert all(one.value == pytest.approx(truth) and one.low <= truth < one.high for one in found)
    check_top("HeavyHitters", made(bs.HeavyHitters), counts, 20 if size.scale == 1 else 5)
    for sampler in made(bs.LpSampler, 1, 20):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # it cannot know that no old item is left
            assert len({draw.item for draw in sampler.sample()} & counts.keys()) == 20


@pytest.mark.long
@sizes(quick=30, full=40, scale=0.05)
@pytest.mark.parametrize("survivors", [0, 0.03])
def test_many_heavy_items_after_a_purge(size, survivors):
    batch, counts = purged(size.scale, survivors, heavy=True)
    sketches = [bs.Summary(memory=size.memory(64), seed=seed).update(batch) for seed in range(size.seeds)]
    assert all(sketch._states[0]["past_rate"] for sketch in sketches)
    if survivors:
        check_moments("3% survive", sketches, counts.values(), size.limit(0.03))
        return
    new = batch[len(batch) - 100 * len(counts) :]
    fresh = [
        bs.Summary(memory=size.memory(64), seed=seed).update(new).distinct() for seed in range(size.seeds)
    ]
    error = np.sqrt(np.mean([(one.value / len(counts) - 1) ** 2 for one in fresh]))
    print(f"\na fresh sketch: rms {error:.4f}")
    check_moments("after the purge", sketches, counts.values(), 2 * error, [0])


def test_old_items_that_come_again_are_counted_once():
    """A tenth survive a purge and then come again among new ones, and are halved."""
    old = np.arange(60_000)
    events = workloads.each(old.repeat(3)).then(workloads.each(old[6000:], workloads.FORGET))
    events = events.then(workloads.each(np.concatenate([old[:3000], 10**5 + np.arange(20_000)]).repeat(4)))
    batch = workload_batch(events)
    sketches = [bs.Summary(memory="16KB", seed=seed).update(batch) for seed in range(60)]
    assert all(sketch._states[0]["old_rows"] for sketch in sketches)
    check_moments("two generations", sketches, events.counts, 0.04)
    check_moments(
        "added to an exact one",
        [bs.union([s, bs.Summary(seed=s.seed).update([0])]) for s in sketches],
        np.append(events.counts[0] + 1, events.counts[1:]),
        0.06,
    )
    check_moments(
        "halved", [sketch.contract_all(bs.scale(0.5)) for sketch in sketches], events.counts // 2, 0.05
    )


@pytest.mark.slow
def test_an_item_too_slow_for_any_one_prefilter_is_found_by_the_coin():
    sketches = [bs.HeavyHitters(memory="8KB", seed=seed) for seed in range(10)]
    for table, _ in workloads.turnover(200, 500):
        batch = as_batch(table)
        for sketch in sketches:
            sketch.update([batch, *["slow"] * 4])
    for sketch in sketches:
        ((item, count),) = sketch.top(1)
        assert item == "slow" and count.low <= 4020 <= count.high and sketch._states[0]["aged"]


@pytest.mark.parametrize(("memory", "seeds"), [("1MB", 3), ("64KB", 20)])
def test_top_does_not_reward_the_prefilters_luck(memory, seeds):
    table = workloads.flat_weights()
    for seed in range(seeds):
        sketch = bs.HeavyHitters(memory=memory, seed=seed).update(table)
        assert sketch._states[0].prefilter.is_open
        for item, count in sketch.top(20):
            assert (
                count.value == pytest.approx(item, rel=0.15)
                and count.low <= item <= count.high
                and item > 99_000
            )


@pytest.mark.long
@pytest.mark.filterwarnings("ignore:.*is given after a later event")
@pytest.mark.parametrize("family", [*CONTRACTING, "race"])
@settings(max_examples=5, deadline=None, derandomize=True, database=None)
@given(st.integers(0, 999), st.integers(200, 5000))
def test_bytes_do_not_depend_on_batches_or_saves_through_purges(family, seed, cut):
    whole, pieces = (FAMILIES[family](memory="4KB", seed=seed) for _ in range(2))
    events = []
    for cycle in range(3):
        events += [
            *stream(whole, 6000, 4000, seed + cycle),
            *(bs.forget(f"item-{n}") for n in range(40 * cycle, 4000)),
        ]
    for at in range(0, len(events), cut):
        pieces = bs.from_bytes(pieces.update(events[at : at + cut]).to_bytes())
        assert len(pieces.to_bytes()) - text_bytes(pieces) <= pieces.memory
    assert pieces == whole.update(events)


@pytest.mark.parametrize("family", CONTRACTING)
@pytest.mark.parametrize("by", [*MONOTONE, ZIGZAG], ids=str)
def test_contract_all_is_a_contraction_of_each_item(family, by):
    sketch = FAMILIES[family](shards=2)
    if family == "summary" and by is ZIGZAG:
        with pytest.raises(ValueError, match="use LevelSets or HeavyHitters"):
            sketch.contract_all(by)
        return
    events = stream(sketch, 2000, 200)
    each = FAMILIES[family]().update([*events, *(bs.contract(item, by) for item in exact_counts(events))])
    assert sketch.update(events).contract_all(by) is sketch
    assert answers(bs.from_bytes(sketch.to_bytes())) == answers(each) and sketch.events == 2000


def test_contract_all_is_refused_where_a_contraction_is_and_fails_whole():
    with pytest.raises(ValueError, match="LpSampler cannot take scale: use Summary"):
        bs.LpSampler(1).contract_all(bs.scale(0.5))
    with pytest.raises(TypeError, match="takes scale"):
        bs.Summary().contract_all(0.5)
    fragile = bs.contraction("fragile", lambda count: 1 // (count != 54_321) * min(count, 1))
    sketch = bs.HeavyHitters(shards=8).update([*range(50), *range(50), bs.insert("a", 54_321)])
    before = sketch.to_bytes()
    with pytest.raises(ValueError, match="failed on the count 54321"):
        sketch.contract_all(fragile)
    assert sketch.to_bytes() == before
    assert bs.Summary().update([bs.insert("a", 9)]).contract_all(bs.cap(2)).total() == bs.Estimate(
        2, 2, 2, True
    )


@pytest.mark.long
@sizes(quick=20, full=40, scale=0.1)
@pytest.mark.parametrize("kind", ["zipf", "regulars"])
def test_repeated_halving(kind, size):
    """Thirty days, with a halving before each."""
    days = workloads.month(kind, size.scale)
    counts = np.zeros(max(day.max() for day in days) + 1, np.int64)
    made = [
        [f(memory=size.memory(64), seed=s) for s in range(size.seeds)] for f in (bs.Summary, bs.HeavyHitters)
    ]
    for day in days:
        counts, batch = (
            counts // 2 + np.bincount(day, minlength=len(counts)),
            as_batch(pa.table({"item": day})),
        )
        for sketch in made[0] + made[1]:
            sketch.contract_all(bs.scale(0.5)).update(batch)
    check_moments(f"halving, {kind}", made[0], counts, size.limit(0.02), [0, 1])
    # The prefilter's threshold does not fall with the counts, so among flat ones a large item could hide.
    widest = size.limit(0.5) if kind == "regulars" else None
    check_moments(f"halving, {kind}", made[0], counts, size.limit(0.02), [2], widest=widest)
    if kind == "zipf":
        check_top("HeavyHitters", made[1], dict(enumerate(counts.tolist())))
