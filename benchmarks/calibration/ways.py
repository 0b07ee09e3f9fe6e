"""Each way to build a sketch, and each question with an interval that it answers."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np

import beam_sketches as bs
from beam_sketches.ingest.iterables import batches
from beam_sketches.model.batch import Batch
from benchmarks.calibration.streams import ORDERS, Stream, streams, table_of
from benchmarks.workloads import FORGET, INSERT, Workload, each

#: A question's name, and a call that gives its answer and the truth. It gives None if there is no answer.
Question = tuple[str, Callable[[], tuple[bs.Estimate, float] | None]]
_PARTS, _ROUNDS = 8, 10


def noise_level(sketch: Any, items: int) -> float:
    """About the count from which the sketch tells an item from so many singletons."""
    (state,) = sketch._empty().update(np.arange(items))._states
    if isinstance(sketch, bs.Reservoir):
        return 1 / state.rate
    if isinstance(sketch, bs.CompactSampler):
        return items ** min(1 / sketch.p, 0.5)
    if isinstance(sketch, bs.StableSketch):
        return min((items / state.shape[0]) ** (1 / sketch.p), items**0.5)
    if isinstance(sketch, bs.CountSketch):
        return 3 * (items / state.shape[1]) ** 0.5
    if isinstance(sketch, bs.LevelSets):
        state = (state.filtered or [state.exact])[0]
    elif isinstance(sketch, bs.LpSampler) and sketch.p <= 1 and state.moments:
        state = state.moments
    return 2**state.prefilter.log_threshold if state.prefilter.is_open else 1


@dataclass
class Case:
    """A stream as one way takes it, with the exact answers."""

    workload: Workload
    #: The count of a planted item, or a middling count of a stream that has none.
    count: int

    @cached_property
    def table(self) -> Any:
        return table_of(self.workload)

    @cached_property
    def sizes(self) -> tuple[np.ndarray, np.ndarray]:
        """Each count above 0, and how many items have it."""
        return np.unique(self.workload.counts[self.workload.counts > 0].astype(float), return_counts=True)

    def sum(self, phi: Callable[[np.ndarray], np.ndarray]) -> float:
        return float(phi(self.sizes[0]) @ self.sizes[1])

    def moment(self, p: float) -> float:
        return self.sum(lambda counts: counts**p)

    @cached_property
    def other(self) -> Workload:
        """A second stream, of every other item."""
        return each(np.arange(0, len(self.workload.counts), 2))


def _moments(sketch: Any, case: Case, powers: tuple[float, ...]) -> Iterator[Question]:
    for p in powers:
        yield f"F{p:g}", lambda p=p: (sketch.moment(p), case.moment(p))


def _sums(sketch: Any, case: Case) -> Iterator[Question]:
    yield from _moments(sketch, case, (0, 0.5, 1, 1.5, 2, 3, 4))
    mass, least = case.moment(1), 1 << case.count.bit_length() - 1
    yield "entropy", lambda: (sketch.entropy(), case.sum(lambda c: c / mass * np.log2(mass / c)))
    yield "entropy of order 2", lambda: (sketch.entropy(2), -np.log2(case.moment(2) / mass**2))
    # A histogram's band is this sum, and the list leaves out the bands above all that it saw.
    for name, phi in (
        ("band", lambda c: (c >= least) & (c < 2 * least)),
        ("tail", lambda c: 2 * c > case.count),
    ):
        yield name, lambda phi=phi: (sketch.sum(phi), case.sum(phi))


def _named(found: list[tuple[Any, bs.Estimate]], case: Case) -> tuple[bs.Estimate, float] | None:
    return (found[0][1], case.workload.counts[found[0][0]]) if found else None


def _counts(sketch: Any, case: Case) -> Iterator[Question]:
    counts = case.workload.counts
    for name, item in ("largest", 0), ("second", 1), ("lightest", len(counts) - 1):
        yield f"count of the {name}", lambda item=item: (sketch.count(item), counts[item])
    if isinstance(sketch, bs.HeavyHitters):
        yield "top", lambda: _named(sketch.top(1), case)
    else:
        yield from _moments(sketch, case, (2,))


def _draws(sketch: Any, case: Case) -> Iterator[Question]:
    yield "drawn count", lambda: _named([(draw.item, draw.count) for draw in sketch.sample()], case)
    if isinstance(sketch, bs.LpSampler):
        yield from _moments(sketch, case, (2, 3, 4) if sketch.p == 2 else (sketch.p, 2))


def _cohorts(sketch: Any, case: Case) -> Iterator[Question]:
    other = sketch._empty().update(case.other.items)
    counts = case.workload.counts
    others = (np.arange(len(counts)) % 2 == 0).astype(int)
    conditions = {
        "distinct_where, common": lambda a, b: (a > 0) & (b == 0),
        "distinct_where, rare": lambda a, b: (2 * a > case.count) & (b > 0),
    }
    for name, met in conditions.items():
        yield name, lambda met=met: (bs.distinct_where(met, sketch, other), met(counts, others).sum())
    overlap, a, b = bs.overlap(sketch, other), counts > 0, others > 0
    truths = {"both": a & b, "only_a": a & ~b, "only_b": b & ~a, "either": a | b}
    for name, truth in truths.items():
        yield f"overlap, {name}", lambda name=name, truth=truth: (getattr(overlap, name), truth.sum())
    yield "overlap, jaccard", lambda: (overlap.jaccard, (a & b).sum() / (a | b).sum())


def questions(sketch: Any, case: Case) -> Iterator[Question]:
    """The questions of the sketch's own family."""
    if isinstance(sketch, bs.Summary | bs.LevelSets):
        yield from _sums(sketch, case)
    elif isinstance(sketch, bs.HeavyHitters | bs.CountSketch):
        yield from _counts(sketch, case)
    elif isinstance(sketch, bs.LpSampler | bs.CompactSampler):
        yield from _draws(sketch, case)
    elif isinstance(sketch, bs.StableSketch):
        yield from _moments(sketch, case, (sketch.p,))
    else:
        yield "F1", lambda: (sketch.total(), case.moment(1))


def in_order(sketch: Any, case: Case) -> Any:
    return sketch.update(case.table.drop_columns("time"))


def by_combining(sketch: Any, case: Case) -> Any:
    from benchmarks.combine_steps import combined  # which loads Beam

    return combined(sketch, Batch.concat(list(batches(case.table))), _PARTS)


def by_erasing(sketch: Any, case: Case) -> Any:
    """After each tenth of the stream, the items of its forgets are erased."""
    workload = case.workload
    for items, ops in zip(*(np.array_split(x, _ROUNDS) for x in (workload.items, workload.ops)), strict=True):
        sketch.update(items[ops == INSERT]).erase(items[ops == FORGET])
    return sketch


def _forgets_last(workload: Workload) -> Workload:
    """The stream that `by_erasing` applies."""
    rounds = np.array_split(np.arange(len(workload)), _ROUNDS)
    order = np.concatenate([rows[np.argsort(workload.ops[rows], kind="stable")] for rows in rounds])
    return Workload(workload.items[order], workload.ops[order], workload.values[order])


@dataclass(frozen=True)
class Way:
    """A sketch, how it takes a stream, and what it is asked."""

    make: Callable[..., Any]
    build: Callable[[Any, Case], Any] = in_order
    ask: Callable[[Any, Case], Iterator[Question]] = questions
    forgets: tuple[bool, ...] = (False, True)
    orders: tuple[str, ...] = ("shuffled",)
    removal: str = "forget"
    #: How many light items the streams have: many times what the sketch can hold.
    items: int = 50_000

    @cached_property
    def noise(self) -> float:
        return noise_level(self.make(), self.items)

    def streams(self) -> list[Stream]:
        return streams(self.forgets, self.orders)

    def case(self, stream: Stream) -> Case:
        workload = stream.workload(self.items, self.noise, self.removal)
        count = stream.count(self.noise) if stream.planted else 3
        return Case(_forgets_last(workload) if self.build is by_erasing else workload, count)


_COUNTERS = {
    "Summary": partial(bs.Summary, memory="8KB"),
    "LevelSets": partial(bs.LevelSets, memory="32KB"),
    "HeavyHitters": partial(bs.HeavyHitters, memory="8KB"),
}
_SAMPLERS = {f"LpSampler({p:g})": partial(bs.LpSampler, p, memory="16KB") for p in (0.5, 1, 1.5, 2)}
_LINEAR = {"CountSketch": partial(bs.CountSketch, memory="8KB")} | {
    f"StableSketch({p:g})": partial(bs.StableSketch, p, memory="8KB", projections=64) for p in (1, 2)
}
WAYS = {
    **{name: Way(make, orders=ORDERS) for name, make in (_COUNTERS | _SAMPLERS).items()},
    "Reservoir": Way(partial(bs.Reservoir, memory="8KB"), forgets=(True,), orders=ORDERS),
    **{name: Way(make, forgets=(False,), items=10_000) for name, make in _LINEAR.items()},
    "CompactSampler(1)": Way(partial(bs.CompactSampler, 1), forgets=(False,), items=2000),
    **{
        f"{name}, combine=True": Way(make, by_combining)
        for name, make in (_COUNTERS | {"LpSampler(1)": _SAMPLERS["LpSampler(1)"]}).items()
    },
    **{
        f"{name}, retractions": Way(make, forgets=(True,), removal="retract")
        for name, make in _COUNTERS.items()
    },
    **{f"{name}, purge": Way(make, forgets=(True,), removal="purge") for name, make in _COUNTERS.items()},
    **{f"{name}, erase": Way(make, by_erasing, forgets=(True,)) for name, make in _COUNTERS.items()},
    **{f"{name}, two sketches": Way(make, ask=_cohorts) for name, make in _COUNTERS.items()},
}
