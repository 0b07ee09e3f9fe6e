"""Adding sketches up: the laws, then the accuracy."""

import random
import warnings
from collections import Counter
from functools import cache
from pathlib import Path

import numpy as np
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import beam_sketches as bs
from benchmarks import workloads
from tests.batches import as_batch
from tests.sketches.families import FAMILIES, answers, exact_counts, stream, text_bytes
from tests.statistics import Size, assert_accurate, assert_fits, assert_share, sizes

ADDABLE = {name: make for name, make in FAMILIES.items() if name not in ("compact", "sampler")}
every_addable = pytest.mark.parametrize("make", ADDABLE.values(), ids=ADDABLE)
quick = settings(max_examples=10, deadline=None, derandomize=True, database=None)
FIXTURES = Path(__file__).parents[1] / "fixtures/sketches/v1"


def days(make, count=4, length=3000, seed=0, **options):
    sketches = [make(**{"memory": "4KB", "seed": seed} | options) for _ in range(count)]
    return [one.update(stream(one, length, 2000, seed=10 * seed + n)) for n, one in enumerate(sketches)]


@pytest.mark.long
@every_addable
@quick
@given(st.integers(0, 999), st.sampled_from([1, 3]), st.sampled_from([None, "3KB", "4KB", "64KB"]))
def test_order_saving_and_empty_parts_do_not_matter(make, seed, shards, memory):
    memory = "4KB" if memory == "3KB" and isinstance(make(), bs.LpSampler | bs.CountSketch) else memory
    parts = days(make, seed=seed, shards=shards)
    parts += days(make, 1, 20, seed, shards=shards)
    before = [part.to_bytes() for part in parts]
    whole = bs.union(parts, memory)
    others = [*map(bs.from_bytes, random.Random(seed).sample(before, len(parts)))]
    assert bs.union([make(seed=seed, shards=shards), *others], memory).to_bytes() == whole.to_bytes()
    assert [part.to_bytes() for part in parts] == before
    assert whole.events == sum(part.events for part in parts)
    assert len(whole.to_bytes()) - text_bytes(whole) <= whole.memory

    # It is an ordinary sketch: stored or not, it takes the same events to the same bytes.
    stored = bs.from_bytes(whole.to_bytes())
    assert answers(stored) == answers(whole)
    more = [event for event in stream(whole, 3000, 4000, seed) if event.by is None]
    assert stored.update(more[:100]).update(more[100:]) == whole.update(more)
    assert len(whole.to_bytes()) - text_bytes(whole) <= whole.memory
    assert bs.union([whole, *days(make, 1, 500, seed, shards=shards)]).events == whole.events + 500


@every_addable
def test_an_empty_part_changes_no_answer(make):
    (day,) = days(make, 1)
    assert answers(bs.union([day, make(memory="1MB")])) == answers(day)
    assert bs.union([day]) == day and bs.union([day]) is not day
    assert bs.union([make(), make()]) == make()


@pytest.mark.parametrize("family", [*ADDABLE, "sampler"])
@quick
@given(st.integers(0, 999), st.sampled_from([1, 3]))
def test_exact_parts_give_an_exact_union(family, seed, shards):
    make, parts, counts = FAMILIES[family], [], Counter()
    for number, memory in enumerate(["32KB", "64KB", "1MB"]):
        events = stream(part := make(memory=memory, shards=shards), 150, 60, seed + number)
        parts.append(part.update(events))
        counts.update(exact_counts(events))
    expected = answers(make(shards=shards).update([bs.insert(*pair) for pair in counts.items()]))
    assert answers(bs.union(parts)) == expected


def test_an_exact_union_grows_to_stay_exact_and_is_thinned_only_when_asked():
    parts = [bs.Summary(memory="4KB").update(range(500 * n, 500 * n + 600)) for n in range(20)]
    assert bs.union(parts).distinct() == bs.Estimate(10_100, 10_100, 10_100, True)
    thinned = bs.union(parts, memory="4KB")
    assert thinned.memory == 4096 and thinned.distinct().low < 10_100 < thinned.distinct().high


def test_a_forget_acts_on_its_part_before_the_union_and_on_all_after():
    monday = bs.HeavyHitters().update(["ann", "ann", "bob"])
    tuesday = bs.HeavyHitters().update(["ann", bs.forget("ann"), "bob"])
    week = bs.union([monday, tuesday])
    assert [(item, count.value) for item, count in week.top()] == [("ann", 2), ("bob", 2)]
    assert [item for item, _ in week.update([bs.forget("bob")]).top()] == ["ann"]


@pytest.mark.parametrize("history", [False, True])
@pytest.mark.parametrize("memory", [None, "4KB"])
def test_a_forgotten_items_text_is_in_no_union(history, memory):
    parts = [day.update([bs.insert("secret", 999)]) for day in days(bs.HeavyHitters, history=history)]
    assert b"secret" in bs.union(parts, memory).to_bytes()
    assert b"secret" not in bs.union(parts, memory).update([bs.forget("secret")]).to_bytes()
    whole = bs.union([day.update([bs.forget("secret")]) for day in parts], memory)
    assert b"secret" not in whole.to_bytes() and whole.count("secret").value == 0


def test_time_deletions_reach_into_every_part():
    make = FAMILIES["heavy-history"]
    parts = [
        make().update([bs.insert("a", time=time) for time in times]) for times in ([1, 4, 5], [2, 3.5, 6])
    ]
    whole = bs.union(parts).update([bs.delete_prefix("a", 3.5), bs.delete_suffix("a", 6)])
    assert whole.count("a") == bs.Estimate(2, 2, 2, True)


def test_contractions_after_a_union_work_or_are_refused():
    halve = bs.contract("item-1", bs.scale(0.5))
    for family in (bs.HeavyHitters, bs.LevelSets):
        whole = bs.union([day.update([bs.insert("item-1", 10**6)]) for day in days(family)])
        assert whole.update([halve]).events
        found = whole.count("item-1") if family is bs.HeavyHitters else whole.total()
        assert found.value == pytest.approx(2 * 10**6, rel=0.02)
    assert bs.union([bs.Summary().update(["item-1"] * 3)] * 2).update([halve]).total().value == 3
    whole = bs.union(days(bs.Summary))
    before = whole.to_bytes()
    for attempt in (lambda: whole.update(["a", halve]), lambda: whole.contract_all(bs.cap(1))):
        with pytest.raises(ValueError, match="contract the parts before adding"):
            attempt()
    assert whole.to_bytes() == before


@pytest.mark.parametrize("path", sorted(FIXTURES.glob("*.overflowed.bin")), ids=lambda path: path.stem)
def test_version_1_joins_unions(path):
    old, family = bs.from_bytes(path.read_bytes()), path.name.split(".")[0]
    new = FAMILIES[family](memory="3KB", seed=7, shards=2).update([bs.insert("new", 10**6)])
    if family not in ADDABLE:
        with pytest.raises(ValueError, match="cannot be added up: "):
            bs.union([old, new])
        return
    whole = bs.union([old, new])
    assert whole.events == 5001
    if hasattr(whole, "count"):
        assert whole.count("new").low <= 10**6 <= whole.count("new").high < 1.01 * 10**6
    elif hasattr(whole, "total"):
        assert whole.total().value - 10**6 == pytest.approx(old.total().value, rel=0.5)
    else:
        assert whole.moment().value > old.moment().value


@pytest.mark.parametrize(
    ("parts", "error", "message"),
    [
        ([], ValueError, "at least one"),
        ([bs.Summary(), "a"], TypeError, "part 2 is str"),
        (bs.Summary(), TypeError, "a list of sketches"),
        ([bs.Summary(), bs.Summary(seed=1)], ValueError, "seed=0.*part 2 .*seed=1"),
        ([bs.Summary(), bs.Summary(shards=2)], ValueError, "shards=1.*shards=2"),
        ([bs.Summary(), bs.LevelSets()], ValueError, "Summary.*LevelSets"),
        ([bs.HeavyHitters(), bs.HeavyHitters(True)], ValueError, "history=False.*history=True"),
    ],
)
def test_what_cannot_be_added_is_named(parts, error, message):
    with pytest.raises(error, match=message):
        bs.union(parts)


def test_overflow_too_little_memory_and_merge():
    huge = bs.Summary().update([bs.insert("a", 2**62)])
    with pytest.raises(OverflowError, match="overflow"):
        bs.union([huge, huge])
    with pytest.raises(ValueError, match="too small"):
        bs.union([huge], memory=100)
    with pytest.raises(ValueError, match="bs.union"):
        huge.merge(huge)


def test_count_sketches_fold_by_whole_factors_only():
    def with_width(width):
        return bs.CountSketch(memory=221 + 40 * width).update(range(5000))

    assert bs.union([with_width(100), with_width(300)]).count(7).value == 2 * with_width(100).count(7).value
    with pytest.raises(ValueError, match="100 and 301 cells.*the same memory"):
        bs.union([with_width(100), with_width(301)])


def test_running_results_of_one_stream_are_warned_of():
    sketch, snapshots = bs.Summary(memory="16KB").update(range(100_000)), []
    for number in range(8):
        snapshots.append(bs.from_bytes(sketch.update(range(-100 * number - 100, -100 * number)).to_bytes()))
    with pytest.warns(RuntimeWarning, match="sampled the same insertions"):
        bs.union(snapshots)


# Accuracy.


@cache
def month(kind, scale):
    """Each day's batch, the items, their counts, and forgets of a third of them."""
    each = workloads.month(kind, scale)
    items, counts = np.unique(np.concatenate(each), return_counts=True)
    gone = np.random.default_rng(0).random(len(items)) < 1 / 3
    forgets = as_batch(pa.table({"item": items[gone], "op": ["forget"] * gone.sum()}))
    return [as_batch(pa.table({"item": day})) for day in each], items, counts, gone, forgets


def one_at_a_time(parts, memory):
    whole = parts[0]
    for part in parts[1:]:
        whole = bs.union([whole, part], memory)
    return whole


def check_sums(label, answered, counts, error, entropy, powers=(0, 0.5, 1, 2)):
    for p in powers:
        assert_accurate(
            f"{label}, F{p}", [one[p] for one in answered], np.sum(counts.astype(float) ** p), error
        )
    shares = counts / counts.sum()
    assert_accurate(
        f"{label}, entropy", [a["H"] for a in answered], -shares @ np.log2(shares), entropy, absolute=True
    )


def sums_of(sketch):
    return {p: sketch.moment(p) for p in (0, 0.5, 1, 2)} | {"H": sketch.entropy()}


@pytest.mark.long
@sizes(quick=10, full=100, scale=0.2)
@pytest.mark.parametrize("kind", workloads.MONTHS[:3])
def test_a_month_of_summaries(kind, size):
    batches, _, counts, gone, forgets = month(kind, size.scale)
    memory, found = size.memory(64), {}
    for seed in range(size.seeds):
        parts = [bs.Summary(memory=memory, seed=seed).update(day) for day in batches]
        assert not parts[0].distinct().exact
        with warnings.catch_warnings():
            warnings.simplefilter("error")
            unions = {"all rows": bs.union(parts), "thinned": bs.union(parts, memory)}
            unions["one at a time"] = one_at_a_time(parts, memory)
        for way, whole in unions.items():
            found.setdefault((way, False), []).append(sums_of(whole))
            found.setdefault((way, True), []).append(sums_of(whole.update(forgets)))
    for (way, forgot), answered in found.items():
        # With a third gone, two thirds of the rows are left.
        error, entropy = np.array((0.006, 0.02) if way == "all rows" else (0.022, 0.06)) * 1.5 ** (forgot / 2)
        label = f"{kind}, {way}" + ", a third forgotten" * forgot
        check_sums(
            label, answered, counts[~gone] if forgot else counts, size.limit(error), size.limit(entropy)
        )


@sizes(quick=20, full=100)
def test_slow_needles(size):
    batches, _, counts, *_ = month("slow needles", size.scale)
    memory, found = size.memory(64) + 400 * (size.scale < 1), []
    for seed in range(size.seeds):
        parts = [bs.Summary(memory=memory, seed=seed).update(day) for day in batches]
        found.append([bs.union(parts).moment(2), bs.union(parts, memory).moment(2)])
    for label, estimates, error in zip(
        ("all rows", "thinned"), zip(*found, strict=True), (0.06, 0.15), strict=True
    ):
        assert_accurate(f"slow needles, {label}", estimates, counts @ counts, size.limit(error))


@pytest.mark.parametrize("timed", [True, False])
def test_days_that_repeat_each_other_are_added_without_bias(timed):
    """The same sensors in the same order each day. With no times, the days' sketches are all the same."""
    items, found = np.arange(20_000), []
    for seed in range(40):
        tables = [
            pa.table({"item": items} | ({"time": items + 10**5 * day} if timed else {})) for day in range(6)
        ]
        found.append(sums_of(bs.union([bs.Summary(memory="8KB", seed=seed).update(day) for day in tables])))
    check_sums("repeated days", found, np.full(len(items), 6), 0.05, 0.08)


@pytest.mark.long
@pytest.mark.parametrize("family", [bs.Summary, bs.LevelSets])
def test_parts_of_different_memory_and_several_shards(family):
    batches, _, counts, *_ = month("log-normal", 0.04)
    found = {None: [], "24KB": []}
    for seed in range(25):
        parts = [
            family(memory=["12KB", "30KB", "1MB"][day % 3], seed=seed, shards=2).update(batch)
            for day, batch in enumerate(batches)
        ]
        for memory, answered in found.items():
            answered.append(sums_of(bs.union(parts, memory)))
    for memory, answered in found.items():
        check_sums(f"{family.__name__}, {memory}", answered, counts, 0.06, 0.12)


def test_reservoirs_and_stable_sketches():
    batches, _, counts, gone, forgets = month("regulars", 0.04)
    found = []
    for seed in range(25):
        memories = ["8KB", "20KB"] * 3
        parts = [
            bs.Reservoir(memory=m, seed=seed).update(day) for m, day in zip(memories, batches, strict=False)
        ]
        stable = [
            bs.StableSketch(1, memory=m, seed=seed, projections=64).update(range(3000)) for m in memories
        ]
        found.append([bs.union(parts).update(forgets).total(), bs.union(stable).moment()])
    left = bs.Summary().update(batches[:6]).update(forgets).total().value
    assert_accurate("Reservoir", [pair[0] for pair in found], left, 0.015)
    assert_accurate("StableSketch", [pair[1] for pair in found], 18_000, 0.2)


@sizes(quick=20, full=100)
@pytest.mark.parametrize("thinned", [False, True])
def test_heavy_hitters_of_the_month_that_top_no_day(size, thinned):
    """Each day has ten stars of 300 among its singletons. Five regulars have 60 on every day."""
    singles, steady, batches = int(300_000 * size.scale), np.arange(5), []
    for day in range(30):
        items = [
            steady.repeat(60),
            (10 + 10 * day + np.arange(10)).repeat(300),
            10**6 * (day + 1) + np.arange(singles),
        ]
        batches.append(
            as_batch(pa.table({"item": np.random.default_rng(day).permutation(np.concatenate(items))}))
        )
    memory, found, held = max(size.memory(64), 8192), [], []
    for seed in range(size.seeds):
        parts = [bs.HeavyHitters(memory=memory, seed=seed).update(day) for day in batches]
        assert not any(item < 5 for part in parts for item, _ in part.top(10))
        whole = bs.union(parts, memory if thinned else None)
        found.append({item for item, _ in whole.top(5)} == set(range(5)))
        truths = {0: 1800, 10: 300, 150: 300, 10**6: 1, -1: 0}
        held += [whole.count(item).low <= truth <= whole.count(item).high for item, truth in truths.items()]
    assert_share("the regulars lead", found, 0.99)
    assert_share("counts within their intervals", held, 0.95)


@pytest.mark.parametrize("history", [False, True])
def test_the_intervals_of_a_union_hold_every_count(history):
    batches, items, counts, *_ = month("zipf", Size(0.04, 0).scale)
    truths, held = dict(zip(items.tolist(), counts.tolist(), strict=True)), []
    for seed in range(10):
        memories = ["6KB", "8KB", "21KB"] * 10
        parts = [
            bs.HeavyHitters(history, memory=m, seed=seed).update(d)
            for m, d in zip(memories, batches, strict=True)
        ]
        for whole in (bs.union(parts), bs.union(parts, "5KB")):
            assert [item for item, _ in whole.top(5)] == list(range(5))
            held += [
                (found := whole.count(item)).low <= truths[item] <= found.high
                for item in items[:600:6].tolist()
            ]
    assert_share("counts within their intervals", held, 0.95)


@pytest.mark.slow
@pytest.mark.parametrize("p", [0.5, 1])
def test_draws_from_a_union_follow_the_summed_counts(p):
    """One item is in every part, one in a single part, and the singletons overflow the first two."""
    each = [
        np.concatenate([np.repeat([0, day], [40, 100]), 1000 * day + np.arange(600 // day**2)])
        for day in (1, 2, 5)
    ]
    counts, drawn = Counter(np.concatenate(each).tolist()), []
    for seed in range(1000):
        parts = [bs.LpSampler(p, memory="1500B", seed=seed).update(day) for day in each]
        drawn.append(bs.union(parts, "1500B" if seed % 2 else None).sample()[0].item)
    assert_fits(f"union, p={p}", drawn, {item: count**p for item, count in counts.items()})
