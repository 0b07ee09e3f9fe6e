"""Transforms that answer one question. Each picks the sketch for it; `BuildSketch` says how they run."""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial
from operator import methodcaller
from typing import Any, NamedTuple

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
#: The largest p that an `LpSampler` takes.
_LARGEST_SAMPLER_P = 2


class QuestionOptions(SharedOptions, total=False):
    """The keyword arguments that all questions take."""

    memory: int | str
    seed: int
    shards: int
    confidence: float
    every: float | str | None
    wait: float
    on_late: str


class _Recipe(NamedTuple):
    """Which sketch answers a question, and how it is asked."""

    #: Makes the sketch from `memory`, `seed` and `shards`.
    family: Callable[..., Sketch]
    #: The name of the sketch's method that answers, and its positional arguments.
    method: str
    arguments: tuple[float, ...] = ()
    answer_type: object = Estimate
    #: The answer grows with the counts to this power, and so does its unit.
    power: float = 0


def _ask(
    question: Callable[[Sketch], object], power: float, sketches: list[Sketch], counting: CountingSettings
) -> Any:
    """Put a question to the only sketch. With the first two arguments bound, this is an `Answer`."""
    answer = question(sketches[0])
    return _times_unit(answer, counting, power) if counting.unit and power else answer


def _times_unit(answer: Any, counting: CountingSettings, power: float) -> Any:
    """The answer, with each of its estimates multiplied by the unit to this power.

    An answer is an `Estimate`, a `Sample`, an (item, `Estimate`) pair, or a list of those.
    """
    if isinstance(answer, Estimate):
        value = counting.amount(answer.value, power)
        low = counting.amount(answer.low, power)
        high = counting.amount(answer.high, power)
        return Estimate(*as_floats(value, low, high, answer.exact))
    if isinstance(answer, Sample):
        return replace(answer, count=_times_unit(answer.count, counting, power))
    if isinstance(answer, tuple):
        item, count = answer
        return item, _times_unit(count, counting, power)
    return [_times_unit(entry, counting, power) for entry in answer]


class _Question:
    """Makes the sketch for a question, for the transform or the combiner that this class is mixed with."""

    def __init__(
        self,
        recipe: _Recipe,
        *,
        memory: int | str = "1MB",
        seed: int = 0,
        shards: int | None = None,
        confidence: float = 0.95,
        **options: Any,
    ) -> None:
        make_sketch = partial(recipe.family, memory=memory, seed=seed)
        uses_lanes = isinstance(self, Sketching) and not options.get("combine")
        is_keyed = isinstance(self, _PerKey)
        former = []
        if shards is None:
            shards = SHARDS if uses_lanes and not is_keyed else 1
            if uses_lanes and is_keyed:
                # PerKey once had `SHARDS` by default, and a job that began then goes on with those.
                with suppress(ValueError):  # The memory is too little for so many, so there is no such job.
                    former = [make_sketch(shards=SHARDS)]
        sketch = make_sketch(shards=shards)

        question = methodcaller(recipe.method, *recipe.arguments, confidence=check_confidence(confidence))
        answer = partial(_ask, question, recipe.power)
        answer([sketch], CountingSettings())  # A question that the sketch refuses fails now, not on a worker.
        if isinstance(self, SketchingFn):
            SketchingFn.__init__(self, [sketch], answer, asks=True, **options)
        elif isinstance(self, Sketching):
            Sketching.__init__(self, [sketch], answer, recipe.answer_type, former=former, **options)


class _PerKey(Sketching):
    _keyed = True


def _family_for_sums(history: bool) -> Callable[..., Sketch]:
    """The default sketch for the distinct count, moments and entropy."""
    return partial(LevelSets, history=True) if history else Summary


def _moment_recipe(p: float, method: str, history: bool) -> _Recipe:
    """How `EstimateMoment` answers by one of its `METHODS`."""
    if method not in METHODS:
        raise ValueError(f"method must be one of {', '.join(METHODS)}, not {method!r}")
    if history and method in ("summary", "sampler", "stable"):
        raise ValueError(f'method="{method}" cannot keep history; use "auto", "levels" or "reservoir"')
    if method == "reservoir":
        if p != 1:
            raise ValueError(f'method="reservoir" estimates the total, so p must be 1, not {p}')
        return _Recipe(Reservoir, "total", power=p)
    if method == "stable":
        return _Recipe(partial(StableSketch, p), "moment", power=p)
    if method == "sampler" and p <= _LARGEST_SAMPLER_P:
        return _Recipe(partial(LpSampler, p), "moment", power=p)
    if method == "sampler":
        return _Recipe(partial(LpSampler, _LARGEST_SAMPLER_P), "moment", arguments=(p,), power=p)
    if method == "levels":
        return _Recipe(partial(LevelSets, history=history), "moment", arguments=(p,), power=p)
    return _Recipe(_family_for_sums(history), "moment", arguments=(p,), power=p)


class _Distinct(_Question):
    def __init__(self, *, history: bool = False, **options: Unpack[QuestionOptions]) -> None:
        super().__init__(_Recipe(_family_for_sums(history), "distinct"), **options)


class _Moment(_Question):
    def __init__(
        self, p: float, method: str = "auto", *, history: bool = False, **options: Unpack[QuestionOptions]
    ) -> None:
        p = real_number(p, "p", 0, math.inf, "[)")
        super().__init__(_moment_recipe(p, method, history), **options)


class _Entropy(_Question):
    def __init__(self, *, history: bool = False, **options: Unpack[QuestionOptions]) -> None:
        super().__init__(_Recipe(_family_for_sums(history), "entropy"), **options)


class _HeavyHitters(_Question):
    def __init__(self, k: int = 10, *, history: bool = False, **options: Unpack[QuestionOptions]) -> None:
        recipe = _Recipe(
            family=partial(HeavyHitters, history=history),
            method="top",
            arguments=(whole_number(k, "k", 1),),
            answer_type=beam.typehints.List[beam.typehints.KV[Any, Estimate]],
            power=1,
        )
        super().__init__(recipe, **options)


class _Sample(_Question):
    def __init__(
        self, p: float, k: int = 1, replacement: bool = False, **options: Unpack[QuestionOptions]
    ) -> None:
        recipe = _Recipe(
            family=partial(LpSampler, p, k, replacement),
            method="sample",
            answer_type=beam.typehints.List[Sample],
            power=1,
        )
        super().__init__(recipe, **options)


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
