"""Which sketches can meet a goal, and in how much memory."""

from typing import NamedTuple

from beam_sketches.model.quantities import whole_number
from beam_sketches.sketches.base import Sketch
from beam_sketches.sketches.goal import EUCLIDEAN_P, Goal
from beam_sketches.sketches.heavy_hitters import HeavyHitters
from beam_sketches.sketches.level_sets import LevelSets
from beam_sketches.sketches.linear.count_sketch import CountSketch
from beam_sketches.sketches.linear.stable import LEAST_P, StableSketch
from beam_sketches.sketches.reservoir import Reservoir
from beam_sketches.sketches.sampler import LpSampler
from beam_sketches.sketches.sharded import MAX_SHARDS
from beam_sketches.sketches.summary import Summary

_EXACT_BYTES_PER_ITEM = 10


class Advice(NamedTuple):
    """A sketch, the question that it would answer, the memory that it needs, and the call that makes it."""

    sketch: str
    question: str
    memory: int
    call: str


def advise(
    eps: float,
    alpha: float = 0,
    delta: float = 0.05,
    p: float | None = None,
    items: int | None = None,
    shards: int = 1,
) -> list[Advice]:
    """What `sized` picks for each sketch that answers F_p (F1 if `p` is None) or finds its heavy hitters."""
    if p is None:
        p = 1
    goal = Goal(eps, alpha, delta, p, items)
    shards = whole_number(shards, "shards", 1, MAX_SHARDS)
    questions = dict.fromkeys(_families_for_moment(p, alpha), _name_of_moment(p))
    if p > 0:
        questions[HeavyHitters] = f"l{p:g} heavy hitters"
    advice = []
    for family, question in questions.items():
        sketch = family._for_goal(goal, shards, {})
        advice.append(Advice(sketch._family, question, sketch.memory, f"bs.{sketch._description}"))
    return advice


def _families_for_moment(p: float, alpha: float) -> list[type[Sketch]]:
    """The families that estimate F_p when a share `alpha` of it is taken away."""
    families: list[type[Sketch]] = [Summary, LevelSets]
    if p > 0:
        families.append(LpSampler)
    if p == 1:
        families.append(Reservoir)
    if LEAST_P <= p <= EUCLIDEAN_P and not alpha:
        families.append(StableSketch)
    if p == EUCLIDEAN_P and not alpha:
        families.append(CountSketch)
    return families


def _name_of_moment(p: float) -> str:
    if p == 0:
        return "distinct count"
    if p == 1:
        return "total"
    return f"F{p:g}"


def exact_bytes(items: int) -> int:
    """The size of an exact table without the items' text: a 64-bit hash and a short count for each."""
    return items * _EXACT_BYTES_PER_ITEM
