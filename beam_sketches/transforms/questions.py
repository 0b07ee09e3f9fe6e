"""Transforms that answer one question. Each picks the sketch for it; `BuildSketch` says how they run."""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial
from operator import methodcaller
from typing import Any

import apache_beam as beam
from typing_extensions import Unpack

from beam_sketches.model.counting import CountingSettings
from beam_sketches.model.estimate import Estimate, Sample, as_floats, check_confidence
from beam_sketches.model.quantities import real_number, whole_number
from beam_sketches.sketches.base import Sketch
from beam_sketches.sketches.heavy_hitters import HeavyHitters
from beam_sketches.sketches.level_sets import LevelSets
from beam_sketches.sketches.linear.stable import StableSketch
from beam_sketches.sketches.reservoir import Reservoir
from beam_sketches.sketches.sampler import LpSampler
from beam_sketches.sketches.summary import Summary
from beam_sketches.transforms.base import Sketching, TwoForms
from beam_sketches.transforms.combine_fn import SketchingFn
from beam_sketches.transforms.options import SharedOptions

METHODS = ("auto", "summary", "sampler", "levels", "reservoir", "stable")
#: `Globally` spreads its work over so many shards. Keys and combining do that in other ways.
SHARDS = 8


class QuestionOptions(SharedOptions, total=False):
    """The keyword arguments that all questions take."""

    memory: int | str
    seed: int
    shards: int
    confidence: float
    every: float | str | None
    wait: float
    on_late: str


def _ask(
    question: Callable[[Sketch], object], power: float, sketches: list[Sketch], counting: CountingSettings
) -> Any:
    """The answer grows with the counts to this `power`, and so does its unit."""
    answer = question(sketches[0])
    return _in_terms(answer, counting, power) if counting.unit and power else answer


def _in_terms(answer: Any, counting: CountingSettings, power: float) -> Any:
    if isinstance(answer, Estimate):
        value, low, high = (counting.amount(one, power) for one in (answer.value, answer.low, answer.high))
        return Estimate(*as_floats(value, low, high, answer.exact))
    if isinstance(answer, Sample):
        return replace(answer, count=_in_terms(answer.count, counting, power))
    if isinstance(answer, tuple):
        return answer[0], _in_terms(answer[1], counting, power)
    return [_in_terms(one, counting, power) for one in answer]


class _Question:
    """Makes the sketch for a question, for the transform or the combiner that this class is mixed with."""

    def __init__(
        self,
        family: Callable[..., Sketch],
        question: tuple[Any, ...],
        answer_type: object,
        power: float,
        *,
        memory: int | str = "1MB",
        seed: int = 0,
        shards: int | None = None,
        confidence: float = 0.95,
        **options: Any,
    ) -> None:
        make, former = partial(family, memory=memory, seed=seed), []
        in_lanes = isinstance(self, Sketching) and not options.get("combine")
        keyed = isinstance(self, _PerKey)
        if shards is None and in_lanes and keyed:
            with suppress(ValueError):  # too little memory for the shards that PerKey once had by default
                former = [make(shards=SHARDS)]
        sketch = make(shards=(SHARDS if in_lanes and not keyed else 1) if shards is None else shards)
        answer = partial(_ask, methodcaller(*question, confidence=check_confidence(confidence)), power)
        answer([sketch], CountingSettings())  # A question that the sketch refuses fails now, not on a worker.
        if isinstance(self, SketchingFn):
            SketchingFn.__init__(self, [sketch], answer, asks=True, **options)
        elif isinstance(self, Sketching):
            Sketching.__init__(self, [sketch], answer, answer_type, former=former, **options)


class _PerKey(Sketching):
    _keyed = True


def _for_sums(history: bool) -> Callable[..., Sketch]:
    return partial(LevelSets, history=True) if history else Summary


def _for_moment(p: float, method: str, history: bool) -> tuple[Callable[..., Sketch], tuple[Any, ...]]:
    """The sketch for a method, and how to ask it."""
    if method not in METHODS:
        raise ValueError(f"method must be one of {', '.join(METHODS)}, not {method!r}")
    if history and method in ("summary", "sampler", "stable"):
        raise ValueError(f'method="{method}" cannot keep history; use "auto", "levels" or "reservoir"')
    if method == "reservoir":
        if p != 1:
            raise ValueError(f'method="reservoir" estimates the total, so p must be 1, not {p}')
        return Reservoir, ("total",)
    if method == "stable":
        return partial(StableSketch, p), ("moment",)
    if method == "sampler":
        return (partial(LpSampler, p), ("moment",)) if p <= 2 else (partial(LpSampler, 2), ("moment", p))
    return partial(LevelSets, history=history) if method == "levels" else _for_sums(history), ("moment", p)


class _Distinct(_Question):
    def __init__(self, *, history: bool = False, **options: Unpack[QuestionOptions]) -> None:
        super().__init__(_for_sums(history), ("distinct",), Estimate, 0, **options)


class _Moment(_Question):
    def __init__(
        self, p: float, method: str = "auto", *, history: bool = False, **options: Unpack[QuestionOptions]
    ) -> None:
        p = real_number(p, "p", 0, math.inf, "[)")
        super().__init__(*_for_moment(p, method, history), Estimate, p, **options)


class _Entropy(_Question):
    def __init__(self, *, history: bool = False, **options: Unpack[QuestionOptions]) -> None:
        super().__init__(_for_sums(history), ("entropy",), Estimate, 0, **options)


class _HeavyHitters(_Question):
    def __init__(self, k: int = 10, *, history: bool = False, **options: Unpack[QuestionOptions]) -> None:
        pairs = beam.typehints.List[beam.typehints.KV[Any, Estimate]]
        family = partial(HeavyHitters, history=history)
        super().__init__(family, ("top", whole_number(k, "k", 1)), pairs, 1, **options)


class _Sample(_Question):
    def __init__(
        self, p: float, k: int = 1, replacement: bool = False, **options: Unpack[QuestionOptions]
    ) -> None:
        family = partial(LpSampler, p, k, replacement)
        super().__init__(family, ("sample",), beam.typehints.List[Sample], 1, **options)


class EstimateDistinct(TwoForms):
    """How many items have a count above 0.

    Order, windows and state are as for `BuildSketch`.

    Args:
        history: Whether to take prefix and suffix deletions.
        options: Those of `BuildSketch`, but for `initial`; and `memory`, `seed`, `shards` and `confidence`.
            `shards` is 8 by default, or 1 with keys or combining.

    >>> with beam.Pipeline("FnApiRunner", argv=[]) as pipeline:
    ...     events = pipeline | beam.Create(["ann", "bob", bs.forget("ann", seq=1)])
    ...     _ = events | transforms.EstimateDistinct.Globally() | beam.Map(print)
    1 (exact)
    """

    class Globally(_Distinct, Sketching):
        """Events in, an `Estimate` out."""

    class PerKey(_Distinct, _PerKey):
        """(key, event) pairs in, (key, `Estimate`) pairs out."""

    class CombineFn(_Distinct, SketchingFn):
        """A `beam.CombineFn`: insertions in, an `Estimate` out."""


class EstimateMoment(TwoForms):
    """The sum of count**p over the items.

    Args:
        p: The exponent of the counts, 0 or more.
        method: The sketch: "summary", "sampler", "levels", "reservoir" (p = 1) or "stable" (insertions
            only). "auto" is "summary", or "levels" with `history=True`.
        history: Whether to take prefix and suffix deletions.
        options: As for `EstimateDistinct`.

    >>> with beam.Pipeline("FnApiRunner", argv=[]) as pipeline:
    ...     events = pipeline | beam.Create(["ann", "bob", "ann"])
    ...     _ = events | transforms.EstimateMoment.Globally(2) | beam.Map(print)
    5 (exact)
    """

    class Globally(_Moment, Sketching):
        """Events in, an `Estimate` out."""

    class PerKey(_Moment, _PerKey):
        """(key, event) pairs in, (key, `Estimate`) pairs out."""

    class CombineFn(_Moment, SketchingFn):
        """A `beam.CombineFn`: insertions in, an `Estimate` out."""


class EstimateEntropy(TwoForms):
    """The Shannon entropy of the counts, in bits.

    Args:
        history: Whether to take prefix and suffix deletions.
        options: As for `EstimateDistinct`.

    >>> with beam.Pipeline("FnApiRunner", argv=[]) as pipeline:
    ...     events = pipeline | beam.Create(["ann", "bob"])
    ...     _ = events | transforms.EstimateEntropy.Globally() | beam.Map(print)
    1 (exact)
    """

    class Globally(_Entropy, Sketching):
        """Events in, an `Estimate` out."""

    class PerKey(_Entropy, _PerKey):
        """(key, event) pairs in, (key, `Estimate`) pairs out."""

    class CombineFn(_Entropy, SketchingFn):
        """A `beam.CombineFn`: insertions in, an `Estimate` out."""


class FindHeavyHitters(TwoForms):
    """The `k` items with the largest counts, largest first.

    Args:
        k: How many items to list.
        history: Whether to take prefix and suffix deletions.
        options: As for `EstimateDistinct`.

    >>> with beam.Pipeline("FnApiRunner", argv=[]) as pipeline:
    ...     events = pipeline | beam.Create(["ann", "bob", "ann"])
    ...     _ = events | transforms.FindHeavyHitters.Globally(k=1) | beam.Map(print)
    [('ann', Estimate(value=2, low=2, high=2, exact=True))]
    """

    class Globally(_HeavyHitters, Sketching):
        """Events in, a list of (item, `Estimate`) pairs out."""

    class PerKey(_HeavyHitters, _PerKey):
        """(key, event) pairs in, (key, list) pairs out."""

    class CombineFn(_HeavyHitters, SketchingFn):
        """A `beam.CombineFn`: insertions in, a list of (item, `Estimate`) pairs out."""


class SampleLp(TwoForms):
    """`k` items drawn with probability proportional to count**p.

    Args:
        p, k, replacement: As for `LpSampler`.
        options: As for `EstimateDistinct`.

    >>> with beam.Pipeline("FnApiRunner", argv=[]) as pipeline:
    ...     events = pipeline | beam.Create(["ann", "bob", bs.forget("ann", seq=1)])
    ...     _ = events | transforms.SampleLp.Globally(0.5) | beam.Map(print)
    [Sample(item='bob', count=Estimate(value=1, low=1, high=1, exact=True), probability=1.0)]
    """

    class Globally(_Sample, Sketching):
        """Events in, a list of `Sample` out."""

    class PerKey(_Sample, _PerKey):
        """(key, event) pairs in, (key, list) pairs out."""

    class CombineFn(_Sample, SketchingFn):
        """A `beam.CombineFn`: insertions in, a list of `Sample` out."""
