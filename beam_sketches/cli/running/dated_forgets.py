"""A forget whose time is a date alone acts as that day begins, and so misses the day's own events."""

from collections.abc import Iterator, Sequence

import numpy as np

from beam_sketches.cli.running.job import Job
from beam_sketches.formats import storage
from beam_sketches.formats.files import Piece
from beam_sketches.formats.reading import FileChunk, Reader
from beam_sketches.ingest.items import read_items
from beam_sketches.model.batch import Batch
from beam_sketches.model.operations import INSERT
from beam_sketches.model.times.spans import Step, start_of, step_of

#: So many such forgets are checked, which bounds the memory.
_MOST_CHECKED = 2_000_000
_ADVICE = "give the forget a time of day, or list the item in --forget, which acts after all events"


def day_of(job: Job) -> Step:
    """The days that the files' dates are of."""
    return step_of("day", job.layout.clock_zone)


def dated_warning(job: Job, files: Sequence[Piece], with_dates: set[int]) -> str | None:
    """Reads the files again to look for such an event. Those numbered `with_dates` have the forgets."""
    unchecked = (
        f"some forgets have only a date, so they miss any events of their item later that day; {_ADVICE}"
    )
    if any(storage.is_remote(file.path) for file in files):
        return unchecked
    day, found = day_of(job), [np.zeros(0, np.int64)]
    for _, chunk in _chunks(job, [file for file in files if file.number in with_dates]):
        found.append(_keys(chunk, chunk.dated, day))
        if sum(map(len, found)) > _MOST_CHECKED:
            return unchecked
    forgets = np.unique(np.concatenate(found))
    for reader, chunk in _chunks(job, files):
        batch: Batch = chunk.batch
        rows = np.flatnonzero((batch.op == INSERT) & (batch.time != start_of(day, batch.time)))
        keys = _keys(chunk, rows, day)
        if (missed := forgets[forgets.searchsorted(keys).clip(max=len(forgets) - 1)] == keys).any():
            return (
                f"{reader.place(batch.seq[rows[missed.argmax()]])}: this event is not erased, since its "
                f"item's forget of that day has only a date, and so acts at midnight, before it; {_ADVICE}"
            )
    return None


def _chunks(job: Job, files: Sequence[Piece]) -> Iterator[tuple[Reader, FileChunk]]:
    for file in files:
        reader = Reader(file, job.layout, keep_going=True, threads=True)
        yield from ((reader, chunk) for chunk in reader if len(chunk.batch))


def _keys(chunk: FileChunk, rows: np.ndarray, day: Step) -> np.ndarray:
    """A number for each row's item, day and group."""
    batch = chunk.batch[rows]
    groups = 0 if chunk.groups is None else read_items(chunk.groups.take(rows), {}).hashes(1)
    return batch.hashes(0) ^ start_of(day, batch.time) ^ groups
