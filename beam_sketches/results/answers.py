"""Putting the user's questions to sketches of any family."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cache, lru_cache, partial
from typing import Any

from beam_sketches.model.errors import UsageError
from beam_sketches.model.estimate import Estimate, exactly
from beam_sketches.model.items import Item, Kind, decode_item, identity, item_text
from beam_sketches.results.questions import Questions
from beam_sketches.sketches import engine
from beam_sketches.sketches.base import Sketch
from beam_sketches.sketches.common.sums import ExactCounts
from beam_sketches.store.scopes import Scope

#: Their fields are listed in this package's docstring.
Result = dict[str, Any]
Figure = dict[str, Any]
#: An item's negated count, its bytes and its kind. Sorting these puts the most frequent item first.
RankedItem = tuple[int, bytes, int]

#: The fields of a result that are one figure each.
TOTALS = ("distinct", "total", "entropy")
#: The fields of a result that list items.
LISTS = ("top", "heavy", "counts", "sample")
_DEFAULT_TOP = 10
_DEFAULT_MOMENT = 2.0
#: The kinds of item whose text is not just their bytes.
_SPELLED_OUT = (int(Kind.BYTES), int(Kind.COMPOSITE))
#: A count that equals the threshold of --heavy must pass it, however that was rounded.
_ROUNDING = 1e-12


def answer(scope: Scope, sketches: Sequence[Sketch], questions: Questions) -> Result:
    """The result of one scope's sketches."""
    figures = _figures(_Respondents(sketches, questions.confidence), questions)
    return _heading(scope, *engine.tally(sketches[0])) | figures


def _heading(
    scope: Scope, insertions: int, forgets: int, contractions: int = 0, deletions: int = 0
) -> Result:
    """The fields of a result that say which events it covers, and how many."""
    result: Result = {}
    if scope.group is not None:
        result["group"] = scope.group
    if scope.start is not None:
        result["start"] = scope.start
    if scope.end is not None:
        result["end"] = scope.end
    result["events"] = insertions + forgets + contractions + deletions
    result["insertions"] = insertions
    result["forgets"] = forgets
    result["contractions"] = contractions
    result["deletions"] = deletions
    return result


@cache
def _first_with_each_method(families: tuple[type, ...]) -> dict[str, int]:
    """By a method's name, the place of the first family that has it."""
    first: dict[str, int] = {}
    for place, family in enumerate(families):
        for name in dir(family):
            first.setdefault(name, place)
    return first


class _Respondents:
    """Hands each question to the first sketch that has a method of its name."""

    def __init__(self, sketches: Sequence[Sketch], confidence: float) -> None:
        self._sketches = sketches
        self._confidence = confidence
        self._first = _first_with_each_method(tuple(map(type, sketches)))

    def can(self, question: str) -> bool:
        return question in self._first

    def ask(self, question: str, *arguments: Any) -> Any:
        if not self.can(question):
            raise UsageError(self._cannot_answer(question, arguments))
        method = getattr(self._sketches[self._first[question]], question)
        try:
            return method(*arguments, confidence=self._confidence)
        except ValueError as error:
            raise UsageError(f"{self._cannot_answer(question, arguments)}: {error}") from error

    def _cannot_answer(self, question: str, arguments: Sequence[Any]) -> str:
        sketches = " and ".join(map(engine.description, self._sketches))
        return f"{sketches} cannot answer {question}({', '.join(map(repr, arguments))})"

    def default_moments(self) -> tuple[float, ...]:
        """A sketch that was built for one p answers for that."""
        if not self.can("moment"):
            return ()
        return (getattr(self._sketches[self._first["moment"]], "p", _DEFAULT_MOMENT),)


def _figures(sketches: _Respondents, questions: Questions) -> Result:
    """The answers to what was asked, and to the usual questions that these sketches can take."""
    found: Result = {name: _figure(sketches.ask(name)) for name in TOTALS if sketches.can(name)}
    moments = sketches.default_moments() if questions.moments is None else questions.moments
    if moments or sketches.can("moment"):
        found["moments"] = {f"{p:.15g}": _figure(sketches.ask("moment", p)) for p in moments}
    if questions.top or sketches.can("top"):
        found["top"] = _listed(sketches.ask("top", _top_size(questions)))
    if questions.counts:
        found["counts"] = _asked_counts(questions, partial(sketches.ask, "count"))
    if questions.heavy:
        found["heavy"] = _listed(sketches.ask("heavy", questions.heavy))
    if questions.histogram or (questions.histogram_if_any and sketches.can("histogram")):
        found["histogram"] = [
            {"least": least, "most": most, **vars(items)}
            for (least, most), items in sketches.ask("histogram")
        ]
    if sketches.can("sample"):
        found["sample"] = [
            {"item": item_text(draw.item), **vars(draw.count), "probability": draw.probability}
            for draw in sketches.ask("sample")
        ]
    return found


def _top_size(questions: Questions) -> int:
    return _DEFAULT_TOP if questions.top is None else questions.top


def _figure(estimate: Estimate) -> Figure:
    return dict(vars(estimate))


def _listed(counts: Sequence[tuple[Item, Estimate]]) -> list[Figure]:
    return [{"item": item_text(item), **vars(count)} for item, count in counts]


def _asked_counts(questions: Questions, count_of: Callable[[Item], Estimate]) -> list[Figure]:
    """For each text of --count, the count of the most frequent item that it may stand for."""
    return _listed([_most_frequent(readings, count_of) for readings in questions.counts])


def _most_frequent(items: Sequence[Item], count_of: Callable[[Item], Estimate]) -> tuple[Item, Estimate]:
    counts = [count_of(item) for item in items]
    place = max(range(len(items)), key=lambda place: counts[place].value)
    return items[place], counts[place]


class CountedAnswers:
    """The results that an exact `Summary` and `HeavyHitters` would give, from a scope's counts."""

    _CACHED_LISTS = 4096

    def __init__(self, questions: Questions) -> None:
        self._questions = questions
        self._top_size = _top_size(questions)
        self._without_items = replace(questions, top=None, counts=(), heavy=None)
        # Small groups have few different lists of counts, so their results share these figures.
        self._sums = lru_cache(maxsize=self._CACHED_LISTS)(self._work_out_sums)

    def check(self, largest: int) -> None:
        """Raise now whatever a question would raise for a count so large."""
        self._sums((-largest,))

    def _work_out_sums(self, negated_counts: tuple[int, ...]) -> Result:
        """The figures that name no item. The counts are negated, as in a `RankedItem`."""
        counts = ExactCounts(-negated for negated in negated_counts)
        return _figures(_Respondents([counts], self._questions.confidence), self._without_items)

    def of(self, scope: Scope, insertions: int, forgets: int, ranked: list[RankedItem]) -> Result:
        """The result of a scope whose items are sorted."""
        negated_counts = tuple([negated for negated, _, _ in ranked])
        result = _heading(scope, insertions, forgets)
        result.update(self._sums(negated_counts))
        histogram = result.pop("histogram", None)  # which goes after the lists of items
        result["top"] = _exactly_listed(ranked[: self._top_size])
        if self._questions.counts:
            counts = {identity(decode_item(data, kind)): -negated for negated, data, kind in ranked}
            result["counts"] = _asked_counts(
                self._questions, lambda item: exactly(counts.get(identity(item), 0))
            )
        if self._questions.heavy:
            least = self._questions.heavy * math.hypot(*negated_counts) * (1 - _ROUNDING)
            how_many = sum(-negated >= least for negated in negated_counts)
            result["heavy"] = _exactly_listed(ranked[:how_many])
        if histogram is not None:
            result["histogram"] = histogram
        return result


def _exactly_listed(ranked: list[RankedItem]) -> list[Figure]:
    return [
        {
            "item": item_text(decode_item(data, kind)) if kind in _SPELLED_OUT else data.decode(),
            "value": -negated,
            "low": -negated,
            "high": -negated,
            "exact": True,
        }
        for negated, data, kind in ranked
    ]
