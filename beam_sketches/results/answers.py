"""Putting the user's questions to sketches of any family."""

from collections.abc import Callable, Sequence
from functools import cache, partial
from typing import Any

from beam_sketches.model.errors import UsageError
from beam_sketches.model.estimate import Estimate
from beam_sketches.model.items import Item, item_text
from beam_sketches.results.questions import DEFAULT_MOMENT, Questions, moment_name
from beam_sketches.sketches import engine
from beam_sketches.sketches.base import Sketch
from beam_sketches.store.scopes import Scope

#: Their fields are listed in this package's docstring.
Result = dict[str, Any]
Figure = dict[str, Any]

#: The fields of a result that are one figure each.
TOTALS = ("distinct", "total", "entropy")
#: The fields of a result that list items.
LISTS = ("top", "heavy", "counts", "sample")


def answer(scope: Scope, sketches: Sequence[Sketch], questions: Questions) -> Result:
    """The result of one scope's sketches."""
    figures = _figures(_Respondents(sketches, questions.confidence), questions)
    return heading(scope, *engine.tally(sketches[0])) | figures


def heading(scope: Scope, insertions: int, forgets: int, contractions: int = 0, deletions: int = 0) -> Result:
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
        return (getattr(self._sketches[self._first["moment"]], "p", DEFAULT_MOMENT),)


def _figures(sketches: _Respondents, questions: Questions) -> Result:
    """The answers to what was asked, and to the usual questions that these sketches can take."""
    found: Result = {name: _figure(sketches.ask(name)) for name in TOTALS if sketches.can(name)}
    moments = sketches.default_moments() if questions.moments is None else questions.moments
    if moments or sketches.can("moment"):
        found["moments"] = {moment_name(p): _figure(sketches.ask("moment", p)) for p in moments}
    if questions.top or sketches.can("top"):
        found["top"] = _listed(sketches.ask("top", questions.top_size))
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
