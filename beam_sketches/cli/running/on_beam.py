"""The Beam pipeline of `report` and `sample`: read, build the sketches, answer."""

import base64
from collections.abc import Iterator
from decimal import Decimal
from typing import Any

from beam_sketches.cli.answers import answer
from beam_sketches.cli.running.beam_runner import Keep, Runner, beam
from beam_sketches.cli.running.erasures import erased
from beam_sketches.cli.running.intake import Intake, Outcome
from beam_sketches.cli.running.job import Inputs, Job
from beam_sketches.cli.running.scratch import Scratch, json_line
from beam_sketches.formats.errors import InputError
from beam_sketches.formats.reading import Piece
from beam_sketches.formats.saved import Saved, Scope
from beam_sketches.lanes.windows import partition
from beam_sketches.model.batch import Batch
from beam_sketches.model.quantities import MICROS
from beam_sketches.transforms import BuildSketch
from beam_sketches.transforms.read import Pieces, fixed_windows, placed


class _Read(beam.DoFn):
    """Gives a piece's batches, and leaves its bad rows and a receipt in the scratch directory."""

    def __init__(self, intake: Intake, window: int | None, scratch: Scratch) -> None:
        super().__init__()
        self._intake, self._window, self._scratch = intake, window, scratch

    def process(self, piece: Piece) -> Iterator[Any]:
        for chunk in self._intake.chunks(piece):
            for group, start, rows in partition(chunk, self._window):
                yield placed(chunk.batch[rows], group, start)
        name, receipt = self._intake.receipts.popitem()
        with self._scratch.writing("receipt", name) as file:
            file.write(json_line(receipt))


class _Scoped(beam.DoFn):
    """Gives `(scope, sketches)`, with the listed items erased."""

    def __init__(self, job: Job, forgets: Batch) -> None:
        super().__init__()
        self._job, self._forgets = job, forgets

    def process(
        self, element: Any, timestamp: Any = beam.DoFn.TimestampParam, window: Any = beam.DoFn.WindowParam
    ) -> Iterator[Any]:
        job = self._job
        group, sketches = element if job.layout.group else (None, element)
        scope = Scope(group)
        if job.window:
            scope = Scope(group, window.start.micros, window.end.micros)
        elif job.plan.every and timestamp < window.max_timestamp():
            scope = Scope(group, None, timestamp.micros + 1)
        yield scope, erased(sketches, self._forgets)


def _answer(element: Any, job: Job) -> list[Any]:
    return [element[0], *answer(element[0], element[1], job.questions)]


def _later(results: Any) -> Any:
    return max(filter(None, results), key=lambda result: result[0].order(), default=None)


def _as_text(scope: Scope, stored: list[bytes]) -> list[Any]:
    return [scope, [base64.b64encode(data).decode() for data in stored]]


def _stored(element: Any) -> list[Any]:
    return _as_text(element[0], [sketch.to_bytes() for sketch in element[1]])


def _restored(scratch: Scratch, kind: str) -> Saved:
    return Saved({Scope(*scope): [*map(base64.b64decode, texts)] for scope, texts in scratch.records(kind)})


def _resumed(_impulse: Any, scratch: Any) -> Iterator[Any]:
    for scope, sketches in _restored(scratch, "earlier").items():
        yield placed(sketches, scope.group, scope.start)


def _expand(pipeline: Any, job: Job, inputs: Inputs, scratch: Scratch) -> None:
    files, saved, forgets = inputs
    element_type = beam.typehints.KV[str, Any] if job.layout.group else beam.typehints.Any

    def windowed(label: str, elements: Any) -> Any:
        elements.element_type = element_type
        return elements | f"Window{label}" >> fixed_windows(job.window) if job.window else elements

    read = _Read(Intake(job, saved, scratch), job.window, scratch)
    events = pipeline | Pieces(files) | "Read" >> beam.ParDo(read)
    initial = None
    if saved:
        # Through a file: Beam compresses whatever is in the pipeline itself, slowly and several times.
        with scratch.writing("earlier", "all") as file:
            file.write(b"".join(json_line(_as_text(*element)) for element in saved.stored.items()))
        earlier = pipeline | "Once" >> beam.Impulse() | "Resume" >> beam.FlatMap(_resumed, scratch)
        initial = windowed("Saved", earlier)
    build = BuildSketch.PerKey if job.layout.group else BuildSketch.Globally
    spans = {name: getattr(job.plan, name) for name in ("every", "retain", "halve_every")}
    seconds: dict[str, Any] = {name: span and Decimal(span) / MICROS for name, span in spans.items()}
    built = windowed("Events", events) | build(job.plan.templates, initial, **seconds)
    results = built | "Scope" >> beam.ParDo(_Scoped(job, forgets)).with_output_types(Any)
    _ = results | "Ask" >> beam.Map(_answer, job) | "KeepResults" >> beam.ParDo(Keep(scratch, "result"))
    if job.keep_sketches:
        if job.plan.every:
            by_group = results | beam.Map(lambda r: (r[0].group or "", r)).with_output_types(tuple[str, Any])
            last = by_group | "Last" >> beam.CombinePerKey(_later) | beam.Values()
            results = last | beam.MapTuple(lambda scope, sketches: (Scope(scope.group), sketches))
        _ = results | "Store" >> beam.Map(_stored) | "KeepSketches" >> beam.ParDo(Keep(scratch, "sketches"))


def execute(runner: Runner, scratch: Scratch, job: Job, inputs: Inputs) -> Outcome:
    """Run the pipeline to its end, and gather what it left in `scratch`."""
    with runner.pipeline() as pipeline:
        _expand(pipeline, job, inputs, scratch)
    outcome, receipts = Outcome(sketches=_restored(scratch, "sketches")), list(scratch.records("receipt"))
    if len({receipt[0] for receipt in receipts}) < len(inputs.files):
        raise InputError("the workers' results did not come back; give a --temp_location that they share")
    outcome.enter(receipts)
    for scope, result, warnings in scratch.records("result"):
        outcome.results[Scope(*scope)] = result
        outcome.warnings += warnings
    return outcome
