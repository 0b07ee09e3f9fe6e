"""Draws against count**p / F_p, for both samplers."""

from collections import Counter
from functools import cache

import numpy as np
import pytest

import beam_sketches as bs
from tests.batches import as_batch
from tests.sketches.families import exact_counts, text_bytes
from tests.statistics import FALSE_FAILURE, assert_fits, assert_share, fit

seed_counts = pytest.mark.parametrize("seeds", [250, pytest.param(4000, marks=pytest.mark.slow)])
every_p = pytest.mark.parametrize("p", [0.25, 0.5, 1, 1.5, 2])
compact_p = pytest.mark.parametrize("p", [0.5, 1, 1.5, 2])


def shuffled(counts, forgets=0):
    """Unit insertions in a fixed random order, with forgets of some of the items in the first two thirds."""
    rng = np.random.default_rng(len(counts))
    events = [bs.insert(item) for item in rng.permutation(np.repeat(np.arange(len(counts)), counts)).tolist()]
    for item in rng.choice(len(counts), forgets, replace=False).tolist():
        events.insert(rng.integers(2 * len(events) // 3), bs.forget(item))
    return events


@cache
def stream(name):
    if name == "few":
        return shuffled([1, 2, 3, 5, 8, 13, 21])
    if name == "90:10":
        return shuffled([90, 10])
    if name == "few, forgets":
        return [*shuffled([2, 4, 6, 10, 16, 26, 40, 30], forgets=4), bs.forget(7)]
    if name == "bursts":  # heavy items that come first, last and all at once, among light ones
        return [bs.insert(-1)] * 12 + shuffled([1] * 60 + [12]) + [bs.insert(-2, 12)] + [bs.insert(-3)] * 12
    crowd = [150, 100, 70, 50, 30, 30] + [12] * 60 + [4] * 500 + [1] * 4000
    return shuffled(crowd) if name == "crowd" else [*shuffled(crowd, forgets=1500), bs.forget(2)]


def batch(events):
    return as_batch(events)


def by_count(draws, events, p):
    """Draws and their weights, with the light items grouped by their count."""
    counts = exact_counts(events)
    alike = Counter(counts.values())
    group = {item: f"count {count}" if alike[count] > 5 else item for item, count in counts.items()}
    weights = Counter()
    for item, count in counts.items():
        weights[group[item]] += count**p
    return [group[draw] for draw in draws], weights


def first_draws(make, events, seeds):
    events = batch(events)
    return [draw.item for seed in range(seeds) for draw in make(seed).update(events).sample()[:1]]


@pytest.mark.long
@seed_counts
@every_p
@pytest.mark.parametrize(
    ("name", "memory", "shards"),
    [("few", "4KB", 1), ("few, forgets", "4KB", 3), ("crowd", "4KB", 1), ("crowd, forgets", "8KB", 2)],
)
def test_the_first_draw(name, memory, shards, p, seeds):
    draws = first_draws(lambda s: bs.LpSampler(p, memory=memory, shards=shards, seed=s), stream(name), seeds)
    assert len(draws) == seeds
    assert_fits(f"LpSampler({p}), {name}", *by_count(draws, stream(name), p))


@pytest.mark.long
@pytest.mark.parametrize(("p", "wrong"), [(0.25, 0.5), (0.5, 1), (1, 1.5), (1.5, 1), (2, 1.5)])
def test_the_same_test_rejects_the_wrong_p(p, wrong):
    draws = first_draws(lambda seed: bs.LpSampler(wrong, seed=seed), stream("few"), 1500)
    assert fit(*by_count(draws, stream("few"), p)) < FALSE_FAILURE


@pytest.mark.long
@pytest.mark.parametrize("p", [0.05, 0.001])
def test_a_tiny_p_does_not_overflow(p):
    events = stream("crowd, forgets") + [bs.insert(-1, 2**60)]
    with np.errstate(over="raise", invalid="raise"):
        draws = first_draws(lambda seed: bs.LpSampler(p, memory="4KB", seed=seed), events, 200)
    assert_fits(f"LpSampler({p})", *by_count([d for d in draws if d != -1], events[:-1], p))


@seed_counts
@every_p
@pytest.mark.parametrize("name", ["few, forgets", "crowd"])
def test_draws_with_replacement_are_independent(name, p, seeds):
    events, pairs = batch(stream(name)), []
    for seed in range(seeds // 2):
        draws = bs.LpSampler(p, 6, replacement=True, memory="8KB", seed=seed).update(events).sample()
        pairs += [draw.item for draw in draws]
    groups, weights = by_count(pairs, stream(name), p)
    both = {(a, b): weights[a] * weights[b] for a in weights for b in weights}
    assert_fits(f"LpSampler({p}), pairs, {name}", list(zip(groups[::2], groups[1::2], strict=True)), both)


def test_the_second_draw_without_replacement_follows_what_is_left():
    counts, events = exact_counts(stream("few")), batch(stream("few"))
    total = sum(counts.values())
    both = {(a, b): counts[a] * counts[b] / (total - counts[a]) for a in counts for b in counts if a != b}
    samples = [bs.LpSampler(1, k=2, seed=seed).update(events).sample() for seed in range(1500)]
    assert_fits("pairs", [(first.item, second.item) for first, second in samples], both)
    assert all(draw.probability == counts[draw.item] / total for draws in samples for draw in draws)


def test_draws_warn_when_too_little_remains():
    sampler = (
        bs.LpSampler(1, k=5, memory="1KB").update(range(5000)).update([bs.forget(n) for n in range(4990)])
    )
    with pytest.warns(RuntimeWarning, match="too few remaining items"):
        assert all(draw.item >= 4990 for draw in sampler.sample())


def shown_at(sampler, events, moments):
    changes = list(sampler.changes(events))
    return [
        next((draw for position, draw in reversed(changes) if position <= moment), None) for moment in moments
    ]


SAMPLERS = {
    "LpSampler": lambda p, **options: bs.LpSampler(p, memory="2KB", **options),
    "CompactSampler": bs.CompactSampler,
}


@pytest.mark.long
@pytest.mark.parametrize("seeds", [150, pytest.param(2000, marks=pytest.mark.slow)])
@compact_p
@pytest.mark.parametrize("sampler", SAMPLERS)
def test_the_continuous_sampler_at_several_moments(sampler, p, seeds):
    """Item 0 leads early and is then outweighed, which a sampler that clings to its draw gets wrong."""
    events = [bs.insert(0)] * 4 + shuffled([2, 4, 6]) + [bs.insert(3)] * 14 + [bs.insert(4, 10)]
    if sampler == "LpSampler":
        events += [*map(bs.insert, range(5, 400)), bs.forget(3), bs.insert(1, 900), bs.insert(2, 700)]
    moments, encoded = sorted({10, 16, 31, len(events)}), batch(events)
    shown = [shown_at(SAMPLERS[sampler](p, seed=seed), encoded, moments) for seed in range(seeds)]
    for moment, draws in zip(moments, zip(*shown, strict=True), strict=True):
        items = [draw.item for draw in draws if draw]
        assert_fits(f"{sampler}({p}) at event {moment}", *by_count(items, events[:moment], p))


@pytest.mark.long
@pytest.mark.filterwarnings("ignore:.*too few remaining items")
@pytest.mark.parametrize("shards", [1, 2])
@pytest.mark.parametrize("sampler", SAMPLERS)
def test_changes_are_exactly_those_of_sampling_after_each_event(sampler, shards):
    events = shuffled([30, 20, 20] + [1] * 400, forgets=200 * (sampler == "LpSampler"))
    for seed in range(3):
        stepped, running = (SAMPLERS[sampler](1, seed=seed, shards=shards) for _ in range(2))
        expected = [(0, None)]
        for position, event in enumerate(events, 1):
            item = next((draw.item for draw in stepped.update([event]).sample()), None)
            expected += [(position, item)] * (item != expected[-1][1])
        assert [(position, draw and draw.item) for position, draw in running.changes(events)] == expected[1:]
        assert running == stepped


@pytest.mark.long
@pytest.mark.parametrize("sampler", SAMPLERS)
def test_the_number_of_items_shown_grows_like_the_logarithm(sampler):
    """Among n singletons the leader changes H(n) times on average: each tenfold adds about ln 10."""
    shown = np.zeros((40, 3))
    for seed in range(40):
        changes = [
            (at, draw.item) for at, draw in SAMPLERS[sampler](1, seed=seed).changes(range(10_000)) if draw
        ]
        shown[seed] = [len({item for at, item in changes if at <= length}) for length in (100, 1000, 10_000)]
    steps = np.diff(shown.mean(axis=0))
    print(f"\n{sampler}: {shown.mean(axis=0)} items by 100, 1,000 and 10,000 events", end="")
    # 4.5 standard errors of a Poisson mean; CompactSampler also moves between its trials.
    rate = np.log(10) * (1 if sampler == "LpSampler" else 3)
    redrawn = np.array([sampler == "LpSampler", 0])  # its race starts once, before 1,000 items
    assert np.all((steps > 1) & (steps < rate + redrawn + 4.5 * np.sqrt(rate / 40)))


@pytest.mark.slow
@seed_counts
@compact_p
@pytest.mark.parametrize(
    ("name", "finder", "shards"),
    [("90:10", "bptree", 1), ("few", "bptree", 3), ("bursts", "bptree", 1), ("bursts", "recovery", 1)],
)
def test_the_compact_samplers_draw(name, finder, shards, p, seeds):
    seeds = max(seeds, 1000 * (name == "90:10"))
    draws = first_draws(
        lambda s: bs.CompactSampler(p, finder=finder, shards=shards, seed=s), stream(name), seeds
    )
    assert_fits(f"CompactSampler({p}, {finder}), {name}", *by_count(draws, stream(name), p))
    assert_share("; not empty", np.arange(seeds) < len(draws), 0.95)


@pytest.mark.slow
@compact_p
def test_the_compact_samplers_draw_from_a_crowd(p):
    events = shuffled([30, 20, 12] + [4] * 40 + [1] * 800)
    draws = first_draws(lambda seed: bs.CompactSampler(p, seed=seed), events, 2000)
    assert_fits(f"CompactSampler({p}), crowd", *by_count(draws, events, p))
    assert_share("; not empty", np.arange(2000) < len(draws), 0.95)


def test_the_compact_samplers_counts_hold():
    counts, events = exact_counts(stream("bursts")), batch(stream("bursts"))
    draws = [
        draw for seed in range(300) for draw in bs.CompactSampler(1.5, seed=seed).update(events).sample()
    ]
    assert_share("held", [draw.count.low <= counts[draw.item] <= draw.count.high for draw in draws], 0.95)
    total = sum(count**1.5 for count in counts.values())
    assert 0.8 < np.median([draw.probability * total / counts[draw.item] ** 1.5 for draw in draws]) < 1.25


@pytest.mark.parametrize("many", [50_000, pytest.param(10**6, marks=pytest.mark.slow)])
def test_the_compact_samplers_size_does_not_grow(many):
    few, many = (bs.CompactSampler(1).update(np.arange(count)) for count in (1000, many))
    # The header's two counts, of events and of insertions, each take one byte more.
    assert len(many.to_bytes()) - text_bytes(many) == len(few.to_bytes()) - text_bytes(few) + 2
