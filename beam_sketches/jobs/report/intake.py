"""Reading a run's files, with the checks and the bookkeeping that are the same in process and on Beam."""

from collections import Counter
from collections.abc import Generator
from contextlib import closing
from typing import NamedTuple

import numpy as np
import pyarrow.compute as pc

from beam_sketches.bounded.replay import MOST_TICKS
from beam_sketches.formats import storage
from beam_sketches.formats.files import Piece
from beam_sketches.formats.reading import BadRow, FileChunk, Reader
from beam_sketches.ingest.layout import FEEDS
from beam_sketches.jobs.observer import Observer
from beam_sketches.jobs.report.dated_forgets import day_of
from beam_sketches.jobs.report.outcome import PieceSummary
from beam_sketches.jobs.report.scratch import Scratch, json_line
from beam_sketches.jobs.report.task import Inputs, Task
from beam_sketches.lanes import admission
from beam_sketches.lanes.windows import Parts, scopes_of
from beam_sketches.model.arrays import as_array, flags, plain
from beam_sketches.model.batch import Batch
from beam_sketches.model.errors import InputError
from beam_sketches.model.groups import Groups
from beam_sketches.model.operations import FORGET, INSERT, SUBTRACT
from beam_sketches.model.quantities import NO_TIME
from beam_sketches.model.times.spans import Step, length_of, start_of, step_text
from beam_sketches.results.findings import Stream
from beam_sketches.results.text_files import write_csv
from beam_sketches.store.index import ABSENT
from beam_sketches.store.scopes import scopes_in

_BAD_ROWS = "bad"


class _Moment(NamedTuple):
    """An event's time, and its file and row."""

    time: int
    place: str


class Intake:
    """Reads pieces, leaving bad rows in `scratch` and their `summaries` here. A piece may be read again."""

    def __init__(self, task: Task, inputs: Inputs, scratch: Scratch, observer: Observer) -> None:
        self._task = task
        self._scratch = scratch
        self._observer = observer
        self._matcher = inputs.requests.matcher
        self._day = day_of(task)
        self._is_resumed = bool(inputs.resumed.saved)
        #: A change feed may have to look into the run's other files.
        self._feed_files = inputs.files if task.layout.format in FEEDS else []
        #: Finds each stream's resumed sketches, whose last events were at the `_last_times`.
        self._resumed_index = inputs.resumed.saved.index if self._is_resumed and task.timed else None
        self._last_times = inputs.resumed.last_times
        #: The latest time at which the resumed sketches may have erased an item.
        self._erased_until = _erased_until(inputs) if task.timed else NO_TIME
        #: The earliest and the latest event so far, once there is any.
        self._extremes: list[_Moment] = []
        self._bytes_reported: Counter[str] = Counter()
        #: By a name that sorts as the pieces do.
        self.summaries: dict[str, PieceSummary] = {}
        #: Whether any operation was neither an insertion nor a forget.
        self.needs_order = False

    def chunks(self, piece: Piece, threads: bool = True) -> Generator[FileChunk, None, None]:
        """The piece's events. With `threads`, other cores help to read them."""
        task = self._task
        name = f"{piece.number:08}-{piece.first_group or 0:08}"
        reader = Reader(piece, task.layout, task.timed, task.keep_bad_rows, threads, files=self._feed_files)
        summary = PieceSummary(piece.number)
        late: Counter[Stream] = Counter()
        with closing(iter(reader)) as chunks:
            for number, chunk in enumerate(chunks):
                chunk = task.rows.apply(chunk, piece)
                self._check(chunk.batch, reader)
                self._note_narrow_erasures(chunk, reader)
                self._add_to(summary, chunk)
                late.update(self._late(chunk, reader))
                if chunk.bad_rows:
                    with self._scratch.writing(_BAD_ROWS, f"{name}-{number:08}") as file:
                        file.write(b"".join(map(json_line, chunk.bad_rows)))
                yield chunk
                self._report_progress(name, reader.position)
        self._report_progress(name, piece.size)
        summary.late = list(late.items())
        self._complete(summary, reader)
        self.summaries[name] = summary

    def _add_to(self, summary: PieceSummary, chunk: FileChunk) -> None:
        """Add a chunk's counts, and what it shows of the requests and its times, to its piece's summary."""
        batch = chunk.batch
        summary.events += len(batch)
        summary.outside += chunk.outside
        summary.skipped += chunk.skipped
        summary.bad_rows += len(chunk.bad_rows)
        summary.bad_forgets += chunk.bad_forgets
        self._matcher.look_at(batch, summary.found)
        if self._task.layout.negatives:
            summary.subtractions.add(batch)
        if len(chunk.dated):
            summary.has_dated_forgets = True
        if self._task.timed and not summary.has_times_of_day:
            summary.has_times_of_day = bool(np.any(batch.time != start_of(self._day, batch.time)))
        if self._erased_until != NO_TIME:
            is_backfilled = (batch.op == INSERT) & (batch.time <= self._erased_until)
            summary.backfilled += int(np.count_nonzero(is_backfilled))

    def _complete(self, summary: PieceSummary, reader: Reader) -> None:
        """Add what the reader knows only at the piece's end."""
        if feed := reader.opening.feed:
            if feed.starts_anew and self._is_resumed:
                raise InputError(
                    f"{reader.piece.name}: the table is truncated or snapshotted anew, which would miss what "
                    "the saved sketches hold; count all of the feed in one run, "
                    "without --resume or --mode append"
                )
            if feed.may_start_anew and self._is_resumed:
                reader.note(
                    "it has rows of a snapshot; unless that is the one which the saved sketches have begun, "
                    "they count twice, and all of the feed must be counted in one run"
                )
            summary.tables = feed.tables.taken
            # A later run must be able to add the rows that --since and --until have left out.
            if self._task.keep_sketches and not summary.outside:
                summary.seen_changes = feed.seen_changes()
        summary.notices = reader.notices
        summary.early_times = reader.early_times
        summary.op_words = list(reader.words)
        summary.guessed = reader.guessed

    def _report_progress(self, name: str, position: int) -> None:
        """Bytes that are read a second time do not count."""
        if position > self._bytes_reported[name]:
            self._observer.advance(position - self._bytes_reported[name])
            self._bytes_reported[name] = position

    def _late(self, chunk: FileChunk, reader: Reader) -> dict[Stream, int]:
        """How many of each stream's events are older than the last in its resumed sketches."""
        times = chunk.batch.time
        if self._resumed_index is None or not len(times):
            return {}
        groups = Groups()
        parts = Parts(
            times, None if chunk.groups is None else groups.numbers(chunk.groups), self._task.window
        )
        scopes = scopes_of(parts, None if chunk.groups is None else groups, self._task.window)
        places = self._resumed_index.places_of(scopes)
        resumed_until = np.where(places == ABSENT, NO_TIME, self._last_times[places])
        self._check_halvings(chunk.batch, resumed_until[parts.owners], reader)
        counts = np.bincount(parts.owners[times < resumed_until[parts.owners]], minlength=len(parts))
        with_late = np.flatnonzero(counts)
        streams = [(scope.group, scope.start) for scope in scopes_in(scopes.take(as_array(with_late)))]
        return dict(zip(streams, counts[with_late].tolist(), strict=True))

    def _check_halvings(self, batch: Batch, resumed_until: np.ndarray, reader: Reader) -> None:
        """Refuse an insertion from before a halving that its resumed sketches have had, and it would miss."""
        span = self._task.plan.halve_every
        if not span:
            return
        rows = np.flatnonzero((batch.op == INSERT) & (batch.time // span < resumed_until // span))
        if len(rows):
            raise InputError(
                f"{reader.place(batch.seq[rows[0]])}: the saved sketches have been halved since this event's "
                "time, so it would count too much; count all the events in one run"
            )

    def _check(self, batch: Batch, reader: Reader) -> None:
        """An operation that the sketches cannot take is no bad row: leaving it out would falsify the rest."""
        if batch.op.max(initial=FORGET) > FORGET:
            self.needs_order = True
        if refusals := admission.refusals(self._task.plan, batch):
            row = min(refusals)
            raise InputError(f"{reader.place(batch.seq[row])}: {refusals[row]}")
        if self._task.plan.every and len(batch):
            self._check_ticks(batch, reader, self._task.plan.every)

    def _check_ticks(self, batch: Batch, reader: Reader, every: Step) -> None:
        """Refuse times so far apart that there would be too many running results between them."""
        moments = [
            _Moment(int(batch.time[row]), reader.place(batch.seq[row]))
            for row in (batch.time.argmin(), batch.time.argmax())
        ]
        first = min(moments + self._extremes)
        last = max(moments + self._extremes)
        if not self._task.layout.group:  # groups may lie far apart in time, and have few results each
            self._extremes = [first, last]
        ticks = (last.time - first.time) // length_of(every)
        if ticks > MOST_TICKS:
            raise InputError(
                f"--every {step_text(every)} would give {ticks:,} results between the times of "
                f"{first.place} and {last.place}; the limit is {MOST_TICKS:,}"
            )

    def _note_narrow_erasures(self, chunk: FileChunk, reader: Reader) -> None:
        """A forget or a subtraction acts only in its own group and window, which a user may not expect."""
        layout = self._task.layout
        ops = chunk.batch.op
        if chunk.groups is not None and FORGET in ops:
            empty_group = "," * (len(layout.groups) - 1)
            if FORGET in ops[flags(pc.equal(plain(chunk.groups), empty_group))]:
                reader.note("a forget whose group is empty erases in no other group; --forget erases in all")
        if not self._task.window:
            return
        if FORGET in ops:
            reader.note("a forget erases only in its own window; --forget erases in all")
        if layout.retracts:
            reader.note(
                "a row is taken back only in its own window; --every counts the live rows at each time"
            )
        elif layout.negatives and SUBTRACT in ops:
            reader.note("a negative value subtracts only in its own window, and no further than to 0")


def _erased_until(inputs: Inputs) -> int:
    """A saved sketch does not say when its forgets were, nor which were requests for all groups."""
    resumed = inputs.resumed
    may_have_erased = resumed.has_forgets | (resumed.saved.description.erased and not inputs.knows_erasures)
    return int(resumed.last_times[may_have_erased].max(initial=NO_TIME))


def write_bad_rows(path: str, scratch: Scratch) -> None:
    """A CSV file of the rows that were set aside, in their order, each with its place and cause."""
    with storage.replacing(path) as file:
        write_csv(file, BadRow._fields, scratch.records(_BAD_ROWS, BadRow))
