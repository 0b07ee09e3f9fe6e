"""Putting the user's questions to sketches of any family. A result is what --json prints."""

import csv
from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import datetime, timedelta
from functools import cache
from typing import Any

from beam_sketches.cli.errors import UsageError
from beam_sketches.cli.messages import collecting_warnings
from beam_sketches.formats.saved import Scope
from beam_sketches.model.estimate import Estimate
from beam_sketches.model.items import Item, item_text
from beam_sketches.sketches import engine
from beam_sketches.sketches.base import Sketch

Result = dict[str, Any]

_TOP = 10
_EPOCH = datetime(1970, 1, 1)


@dataclass(frozen=True)
class Questions:
    """What to ask. Where a field is None, the sketches give what they can by default."""

    moments: tuple[float, ...] | None = None
    top: int | None = None
    count: Sequence[Item] | None = None
    heavy: float | None = None
    histogram: bool = False
    confidence: float = 0.95
    #: The page shows the histogram if there is one.
    html: str | None = None

    @staticmethod
    def of(options: Any) -> "Questions":
        """The questions among a command's options."""
        return Questions(**{k: v for k, v in vars(options).items() if k in Questions.__annotations__})

    def of_parts(self, parts: int) -> "Questions":
        """The questions for items of so many parts, each of which is asked for as a row of CSV."""
        if parts < 2 or not self.count:
            return self
        items = [tuple(next(csv.reader([item_text(item)]), [])) for item in self.count]
        if any(len(item) != parts for item in items):
            raise UsageError(f"--count takes an item's {parts} parts with commas between them")
        return replace(self, count=items)

    @property
    def want_lists(self) -> bool:
        """Whether the user asked for more than fits one row of a table."""
        return bool((self.top or 0) > 1 or self.count or self.heavy or self.histogram)


def time_text(micros: int) -> str:
    """ISO 8601 in UTC. The bound of a long window may lie outside the years that it can spell."""
    try:
        return (_EPOCH + timedelta(microseconds=micros)).isoformat() + "Z"
    except OverflowError:
        return (datetime.max if micros > 0 else datetime.min).isoformat() + "Z"


def _listed(pairs: Sequence[tuple[Item, Estimate]]) -> list[Result]:
    return [{"item": item_text(item), **vars(count)} for item, count in pairs]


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
    result: Result = {} if scope.group is None else {"group": scope.group}
    result |= {
        name: time_text(at) for name, at in (("start", scope.start), ("end", scope.end)) if at is not None
    }
    tally = engine.tally(sketches[0])
    result |= {"events": sum(tally), **tally._asdict()}
    with collecting_warnings(warned := list[str]()):
        result |= _figures(_Panel(sketches, questions.confidence), questions)
    return result, warned


def _figures(panel: _Panel, questions: Questions) -> Result:
    found: Result = {
        name: {**vars(panel.ask(name))} for name in ("distinct", "total", "entropy") if panel.can(name)
    }
    moments = panel.usual_moments() if questions.moments is None else questions.moments
    if moments or panel.can("moment"):
        found["moments"] = {f"{p:.15g}": {**vars(panel.ask("moment", p))} for p in moments}
    if questions.top or panel.can("top"):
        found["top"] = _listed(panel.ask("top", _TOP if questions.top is None else questions.top))
    if questions.count:
        found["counts"] = _listed([(item, panel.ask("count", item)) for item in questions.count])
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
