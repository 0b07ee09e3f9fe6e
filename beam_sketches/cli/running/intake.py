"""Reading a job's files, with the checks and the bookkeeping that are the same in process and on Beam."""

from collections import Counter
from collections.abc import Generator
from contextlib import closing
from typing import Any, NamedTuple

import numpy as np
import pyarrow.compute as pc

from beam_sketches.bounded.replay import MOST_TICKS
from beam_sketches.cli.answers import Result, answer
from beam_sketches.cli.messages import ProgressBar
from beam_sketches.cli.results import Results
from beam_sketches.cli.running.dated_forgets import day_of
from beam_sketches.cli.running.erasures.requests import Requests
from beam_sketches.cli.running.erasures.sightings import Matches, Sightings
from beam_sketches.cli.running.job import Inputs, Job
from beam_sketches.cli.running.scratch import Scratch, json_line
from beam_sketches.cli.text_files import write_csv
from beam_sketches.formats import storage
from beam_sketches.formats.files import Piece
from beam_sketches.formats.reading import BadRow, FileChunk, Reader
from beam_sketches.ingest.layout import FEEDS
from beam_sketches.lanes import admission
from beam_sketches.lanes.windows import partition
from beam_sketches.model.arrays import flags
from beam_sketches.model.batch import Batch
from beam_sketches.model.errors import InputError
from beam_sketches.model.operations import FORGET, INSERT, SUBTRACT
from beam_sketches.model.quantities import NO_TIME
from beam_sketches.model.times.spans import Step, length_of, start_of, step_text
from beam_sketches.sketches import engine
from beam_sketches.sketches.base import Sketch
from beam_sketches.store.records import SavedFile, Scope

#: A group and the start of a window.
Stream = tuple[str | None, int | None]


class PieceSummary(NamedTuple):
    """What is known of a piece once it is read. `words` are the op column's, if the user mapped any."""

    file: int
    events: int
    bad_rows: int
    bad_forgets: int
    late: list[tuple[Stream, int]]
    #: How many insertions may precede a forget that the resumed sketches have applied.
    backfilled: int
    notes: list[str]
    warnings: list[str]
    words: list[str]
    guessed: dict[str, str]
    tables: list[str]
    skipped: int
    #: Whether any forget had a date alone, and whether any event had a time of day.
    dated: bool
    times_of_day: bool
    sightings: tuple[list[int], list[int], list[tuple[int, list[str]]]]


class Outcome:
    """What a run found."""

    def __init__(self, job: Job) -> None:
        self.results, self.sketches = Results(job.questions, on_disk=job.keep_sketches), SavedFile()
        self.notes: list[str] = []
        self.warnings: list[str] = []
        self.sightings = Sightings()
        self.summaries: list[PieceSummary] = []
        #: Each stream's count of events as of its latest result, and the events of streams with no sketch.
        self.applied: dict[Stream, int] = {}
        self.counted = 0

    def enter(
        self, scope: Scope, result: Result, warnings: list[str], matches: Matches, applied: int
    ) -> None:
        """Take note of what `answered` gave."""
        self.results.add(scope, result)
        self.warnings += warnings
        self.sightings.add_matches(matches)
        self.applied[scope[:2]] = max(self.applied.get(scope[:2], 0), applied)

    def total(self, name: str) -> int:
        """One of the summaries' numbers, over all pieces."""
        return sum(getattr(summary, name) for summary in self.summaries)

    def listed(self, name: str) -> list[Any]:
        """One of the summaries' lists, over all pieces."""
        return [one for summary in self.summaries for one in getattr(summary, name)]


def answered(
    scope: Scope, built: list[Sketch], job: Job, requests: Requests, erased: bool = False
) -> tuple[list[Sketch], list[Any]]:
    """The sketches with the listed items erased, and the arguments of `Outcome.enter`."""
    sketches, matches = requests.applied_to(built, erased)
    return sketches, [scope, *answer(scope, sketches, job.questions), matches, built[0].events]


def _time_and_forgets(sketches: list[Sketch]) -> tuple[int, int]:
    return engine.last_time(sketches), engine.tally(sketches[0]).forgets


class Intake:
    """Reads pieces, leaving bad rows in `scratch` and `summaries` here. A piece may be read again."""

    def __init__(self, job: Job, inputs: Inputs, scratch: Scratch) -> None:
        saved, self._job, self._scratch, self._resumed = inputs.saved, job, scratch, bool(inputs.saved)
        self._files = inputs.files if job.layout.format in FEEDS else []
        self._lookout, self._day = inputs.requests.lookout, day_of(job)
        held = {scope[:2]: _time_and_forgets(saved[scope]) for scope in saved} if job.timed else {}
        self._last_times = {stream: time for stream, (time, _) in held.items()}
        # A saved sketch does not say when its forgets were, nor which were requests for all groups.
        self._erased_by = max(
            (time for time, forgot in held.values() if forgot or saved.description.erased), default=NO_TIME
        )
        self._shown: Counter[str] = Counter()
        self._earliest, self._latest = (2**63, ""), (NO_TIME, "")
        self.summaries: dict[str, PieceSummary] = {}
        #: Whether any operation was neither an insertion nor a forget.
        self.needs_order = False

    def chunks(self, piece: Piece, threads: bool = True) -> Generator[FileChunk, None, None]:
        """The piece's events. With `threads`, other cores help to read them."""
        job, name = self._job, f"{piece.number:08}-{piece.first_group or 0:08}"
        reader = Reader(piece, job.layout, job.timed, job.keep_bad_rows, threads, files=self._files)
        late: Counter[Stream] = Counter()
        events = bad_rows = bad_forgets = backfilled = skipped = 0
        sightings, dated, times_of_day = Sightings(), False, False
        with closing(iter(reader)) as chunks:
            for number, chunk in enumerate(chunks):
                self._check(chunk, reader)
                events, bad_forgets = events + len(chunk.batch), bad_forgets + chunk.bad_forgets
                if chunk.bad_rows:
                    bad_rows += len(chunk.bad_rows)
                    with self._scratch.writing("bad", f"{name}-{number:08}") as file:
                        file.write(b"".join(map(json_line, chunk.bad_rows)))
                late.update(self._late(chunk))
                self._lookout.look_at(chunk.batch, sightings)
                skipped, dated = skipped + chunk.skipped, dated or bool(len(chunk.dated))
                if job.timed and not times_of_day:
                    times_of_day = bool(np.any(chunk.batch.time != start_of(self._day, chunk.batch.time)))
                if self._erased_by != NO_TIME:
                    batch = chunk.batch
                    backfilled += int(
                        np.count_nonzero((batch.op == INSERT) & (batch.time <= self._erased_by))
                    )
                yield chunk
                self._show(name, reader.position)
        self._show(name, piece.size)
        feed = reader.opening.feed
        if feed and feed.starts_anew and self._resumed:
            raise InputError(
                f"{piece.name}: the table is truncated or snapshotted anew, which would miss what "
                "--resume holds; leave that out"
            )
        self.summaries[name] = PieceSummary(
            piece.number,
            events,
            bad_rows,
            bad_forgets,
            [*late.items()],
            backfilled,
            [notice.text for notice in reader.notices],
            warnings=[reader.early_times] if reader.early_times else [],
            words=[*reader.words],
            guessed=reader.guessed,
            tables=feed.tables.taken if feed else [],
            skipped=skipped,
            dated=dated,
            times_of_day=times_of_day,
            sightings=sightings.as_lists(),
        )

    def _show(self, name: str, position: int) -> None:
        ProgressBar.advance(max(position - self._shown[name], 0))
        self._shown[name] = max(self._shown[name], position)

    def _late(self, chunk: FileChunk) -> dict[Stream, int]:
        late = {}
        for group, start, rows in partition(chunk, self._job.window) if self._last_times else ():
            if (last := self._last_times.get((group, start), NO_TIME)) != NO_TIME:
                late[group, start] = int(np.count_nonzero(chunk.batch.time[rows] < last))
        return late

    def _check(self, chunk: FileChunk, reader: Reader) -> None:
        """An operation that the sketches cannot take is no bad row: leaving it out would falsify the rest."""
        batch = chunk.batch
        self.needs_order |= bool(batch.op.max(initial=FORGET) > FORGET)
        if refusals := admission.refusals(self._job.plan, batch):
            raise InputError(f"{reader.place(batch.seq[min(refusals)])}: {refusals[min(refusals)]}")
        if (
            chunk.groups is not None
            and FORGET in batch.op[flags(pc.equal(chunk.groups, "," * (len(self._job.layout.groups) - 1)))]
        ):
            reader.note("a forget whose group is empty erases in no other group; --forget erases in all")
        if self._job.window and FORGET in batch.op:
            reader.note("a forget erases only in its own window; --forget erases in all")
        if self._job.window and self._job.layout.retracts:
            reader.note(
                "a row is taken back only in its own window; --every counts the live rows at each time"
            )
        elif self._job.window and self._job.layout.negatives and SUBTRACT in batch.op:
            reader.note("a negative value subtracts only in its own window, and no further than to 0")
        if self._job.plan.every and len(batch):
            self._check_ticks(batch, reader, self._job.plan.every)

    def _check_ticks(self, batch: Batch, reader: Reader, every: Step) -> None:
        first, last = (
            (int(batch.time[row]), reader.place(batch.seq[row]))
            for row in (batch.time.argmin(), batch.time.argmax())
        )
        if not self._job.layout.group:  # groups may lie far apart in time, and have few results each
            first, last = self._earliest, self._latest = min(first, self._earliest), max(last, self._latest)
        if (ticks := (last[0] - first[0]) // length_of(every)) > MOST_TICKS:
            raise InputError(
                f"--every {step_text(every)} would give {ticks:,} results between the times of "
                f"{first[1]} and {last[1]}; the limit is {MOST_TICKS:,}"
            )


def write_bad_rows(path: str, scratch: Scratch) -> None:
    """A CSV file of the rows that were set aside, in their order, each with its place and cause."""
    with storage.replacing(path) as file:
        write_csv(file, BadRow._fields, scratch.records("bad"))
