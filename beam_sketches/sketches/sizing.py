"""Which sketches can meet a goal, and in how much memory."""

from typing import NamedTuple

from beam_sketches.model.quantities import whole_number
from beam_sketches.sketches.base import MAX_SHARDS, Sketch
from beam_sketches.sketches.goal import Goal
from beam_sketches.sketches.heavy_hitters import HeavyHitters
from beam_sketches.sketches.level_sets import LevelSets
from beam_sketches.sketches.linear.count_sketch import CountSketch
from beam_sketches.sketches.linear.stable import StableSketch
from beam_sketches.sketches.reservoir import Reservoir
from beam_sketches.sketches.sampler import LpSampler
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
    p = 1 if p is None else p
    goal, shards = Goal(eps, alpha, delta, p, items), whole_number(shards, "shards", 1, MAX_SHARDS)
    moment = "distinct count" if p == 0 else "total" if p == 1 else f"F{p:g}"
    options: list[tuple[type[Sketch], str, bool]] = [
        (Summary, moment, True),
        (LevelSets, moment, True),
        (LpSampler, moment, p > 0),
        (Reservoir, moment, p == 1),
        (StableSketch, moment, 0.01 <= p <= 2 and not alpha),
        (CountSketch, moment, p == 2 and not alpha),
        (HeavyHitters, f"l{p:g} heavy hitters", p > 0),
    ]
    sized = [
        (family._for_goal(goal, shards, {}), question) for family, question, answers in options if answers
    ]
    return [
        Advice(sketch._family, question, sketch.memory, f"bs.{sketch._description}")
        for sketch, question in sized
    ]


def exact_bytes(items: int) -> int:
    """An exact table without the items' text: a 64-bit hash and a short count for each."""
    return items * _EXACT_BYTES_PER_ITEM
