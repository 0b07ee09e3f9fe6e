"""The Beam pipeline of `report` and `sample`: read, build the sketches, answer."""

import base64
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field
from decimal import Decimal
from typing import Any

import numpy as np

from beam_sketches.cli.answers import Result, answer
from beam_sketches.cli.display import duration
from beam_sketches.cli.erasures import erased
from beam_sketches.cli.job import Inputs, Job
from beam_sketches.cli.runner import Keep, Runner, Scratch, beam, json_line
from beam_sketches.cli.terminal import Progress
from beam_sketches.formats.cells import InputError
from beam_sketches.formats.partition import partition
from beam_sketches.formats.reading import BadRow, Piece, Reader
from beam_sketches.formats.saved import Saved, Scope
from beam_sketches.model.batch import Batch
from beam_sketches.model.operations import FORGET
from beam_sketches.model.quantities import MICROS, NO_TIME
from beam_sketches.sketches.base import from_bytes
from beam_sketches.transforms import BuildSketch
from beam_sketches.transforms.read import Pieces, fixed_windows, placed

#: More running results than this are taken for a mistake in --every, or in a time.
_MOST_TICKS = 1_000_000

#: A group and the start of a window.
Stream = tuple[str | None, int | None]


@dataclass
class Outcome:
    """What the workers left. `words` are those of the op column, if the user mapped any."""

    results: dict[Scope, Result] = field(default_factory=dict)
    sketches: Saved = field(default_factory=dict)
    late: Counter[Stream] = field(default_factory=Counter)
    bad_rows: int = 0
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    words: set[str] = field(default_factory=set)


class _Read(beam.DoFn):
    """Gives a piece's batches, and leaves its bad rows and a receipt in the scratch directory."""

    def __init__(self, job: Job, last_times: dict[Stream, int], scratch: Scratch) -> None:
        super().__init__()
        self._job, self._last_times, self._scratch = job, last_times, scratch

    def process(self, piece: Piece) -> Iterator[Any]:
        job, name = self._job, f"{piece.number:08}-{piece.first_group or 0:08}"
        reader = Reader(piece, job.layout, job.timed, job.keep_bad_rows)
        late: Counter[Stream] = Counter()
        bad_rows = shown = 0
        for number, chunk in enumerate(reader):
            self._check(chunk.batch, reader)
            if chunk.bad_rows:
                bad_rows += len(chunk.bad_rows)
                with self._scratch.writing("bad", f"{name}-{number:08}") as file:
                    file.write(b"".join(map(json_line, chunk.bad_rows)))
            for group, start, rows in partition(chunk, job.window):
                batch = chunk.batch[rows]
                if job.timed and (last := self._last_times.get((group, start), NO_TIME)) != NO_TIME:
                    late[group, start] += int(np.count_nonzero(batch.time < last))
                if group == "" and FORGET in batch.op:
                    reader.note(
                        "a forget whose group is empty erases in no other group; --forget erases in all"
                    )
                yield placed(batch, group, start)
            Progress.advance(reader.position - shown)
            shown = reader.position
        Progress.advance(piece.size - shown)
        with self._scratch.writing("receipt", name) as file:
            file.write(json_line([piece.number, bad_rows, [*late.items()], reader.notes, [*reader.words]]))

    def _check(self, batch: Batch, reader: Reader) -> None:
        """An operation that the sketches cannot take is no bad row: leaving it out would falsify the rest."""
        for sketch in self._job.templates:
            if refusals := sketch._refusals(batch):
                raise InputError(f"{reader.place(batch.seq[min(refusals)])}: {refusals[min(refusals)]}")
        every = self._job.every
        if every and len(batch) and (ticks := int(np.ptp(batch.time)) // every) > _MOST_TICKS:
            first, last = map(reader.place, batch.seq[[batch.time.argmin(), batch.time.argmax()]])
            raise InputError(
                f"--every {duration(every)} would give {ticks:,} results between the times of "
                f"{first} and {last}; the limit is {_MOST_TICKS:,}"
            )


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
        elif job.every and timestamp < window.max_timestamp():
            scope = Scope(group, None, timestamp.micros + 1)
        yield scope, erased(sketches, self._forgets)


def _answer(element: Any, job: Job) -> list[Any]:
    return [element[0], *answer(element[0], element[1], job.questions)]


def _later(results: Any) -> Any:
    return max(filter(None, results), key=lambda result: result[0].order(), default=None)


def _stored(element: Any) -> list[Any]:
    return [element[0], [base64.b64encode(sketch.to_bytes()).decode() for sketch in element[1]]]


def _restored(scratch: Scratch, kind: str) -> Iterator[tuple[Scope, list[Any]]]:
    for scope, stored in scratch.records(kind):
        yield Scope(*scope), [from_bytes(base64.b64decode(text)) for text in stored]


def _resumed(_impulse: Any, scratch: Any) -> Iterator[Any]:
    for scope, sketches in _restored(scratch, "earlier"):
        yield placed(sketches, scope.group, scope.start)


def _expand(pipeline: Any, job: Job, inputs: Inputs, scratch: Scratch) -> None:
    files, saved, forgets = inputs
    element_type = beam.typehints.KV[str, Any] if job.layout.group else beam.typehints.Any

    def windowed(label: str, elements: Any) -> Any:
        elements.element_type = element_type
        return elements | f"Window{label}" >> fixed_windows(job.window) if job.window else elements

    last_times = {scope[:2]: max(sketch._last_time for sketch in saved[scope]) for scope in saved}
    events = pipeline | Pieces(files) | "Read" >> beam.ParDo(_Read(job, last_times, scratch))
    initial = None
    if saved:
        # Through a file: Beam compresses whatever is in the pipeline itself, slowly and several times.
        with scratch.writing("earlier", "all") as file:
            file.write(b"".join(json_line(_stored(element)) for element in saved.items()))
        earlier = pipeline | "Once" >> beam.Impulse() | "Resume" >> beam.FlatMap(_resumed, scratch)
        initial = windowed("Saved", earlier)
    build = BuildSketch.PerKey if job.layout.group else BuildSketch.Globally
    every: Any = job.every and Decimal(job.every) / MICROS
    built = windowed("Events", events) | build(job.templates, initial, every=every)
    results = built | "Scope" >> beam.ParDo(_Scoped(job, forgets)).with_output_types(Any)
    _ = results | "Ask" >> beam.Map(_answer, job) | "KeepResults" >> beam.ParDo(Keep(scratch, "result"))
    if job.keep_sketches:
        if job.every:
            by_group = results | beam.Map(lambda r: (r[0].group or "", r)).with_output_types(tuple[str, Any])
            last = by_group | "Last" >> beam.CombinePerKey(_later) | beam.Values()
            results = last | beam.MapTuple(lambda scope, sketches: (Scope(scope.group), sketches))
        _ = results | "Store" >> beam.Map(_stored) | "KeepSketches" >> beam.ParDo(Keep(scratch, "sketches"))


def execute(runner: Runner, scratch: Scratch, job: Job, inputs: Inputs) -> Outcome:
    """Run the pipeline to its end, and gather what it left in `scratch`."""
    with runner.pipeline() as pipeline:
        _expand(pipeline, job, inputs, scratch)
    outcome, numbers = Outcome(), set()
    for number, bad_rows, late, notes, words in scratch.records("receipt"):
        numbers.add(number)
        outcome.bad_rows += bad_rows
        outcome.late.update({tuple(stream): count for stream, count in late})
        outcome.notes += notes
        outcome.words.update(words)
    if len(numbers) < len(inputs.files):
        raise InputError("the workers' results did not come back; give a --temp_location that they share")
    for scope, result, warnings in scratch.records("result"):
        outcome.results[Scope(*scope)] = result
        outcome.warnings += warnings
    outcome.sketches = dict(_restored(scratch, "sketches"))
    return outcome


def bad_rows_in(scratch: Scratch) -> Iterator[BadRow]:
    """The rows that were set aside, in the order of the files."""
    return (BadRow(*record) for record in scratch.records("bad"))
