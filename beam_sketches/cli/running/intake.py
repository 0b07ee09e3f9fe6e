"""Reading a job's files, with the checks and the bookkeeping that are the same in process and on Beam."""

from collections import Counter
from collections.abc import Generator, Iterable, Iterator
from contextlib import closing
from dataclasses import dataclass, field

import numpy as np
import pyarrow.compute as pc

from beam_sketches.cli.answers import Result
from beam_sketches.cli.messages import Progress
from beam_sketches.cli.running.job import Job
from beam_sketches.cli.running.scratch import Scratch, json_line
from beam_sketches.cli.spans import span_text
from beam_sketches.formats.cells import flags
from beam_sketches.formats.errors import InputError
from beam_sketches.formats.reading import BadRow, Chunk, Piece, Reader
from beam_sketches.formats.saved import Saved, Scope
from beam_sketches.lanes import admission
from beam_sketches.lanes.replay import MOST_TICKS
from beam_sketches.lanes.windows import partition
from beam_sketches.model.batch import Batch
from beam_sketches.model.operations import FORGET
from beam_sketches.model.quantities import NO_TIME
from beam_sketches.sketches import engine

#: A group and the start of a window.
Stream = tuple[str | None, int | None]
#: What is known of a piece once it is read: its file's number, its count of bad rows, its late events
#: by stream, its notes, and the words of its op column.
Receipt = tuple[int, int, list[tuple[Stream, int]], list[str], list[str]]


@dataclass
class Outcome:
    """What a run found. `words` are those of the op column, if the user mapped any."""

    results: dict[Scope, Result] = field(default_factory=dict)
    sketches: Saved = field(default_factory=Saved)
    late: Counter[Stream] = field(default_factory=Counter)
    bad_rows: int = 0
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    words: set[str] = field(default_factory=set)

    def enter(self, receipts: Iterable[Receipt]) -> None:
        """Take note of pieces that were read."""
        for _, bad_rows, late, notes, words in receipts:
            self.bad_rows += bad_rows
            self.late.update({(group, start): count for (group, start), count in late})
            self.notes += notes
            self.words.update(words)


class Intake:
    """Reads pieces, leaving bad rows in `scratch` and `receipts` here. A piece may be read again."""

    def __init__(self, job: Job, saved: Saved, scratch: Scratch) -> None:
        self._job, self._scratch = job, scratch
        self._last_times = {scope[:2]: engine.last_time(saved[scope]) for scope in saved} if job.timed else {}
        self._shown: Counter[str] = Counter()
        self._earliest, self._latest = (2**63, ""), (NO_TIME, "")
        self.receipts: dict[str, Receipt] = {}

    def chunks(self, piece: Piece) -> Generator[Chunk, None, None]:
        """The piece's events."""
        job, name = self._job, f"{piece.number:08}-{piece.first_group or 0:08}"
        reader = Reader(piece, job.layout, job.timed, job.keep_bad_rows, threads=True)
        late: Counter[Stream] = Counter()
        bad_rows = 0
        with closing(iter(reader)) as chunks:
            for number, chunk in enumerate(chunks):
                self._check(chunk, reader)
                if chunk.bad_rows:
                    bad_rows += len(chunk.bad_rows)
                    with self._scratch.writing("bad", f"{name}-{number:08}") as file:
                        file.write(b"".join(map(json_line, chunk.bad_rows)))
                late.update(self._late(chunk))
                yield chunk
                self._show(name, reader.position)
        self._show(name, piece.size)
        self.receipts[name] = piece.number, bad_rows, [*late.items()], reader.notes, [*reader.words]

    def _show(self, name: str, position: int) -> None:
        Progress.advance(max(position - self._shown[name], 0))
        self._shown[name] = max(self._shown[name], position)

    def _late(self, chunk: Chunk) -> dict[Stream, int]:
        late = {}
        for group, start, rows in partition(chunk, self._job.window) if self._last_times else ():
            if (last := self._last_times.get((group, start), NO_TIME)) != NO_TIME:
                late[group, start] = int(np.count_nonzero(chunk.batch.time[rows] < last))
        return late

    def _check(self, chunk: Chunk, reader: Reader) -> None:
        """An operation that the sketches cannot take is no bad row: leaving it out would falsify the rest."""
        batch = chunk.batch
        if refusals := admission.refusals(self._job.plan, batch):
            raise InputError(f"{reader.place(batch.seq[min(refusals)])}: {refusals[min(refusals)]}")
        if chunk.groups is not None and FORGET in batch.op[flags(pc.equal(chunk.groups, ""))]:
            reader.note("a forget whose group is empty erases in no other group; --forget erases in all")
        if self._job.plan.every and len(batch):
            self._check_ticks(batch, reader, self._job.plan.every)

    def _check_ticks(self, batch: Batch, reader: Reader, every: int) -> None:
        first, last = (
            (int(batch.time[row]), reader.place(batch.seq[row]))
            for row in (batch.time.argmin(), batch.time.argmax())
        )
        if not self._job.layout.group:  # groups may lie far apart in time, and have few results each
            first, last = self._earliest, self._latest = min(first, self._earliest), max(last, self._latest)
        if (ticks := (last[0] - first[0]) // every) > MOST_TICKS:
            raise InputError(
                f"--every {span_text(every)} would give {ticks:,} results between the times of "
                f"{first[1]} and {last[1]}; the limit is {MOST_TICKS:,}"
            )


def bad_rows_in(scratch: Scratch) -> Iterator[BadRow]:
    """The rows that were set aside, in the order of the files."""
    return (BadRow(*record) for record in scratch.records("bad"))
