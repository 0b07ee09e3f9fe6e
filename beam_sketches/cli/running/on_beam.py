"""The Beam pipeline of `report` and `sample`: read, build the sketches, answer."""

import base64
from collections.abc import Iterator
from decimal import Decimal
from typing import Any

from apache_beam.pvalue import PCollection
from apache_beam.transforms.window import BoundedWindow
from apache_beam.utils.timestamp import Timestamp

from beam_sketches.cli.running.beam_runner import Keep, Runner, beam
from beam_sketches.cli.running.erasures.requests import Requests
from beam_sketches.cli.running.intake import Intake, Outcome, PieceSummary, answered
from beam_sketches.cli.running.job import Inputs, Job
from beam_sketches.cli.running.scratch import Scratch, json_line
from beam_sketches.formats.files import Piece
from beam_sketches.lanes.windows import partition
from beam_sketches.model.errors import InputError
from beam_sketches.model.quantities import MICROS
from beam_sketches.model.times.spans import Step, step_text
from beam_sketches.store.records import SavedFile, Scope
from beam_sketches.transforms import BuildSketch
from beam_sketches.transforms.calendar_windows import windows_of
from beam_sketches.transforms.read import Pieces, placed


class _Read(beam.DoFn):
    """Gives a piece's batches, and leaves its bad rows and a summary in the scratch directory."""

    def __init__(self, intake: Intake, window: Step | None, scratch: Scratch) -> None:
        super().__init__()
        self._intake, self._window, self._scratch = intake, window, scratch

    def process(self, piece: Piece) -> Iterator[Any]:
        for chunk in self._intake.chunks(piece):
            for group, start, rows in partition(chunk, self._window):
                yield placed(chunk.batch[rows], group, start)
        name, summary = self._intake.summaries.popitem()
        with self._scratch.writing("summary", name) as file:
            file.write(json_line(summary))


class _Scoped(beam.DoFn):
    """Gives `(scope, sketches, entry)`, as `answered` has the last two."""

    def __init__(self, job: Job, requests: Requests) -> None:
        super().__init__()
        self._job, self._requests = job, requests

    def process(
        self,
        element: Any,
        timestamp: Timestamp = beam.DoFn.TimestampParam,
        window: BoundedWindow = beam.DoFn.WindowParam,
    ) -> Iterator[Any]:
        job = self._job
        group, sketches = element if job.layout.group else (None, element)
        scope = Scope(group)
        if job.window:
            scope = Scope(group, window.start.micros, window.end.micros)
        elif job.plan.every and timestamp < window.max_timestamp():
            scope = Scope(group, None, timestamp.micros + 1)
        yield scope, *answered(scope, sketches, job, self._requests)


def _later(results: Any) -> Any:
    return max(filter(None, results), key=lambda result: result[0].order(), default=None)


def _as_text(scope: Scope, stored: list[bytes]) -> list[Any]:
    return [scope, [base64.b64encode(data).decode() for data in stored]]


def _stored(element: Any) -> list[Any]:
    return _as_text(element[0], [sketch.to_bytes() for sketch in element[1]])


def _restored(scratch: Scratch, kind: str) -> SavedFile:
    saved = SavedFile()
    for scope, texts in scratch.records(kind):
        saved.put(Scope(*scope), [*map(base64.b64decode, texts)])
    return saved


def _resumed(_impulse: bytes, scratch: Scratch) -> Iterator[Any]:
    for scope, sketches in _restored(scratch, "earlier").items():
        yield placed(sketches, scope.group, scope.start)


def _expand(pipeline: beam.Pipeline, job: Job, inputs: Inputs, scratch: Scratch) -> None:
    files, saved, requests = inputs
    element_type = beam.typehints.KV[str, Any] if job.layout.group else beam.typehints.Any

    def windowed(label: str, elements: PCollection) -> PCollection:
        elements.element_type = element_type
        return (
            elements | f"Window{label}" >> beam.WindowInto(windows_of(job.window)) if job.window else elements
        )

    read = _Read(Intake(job, inputs, scratch), job.window, scratch)
    events = pipeline | Pieces(files) | "Read" >> beam.ParDo(read)
    initial = None
    if saved:
        # Through a file: Beam compresses whatever is in the pipeline itself, slowly and several times.
        with scratch.writing("earlier", "all") as file:
            for record in saved.records():
                file.write(json_line(_as_text(*record)))
        earlier = pipeline | "Once" >> beam.Impulse() | "Resume" >> beam.FlatMap(_resumed, scratch)
        initial = windowed("Saved", earlier)
    build = BuildSketch.PerKey if job.layout.group else BuildSketch.Globally
    spans: dict[str, Any] = {name: span and step_text(span) for name, span in job.spans.items()}
    spans["halve_every"] = job.plan.halve_every and Decimal(job.plan.halve_every) / MICROS
    built = windowed("Events", events) | build(
        job.plan.templates,
        initial,
        combine=job.plan.combine,
        time_zone=job.layout.counting.time_zone,
        **spans,
    )
    results = built | "Scope" >> beam.ParDo(_Scoped(job, requests)).with_output_types(Any)
    _ = (
        results
        | "Ask" >> beam.Map(lambda result: result[2])
        | "KeepResults" >> beam.ParDo(Keep(scratch, "result"))
    )
    if job.keep_sketches:
        if job.plan.every:
            by_group = results | beam.Map(lambda r: (r[0].group or "", r)).with_output_types(tuple[str, Any])
            last = by_group | "Last" >> beam.CombinePerKey(_later) | beam.Values()
            results = last | beam.MapTuple(lambda scope, sketches, _: (Scope(scope.group), sketches))
        _ = results | "Store" >> beam.Map(_stored) | "KeepSketches" >> beam.ParDo(Keep(scratch, "sketches"))


def execute(runner: Runner, scratch: Scratch, job: Job, inputs: Inputs) -> Outcome:
    """Run the pipeline to its end, and gather what it left in `scratch`."""
    with runner.pipeline() as pipeline:
        _expand(pipeline, job, inputs, scratch)
    outcome = Outcome(job)
    outcome.sketches = _restored(scratch, "sketches")
    outcome.summaries = [PieceSummary(*fields) for fields in scratch.records("summary")]
    if len({summary.file for summary in outcome.summaries}) < len(inputs.files):
        raise InputError("the workers' results did not come back; give a --temp_location that they share")
    for scope, *entry in scratch.records("result"):
        outcome.enter(Scope(*scope), *entry)
    return outcome
