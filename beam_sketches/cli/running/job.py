"""What one run of `report` or `sample` is to do, worked out from its flags and the sketches it resumes."""

from argparse import Namespace
from dataclasses import dataclass, fields, replace
from typing import Any, NamedTuple

from beam_sketches.cli.answers import Questions
from beam_sketches.cli.running.erasures.requests import Requests
from beam_sketches.formats.files import Piece
from beam_sketches.ingest.layout import Layout
from beam_sketches.lanes.plan import Plan
from beam_sketches.model.counting import counting_settings
from beam_sketches.model.errors import UsageError
from beam_sketches.model.quantities import format_memory
from beam_sketches.model.times.spans import Step, end_of, start_of, step_text
from beam_sketches.sketches import engine
from beam_sketches.sketches.base import Sketch
from beam_sketches.sketches.heavy_hitters import HeavyHitters
from beam_sketches.sketches.level_sets import LevelSets
from beam_sketches.sketches.sampler import LpSampler
from beam_sketches.sketches.summary import Summary
from beam_sketches.store.records import SavedFile

_PARAMETERS = ("memory", "seed", "shards", "history", "p", "k", "replacement")


@dataclass(frozen=True)
class Job:
    """All that the workers need. Spans of time are in microseconds."""

    layout: Layout
    timed: bool | None
    plan: Plan
    window: Step | None
    #: `every` and `retain`, as the user gave them.
    spans: dict[str, Step | None]
    questions: Questions
    keep_bad_rows: bool
    keep_sketches: bool


class Inputs(NamedTuple):
    """The files of events, the sketches that they continue, and the forgets that follow them."""

    files: list[Piece]
    saved: SavedFile
    requests: Requests


def layout_of(options: Namespace, saved: SavedFile) -> Layout:
    """The flags that describe the files, with the zone, unit and rules of the sketches that they continue."""
    given = {field.name: getattr(options, field.name) for field in fields(Layout) if field.name in options}
    for name in ("forget_when", "retract_when"):
        given[name] = tuple(word for words in given[name] or [] for word in words.split(","))
    given["delimiter"] = {"tab": "\t", "\\t": "\t"}.get(options.delimiter, options.delimiter)
    try:
        counting = counting_settings(options.time_zone, options.unit, options.normalize)
        theirs = saved.description.counting
        for name in counting.differences(theirs) if saved else ():
            if getattr(options, name) is not None:
                flags = f"{theirs.flag(name)}, and this run has {counting.flag(name)}"
                raise UsageError(f"cannot resume {options.resume}: it was saved with {flags}")
        return Layout(**given, counting=counting.filled_from(theirs))
    except ValueError as error:
        raise UsageError(str(error)) from error


def needing_times(layout: Layout, reason: str) -> Layout:
    """The layout with a time column that must be there."""
    if layout.time == "":
        raise UsageError(f"{reason} needs the events' times, so --time cannot be empty")
    return replace(layout, timed=True)


def _given(options: Namespace) -> dict[str, Any]:
    values = {name: getattr(options, name, None) for name in _PARAMETERS}
    return {name: value for name, value in values.items() if value is not None and value is not False}


def new_sketches(options: Namespace) -> list[Sketch]:
    """The empty sketches that the command builds."""
    given = _given(options)
    try:
        if options.command == "sample":
            return [LpSampler(**given)]
        return [(LevelSets if options.history else Summary)(**given), HeavyHitters(**given)]
    except ValueError as error:
        raise UsageError(str(error)) from error


def resumed_sketches(
    options: Namespace, asked: Step | None, saved: SavedFile
) -> tuple[list[Sketch], Step | None]:
    """Empty sketches like the saved ones, and their windows. Flags may only repeat what they have."""
    scope, sketches = next(iter(saved.items()))
    window = (
        None
        if scope.start is None or scope.end is None
        else saved.description.calendar or scope.end - scope.start
    )

    def refuse(what: str) -> None:
        raise UsageError(f"cannot resume {options.resume}: it {what}")

    if (options.command == "sample") != any(hasattr(sketch, "sample") for sketch in sketches):
        refuse(f"holds {engine.description(sketches[0])}, which `{options.command}` does not build")
    for sketch in sketches:
        for name, value in _given(options).items():
            if (has := engine.parameters(sketch).get(name, False)) != value:
                show: Any = format_memory if name == "memory" and has else str
                refuse(f"was saved with {name}={show(has)}, not {name}={show(value)}")
    for other in saved:
        if (
            other.start is not None
            and window
            and other[1:] != (start_of(window, other.start), end_of(window, other.start))
        ):
            refuse("has windows that no --window gives, as a union over time has")
        if other != scope and [*map(engine.parameters, saved[other])] != [*map(engine.parameters, sketches)]:
            refuse("has sketches of several sizes, as unions may have")
    if (scope.group is None) == bool(options.group):
        refuse("has no groups, so leave out --group" if options.group else "has groups, so give --group")
    if asked not in (None, window) or (window and options.every):
        refuse(f"was saved with --window {step_text(window)}" if window else "was saved without --window")
    return [engine.empty_like(sketch) for sketch in sketches], window
