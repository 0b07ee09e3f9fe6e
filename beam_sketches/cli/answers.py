"""Putting the user's questions to sketches of any family. A result is what --json prints."""

import csv
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache, lru_cache, partial
from operator import neg
from typing import Any

from beam_sketches.cli.messages import collecting_warnings
from beam_sketches.cli.spellings import binary_readings
from beam_sketches.ingest.normalize import normalized
from beam_sketches.model.counting import CountingSettings
from beam_sketches.model.errors import UsageError
from beam_sketches.model.estimate import Estimate, exactly
from beam_sketches.model.items import Item, Kind, decode_item, identity, item_text
from beam_sketches.model.times.zones import time_text
from beam_sketches.sketches import engine
from beam_sketches.sketches.base import Sketch
from beam_sketches.sketches.common.sums import ExactCounts
from beam_sketches.store.records import Scope

Result = dict[str, Any]

#: The fields of a result that list items.
LISTS = ("top", "heavy", "counts", "sample")
_TOP = 10
#: The kinds of item whose text is not just their bytes.
_SPELLED_OUT = (int(Kind.BYTES), int(Kind.COMPOSITE))


@dataclass(frozen=True)
class Questions:
    """What to ask. Where a field is None, the sketches give what they can by default."""

    moments: tuple[float, ...] | None = None
    top: int | None = None
    count: Sequence[str] | None = None
    heavy: float | None = None
    histogram: bool = False
    confidence: float = 0.95
    #: The page shows the histogram if there is one.
    html: str | None = None
    #: For each of `count`, the items that it may stand for. The one with the largest count is meant.
    asked: Sequence[Sequence[Item]] = ()
    #: The zone that times are shown in.
    zone: str | None = None

    @staticmethod
    def of(options: Any) -> "Questions":
        """The questions among a command's options."""
        return Questions(**{k: v for k, v in vars(options).items() if k in Questions.__annotations__})

    def about(self, parts: int, counting: CountingSettings, binary: bool) -> "Questions":
        """The questions for items of so many parts, each of which is asked for as a row of CSV."""
        items: list[Item] = [
            tuple(next(csv.reader([text]), [])) if parts > 1 else text for text in self.count or ()
        ]
        if any(isinstance(item, tuple) and len(item) != parts for item in items):
            raise UsageError(f"--count takes an item's {parts} parts with commas between them")
        readings = [[*binary_readings(item, binary, counting.normalize), item] for item in items]
        asked = [[normalized(one, counting.normalize) for one in some] for some in readings]
        return replace(self, asked=asked, zone=counting.time_zone)

    @property
    def want_lists(self) -> bool:
        """Whether the user asked for more than fits one row of a table."""
        return bool((self.top or 0) > 1 or self.count or self.heavy or self.histogram)


def _listed(pairs: Sequence[tuple[Item, Estimate]]) -> list[Result]:
    return [{"item": item_text(item), **vars(count)} for item, count in pairs]


def _counted(questions: Questions, count: Callable[[Item], Estimate]) -> list[Result]:
    readings = ([(item, count(item)) for item in some] for some in questions.asked)
    return _listed([max(pairs, key=lambda pair: pair[1].value) for pairs in readings])


@cache
def _first_to_take(families: tuple[type, ...]) -> dict[str, int]:
    return {name: place for place, family in reversed([*enumerate(families)]) for name in dir(family)}


class _Panel:
    """Hands each question to the first sketch that takes it."""

    def __init__(self, sketches: Sequence[Sketch], confidence: float) -> None:
        self._sketches, self._confidence = sketches, confidence
        self._first = _first_to_take(tuple(map(type, sketches)))

    def can(self, question: str) -> bool:
        return question in self._first

    def ask(self, question: str, *arguments: Any) -> Any:
        if question not in self._first:
            raise self._refusal(question, arguments, "")
        try:
            return getattr(self._sketches[self._first[question]], question)(
                *arguments, confidence=self._confidence
            )
        except ValueError as error:
            raise self._refusal(question, arguments, f": {error}") from error

    def _refusal(self, question: str, arguments: Sequence[Any], why: str) -> UsageError:
        held = " and ".join(map(engine.description, self._sketches))
        return UsageError(f"{held} cannot answer {question}({', '.join(map(repr, arguments))}){why}")

    def usual_moments(self) -> tuple[float, ...]:
        return next(((getattr(s, "p", 2.0),) for s in self._sketches if hasattr(s, "moment")), ())


def answer(scope: Scope, sketches: Sequence[Sketch], questions: Questions) -> tuple[Result, list[str]]:
    """The result, and the sketches' warnings that their memory was too small for a question."""
    with collecting_warnings(warned := list[str]()):
        figures = _figures(_Panel(sketches, questions.confidence), questions)
    return _heading(scope, questions.zone, *engine.tally(sketches[0])) | figures, warned


def _heading(
    scope: Scope, zone: str | None, insertions: int, forgets: int, contractions: int = 0, deletions: int = 0
) -> Result:
    result: Result = {} if scope.group is None else {"group": scope.group}
    if scope.start is not None:
        result["start"] = time_text(scope.start, zone)
    if scope.end is not None:
        result["end"] = time_text(scope.end, zone)
    return result | {
        "events": insertions + forgets + contractions + deletions,
        "insertions": insertions,
        "forgets": forgets,
        "contractions": contractions,
        "deletions": deletions,
    }


class CountedAnswers:
    """The results that an exact `Summary` and `HeavyHitters` would give, from a scope's counts."""

    def __init__(self, questions: Questions) -> None:
        self._questions, self._top = questions, _TOP if questions.top is None else questions.top
        self._of_sums = replace(questions, top=None, asked=(), heavy=None)
        # Small groups have few different lists of counts, so their results share these figures.
        self._sums = lru_cache(maxsize=4096)(self._sums_of)

    def check(self, largest: int) -> None:
        """Raise now whatever a question would raise for a count so large."""
        self._sums((-largest,))

    def _sums_of(self, negated: tuple[int, ...]) -> Result:
        return _figures(_Panel([ExactCounts(map(neg, negated))], self._questions.confidence), self._of_sums)

    def of(self, scope: Scope, insertions: int, forgets: int, ranked: list[tuple[int, bytes, int]]) -> Result:
        """`ranked` is sorted, and has each item's negated count, its bytes and its kind."""
        result = _heading(scope, self._questions.zone, insertions, forgets)
        result.update(self._sums(tuple([entry[0] for entry in ranked])))
        histogram = result.pop("histogram", None)
        result["top"] = _exactly_listed(ranked[: self._top])
        if self._questions.asked:
            counts = {identity(decode_item(data, kind)): -count for count, data, kind in ranked}
            result["counts"] = _counted(self._questions, lambda item: exactly(counts.get(identity(item), 0)))
        if eps := self._questions.heavy:
            least = eps * math.hypot(*(count for count, _, _ in ranked)) * (1 - 1e-12)
            result["heavy"] = _exactly_listed([entry for entry in ranked if -entry[0] >= least])
        return result if histogram is None else result | {"histogram": histogram}


def _exactly_listed(ranked: list[tuple[int, bytes, int]]) -> list[Result]:
    return [
        {
            "item": item_text(decode_item(data, kind)) if kind in _SPELLED_OUT else data.decode(),
            "value": -count,
            "low": -count,
            "high": -count,
            "exact": True,
        }
        for count, data, kind in ranked
    ]


def _figures(panel: _Panel, questions: Questions) -> Result:
    found: Result = {
        name: {**vars(panel.ask(name))} for name in ("distinct", "total", "entropy") if panel.can(name)
    }
    moments = panel.usual_moments() if questions.moments is None else questions.moments
    if moments or panel.can("moment"):
        found["moments"] = {f"{p:.15g}": {**vars(panel.ask("moment", p))} for p in moments}
    if questions.top or panel.can("top"):
        found["top"] = _listed(panel.ask("top", _TOP if questions.top is None else questions.top))
    if questions.asked:
        found["counts"] = _counted(questions, partial(panel.ask, "count"))
    if questions.heavy:
        found["heavy"] = _listed(panel.ask("heavy", questions.heavy))
    if questions.histogram or (questions.html and panel.can("histogram")):
        found["histogram"] = [
            {"least": least, "most": most, **vars(items)} for (least, most), items in panel.ask("histogram")
        ]
    if panel.can("sample"):
        found["sample"] = [
            {"item": item_text(draw.item), **vars(draw.count), "probability": draw.probability}
            for draw in panel.ask("sample")
        ]
    return found
