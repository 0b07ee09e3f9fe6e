"""One small sketch of every kind, a stream that each can take, and a plain exact model."""

import random
from collections import defaultdict

import pytest

import beam_sketches as bs
from beam_sketches.model.operations import CONTRACTIONS, Op

FAMILIES = {
    "summary": lambda **options: bs.Summary(**options),
    "heavy": lambda **options: bs.HeavyHitters(**options),
    "heavy-history": lambda **options: bs.HeavyHitters(history=True, **options),
    "levels": lambda **options: bs.LevelSets(**options),
    "levels-history": lambda **options: bs.LevelSets(history=True, **options),
    "reservoir": lambda **options: bs.Reservoir(**options),
    "sampler": lambda **options: bs.LpSampler(1.5, k=3, **options),
    "race": lambda **options: bs.LpSampler(0.5, k=3, **options),
    "compact": lambda memory=None, **options: bs.CompactSampler(0.5, **options),
    "count-sketch": lambda **options: bs.CountSketch(**options),
    "stable": lambda **options: bs.StableSketch(0.5, projections=32, **options),
}
every_family = pytest.mark.parametrize("make", FAMILIES.values(), ids=FAMILIES)
forgetting = [name for name, make in FAMILIES.items() if Op.FORGET in make()._operations]
every_forgetting_family = pytest.mark.parametrize(
    "make", [FAMILIES[name] for name in forgetting], ids=forgetting
)

ZIGZAG = bs.contraction("zigzag", lambda count: abs((count + 5) % 10 - 5))
THIRDS = bs.contraction("two thirds", lambda count: 2 * count // 3)
MONOTONE = [bs.scale(0.5), bs.cap(4), bs.subtract(3), bs.power(0.5), THIRDS]


def stream(sketch, length, items, seed=0, others=0.1):
    """Skewed insertions mixed with every other operation that the sketch takes; the times are 1, 2, ..."""
    rng, events = random.Random(seed), []
    contractions = MONOTONE if isinstance(sketch, bs.Summary) else [*MONOTONE, ZIGZAG]
    operations = sorted(sketch._operations)
    for time in range(1, length + 1):
        item = f"item-{int(items ** rng.random()) if rng.random() < 0.5 else rng.randrange(items)}"
        op = rng.choice(operations) if rng.random() < others else Op.INSERT
        if op == Op.INSERT:
            events.append(bs.insert(item, rng.choice([1, 1, 1, 1, 0, 2, 7]), time=time))
        elif op == Op.FORGET:
            events.append(bs.forget(item, time=time))
        elif op in CONTRACTIONS:
            events.append(bs.contract(item, rng.choice(contractions), time=time))
        else:
            delete = bs.delete_prefix if op == Op.DELETE_PREFIX else bs.delete_suffix
            events.append(delete(item, rng.uniform(0, time), time=time))
    return events


def exact_counts(events):
    """The counts above 0, from a list of every insertion's time. A contraction keeps the newest."""
    times = defaultdict(list)
    for position, event in enumerate(events, 1):
        held = times[event.item]
        if event.op == Op.INSERT:
            held += [position * 10**6 if event.micros is None else event.micros] * event.value
        elif event.op == Op.DELETE_PREFIX:
            held[:] = [time for time in held if time > event.value]
        elif event.op == Op.DELETE_SUFFIX:
            held[:] = [time for time in held if time < event.value]
        else:
            del held[: len(held) - (event.by(len(held)) if event.by else 0)]
    return {item: len(held) for item, held in times.items() if held}


def answers(sketch):
    """Every question's answer, by name."""
    questions = {
        "distinct": (), "total": (), "entropy": (), "histogram": (), "norm": (), "sample": (), "top": (5,),
        "count": ("item-1",), "moment": () if hasattr(sketch, "p") else (2,),
    }  # fmt: skip
    return {name: getattr(sketch, name)(*given) for name, given in questions.items() if hasattr(sketch, name)}


def text_bytes(sketch):
    """How much of the stored form is the items' text."""
    if isinstance(sketch, bs.CompactSampler):
        return sum(len(text) for state in sketch._states for text, _ in state.names)
    if isinstance(sketch, bs.HeavyHitters | bs.LpSampler):
        return sum(len(state.dump().columns[2]) for state in sketch._states)
    return 0
