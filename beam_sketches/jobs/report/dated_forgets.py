"""A forget whose time is a date alone acts as that day begins, and so misses the day's own events."""

from collections.abc import Iterator, Sequence

import numpy as np

from beam_sketches.formats import storage
from beam_sketches.formats.files import Piece
from beam_sketches.formats.reading import FileChunk, Reader
from beam_sketches.ingest.items import read_items
from beam_sketches.jobs.report.outcome import PieceSummary
from beam_sketches.jobs.report.task import Task
from beam_sketches.model.arrays import plain
from beam_sketches.model.hash_index import HashIndex
from beam_sketches.model.operations import INSERT
from beam_sketches.model.times.spans import Step, start_of, step_of

#: So many such forgets are checked, which bounds the memory.
_MOST_CHECKED = 2_000_000
_ADVICE = "give the forget a time of day, or list the item in --forget, which acts after all events"
_UNCHECKED = f"some forgets have only a date, so they miss any events of their item later that day; {_ADVICE}"
_ITEM_SEED = 0
_GROUP_SEED = 1


def day_of(task: Task) -> Step:
    """The days that the files' dates are of."""
    return step_of("day", task.layout.clock_zone)


def dated_forget_warning(task: Task, files: Sequence[Piece], pieces: Sequence[PieceSummary]) -> str | None:
    """A warning, if such a forget has missed an event. Where that may be, the files are read again to see."""
    numbers = {piece.file for piece in pieces if piece.has_dated_forgets}
    if not numbers or not any(piece.has_times_of_day for piece in pieces):
        return None
    if any(storage.is_remote(file.path) for file in files):
        return _UNCHECKED
    day = day_of(task)
    forgets = [np.zeros(0, np.int64)]
    for _, chunk in _chunks(task, [file for file in files if file.number in numbers]):
        forgets.append(_keys(chunk, chunk.dated, day))
        if sum(map(len, forgets)) > _MOST_CHECKED:
            return _UNCHECKED
    index = HashIndex(np.concatenate(forgets))
    for reader, chunk in _chunks(task, files):
        batch = chunk.batch
        after_midnight = np.flatnonzero((batch.op == INSERT) & (batch.time != start_of(day, batch.time)))
        missed, _ = index.find(_keys(chunk, after_midnight, day))
        if len(missed):
            place = reader.place(batch.seq[after_midnight[missed[0]]])
            return (
                f"{place}: this event is not erased, since its item's forget of that day has only a date, "
                f"and so acts at midnight, before it; {_ADVICE}"
            )
    return None


def _chunks(task: Task, files: Sequence[Piece]) -> Iterator[tuple[Reader, FileChunk]]:
    """The chunks that have events, each with its reader."""
    for file in files:
        reader = Reader(file, task.layout, keep_going=True, threads=True)
        for chunk in reader:
            chunk = task.rows.apply(chunk, file)
            if len(chunk.batch):
                yield reader, chunk


def _keys(chunk: FileChunk, rows: np.ndarray, day: Step) -> np.ndarray:
    """A hash of each row's item, day and group."""
    batch = chunk.batch[rows]
    keys = batch.hashes(_ITEM_SEED) ^ start_of(day, batch.time)
    if chunk.groups is not None:
        keys ^= read_items(plain(chunk.groups.take(rows)), {}).hashes(_GROUP_SEED)
    return keys
