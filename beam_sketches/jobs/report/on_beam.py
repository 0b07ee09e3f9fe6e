"""Counting and answering in a Beam pipeline. The workers leave what they find in the scratch directory."""

import base64
from collections.abc import Iterable, Iterator
from decimal import Decimal
from typing import Any, NamedTuple, TypeVar

from apache_beam.pvalue import PCollection
from apache_beam.transforms.window import BoundedWindow
from apache_beam.utils.timestamp import Timestamp

from beam_sketches.erasure.requests import Requests
from beam_sketches.formats.files import Piece
from beam_sketches.jobs.observer import Observer
from beam_sketches.jobs.report.beam_runner import Keep, Runner, beam
from beam_sketches.jobs.report.intake import Intake
from beam_sketches.jobs.report.outcome import Answer, Answered, Outcome, PieceSummary, answered
from beam_sketches.jobs.report.scratch import Scratch, json_line
from beam_sketches.jobs.report.task import Inputs, Task
from beam_sketches.lanes.windows import partition
from beam_sketches.model.errors import InputError
from beam_sketches.model.quantities import MICROS
from beam_sketches.model.times.spans import Step, step_text
from beam_sketches.store.saved import SavedSketches
from beam_sketches.store.scopes import Scope
from beam_sketches.transforms import BuildSketch
from beam_sketches.transforms.calendar_windows import windows_of
from beam_sketches.transforms.read import Pieces, keyed_and_stamped

#: The kinds of file in the scratch directory.
_SUMMARIES = "summary"
_ANSWERS = "result"
_RESUMED = "earlier"
_TO_SAVE = "sketches"


class _TextRecord(NamedTuple):
    """A scope's sketches in Base64, which JSON can hold."""

    scope: Scope
    sketches: list[str]


Scoped = TypeVar("Scoped", Answer, _TextRecord)


def execute(runner: Runner, task: Task, inputs: Inputs, scratch: Scratch, observer: Observer) -> Outcome:
    """Run the pipeline to its end, and gather what it left in `scratch`."""
    resumed = inputs.resumed.saved
    with runner.pipeline() as pipeline:
        read = _Read(Intake(task, inputs, scratch, observer), task.window, scratch)
        events = pipeline | Pieces(inputs.files) | "Read" >> beam.ParDo(read)
        initial = _read_resumed(pipeline, task, resumed, scratch) if resumed else None
        built = _windowed("Events", events, task) | _build_sketches(task, initial)
        results = built | "Scope" >> beam.ParDo(_Answer(task, inputs.requests)).with_output_types(Any)
        _ = (
            results
            | "Ask" >> beam.Map(lambda result: result.answer)
            | "KeepResults" >> beam.ParDo(Keep(scratch, _ANSWERS))
        )
        if task.keep_sketches:
            _keep_sketches(results, task, scratch)
    outcome = Outcome(task)
    outcome.to_save = _sketches_in(scratch, _TO_SAVE)
    outcome.pieces = list(scratch.records(_SUMMARIES, PieceSummary))
    if len({piece.file for piece in outcome.pieces}) < len(inputs.files):
        raise InputError("the workers' results did not come back; give a --temp_location that they share")
    for answer in _once_each(scratch.records(_ANSWERS, Answer)):
        outcome.add(answer)
    return outcome


def _once_each(records: Iterable[Scoped]) -> Iterator[Scoped]:
    """The first record of each scope, since a runner may repeat its work."""
    seen = set()
    for record in records:
        if record.scope not in seen:
            seen.add(record.scope)
            yield record


class _Read(beam.DoFn):
    """Gives a piece's batches, and leaves its bad rows and its summary in the scratch directory."""

    def __init__(self, intake: Intake, window: Step | None, scratch: Scratch) -> None:
        super().__init__()
        self._intake = intake
        self._window = window
        self._scratch = scratch

    def process(self, piece: Piece) -> Iterator[Any]:
        for chunk in self._intake.chunks(piece):
            for group, start, rows in partition(chunk, self._window):
                yield keyed_and_stamped(chunk.batch[rows], group, start)
        name, summary = self._intake.summaries.popitem()
        with self._scratch.writing(_SUMMARIES, name) as file:
            file.write(json_line(summary))


def _windowed(label: str, elements: PCollection, task: Task) -> PCollection:
    """The elements with the type that `BuildSketch` needs, and in the task's windows."""
    elements.element_type = beam.typehints.KV[str, Any] if task.layout.group else beam.typehints.Any
    if not task.window:
        return elements
    return elements | f"Window{label}" >> beam.WindowInto(windows_of(task.window))


def _read_resumed(
    pipeline: beam.Pipeline, task: Task, resumed: SavedSketches, scratch: Scratch
) -> PCollection:
    """They go through a file, since Beam compresses what is in a pipeline slowly and several times."""
    with scratch.writing(_RESUMED, "all") as file:
        for scope, stored in resumed.records():
            file.write(json_line(_as_text(scope, stored)))
    sketches = pipeline | "Once" >> beam.Impulse() | "Resume" >> beam.FlatMap(_resumed_elements, scratch)
    return _windowed("Saved", sketches, task)


def _resumed_elements(_impulse: bytes, scratch: Scratch) -> Iterator[Any]:
    resumed = _sketches_in(scratch, _RESUMED)
    for scope, stored in resumed.records():
        yield keyed_and_stamped(resumed.opened(stored), scope.group, scope.start)


def _build_sketches(task: Task, initial: PCollection | None) -> beam.PTransform:
    plan = task.plan
    transform = BuildSketch.PerKey if task.layout.group else BuildSketch.Globally
    spans: dict[str, Any] = {}
    if plan.every:
        spans["every"] = step_text(plan.every)
    if task.retain:
        spans["retain"] = step_text(task.retain)
    if plan.halve_every:
        spans["halve_every"] = Decimal(plan.halve_every) / MICROS
    zone = task.layout.counting.time_zone
    return transform(plan.templates, initial, combine=plan.combine, time_zone=zone, **spans)


class _Answer(beam.DoFn):
    """Takes built sketches, and gives them `Answered`."""

    def __init__(self, task: Task, requests: Requests) -> None:
        super().__init__()
        self._task = task
        self._requests = requests

    def process(
        self,
        element: Any,
        timestamp: Timestamp = beam.DoFn.TimestampParam,
        window: BoundedWindow = beam.DoFn.WindowParam,
    ) -> Iterator[Any]:
        task = self._task
        group, sketches = element if task.layout.group else (None, element)
        if task.window:
            scope = Scope(group, window.start.micros, window.end.micros)
        elif task.plan.every and timestamp < window.max_timestamp():
            scope = Scope(group, None, timestamp.micros + 1)  # a running result is stamped before its tick
        else:
            scope = Scope(group)
        yield answered(scope, sketches, task, self._requests)


def _keep_sketches(results: PCollection, task: Task, scratch: Scratch) -> None:
    """Of running results, only each group's last is saved, as its whole."""
    is_running = bool(task.plan.every)
    if is_running:
        by_group = results | "ByGroup" >> beam.Map(_keyed_by_group).with_output_types(tuple[str, Any])
        results = by_group | "Last" >> beam.CombinePerKey(_latest) | beam.Values()
    records = results | "Store" >> beam.Map(_record_to_save, without_time=is_running)
    _ = records | "KeepSketches" >> beam.ParDo(Keep(scratch, _TO_SAVE))


def _keyed_by_group(result: Answered) -> Any:
    return result.answer.scope.group or "", result


def _latest(results: Iterable[Any]) -> Any:
    """Beam may call it with no results, and hand back the None that it gave for those."""
    return max(filter(None, results), key=lambda result: result.answer.scope.end or 0, default=None)


def _record_to_save(result: Answered, without_time: bool) -> Any:
    sketches, answer = result
    scope = Scope(answer.scope.group) if without_time else answer.scope
    return _as_text(scope, [sketch.to_bytes() for sketch in sketches])


def _as_text(scope: Scope, stored: list[bytes]) -> _TextRecord:
    return _TextRecord(scope, [base64.b64encode(data).decode() for data in stored])


def _sketches_in(scratch: Scratch, kind: str) -> SavedSketches:
    saved = SavedSketches()
    for record in _once_each(scratch.records(kind, _TextRecord)):
        saved.put(record.scope, [base64.b64decode(text) for text in record.sketches])
    return saved
