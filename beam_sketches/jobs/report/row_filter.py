"""The rows that a run does not count: those of other times, those counted before, and erased ones."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from beam_sketches.formats.files import Piece
from beam_sketches.formats.reading import FileChunk
from beam_sketches.model.batch import constant
from beam_sketches.model.operations import INSERT
from beam_sketches.model.quantities import NO_TIME
from beam_sketches.model.times.spans import Step, start_of
from beam_sketches.store.names import Window
from beam_sketches.store.remembered import Remembered


@dataclass(frozen=True)
class RowFilter:
    """With its defaults, it takes every row."""

    #: The range of --since and --until.
    times: Window | None = None
    #: By a file's number, the times of its rows that the store has already.
    counted: Mapping[int, Sequence[Window]] = field(default_factory=dict)
    #: What the store remembers to have erased, and the step of its windows.
    remembered: Remembered | None = None
    window: Step | None = None

    def apply(self, chunk: FileChunk, piece: Piece) -> FileChunk:
        """The chunk without those rows. An erased item's insertion stays an event, with a count of 0."""
        if self.times:
            is_inside = _within(chunk.batch.time, self.times)
            chunk = replace(chunk.only(is_inside), outside=int(np.count_nonzero(~is_inside)))
        for times in self.counted.get(piece.number, ()):
            chunk = chunk.only(~_within(chunk.batch.time, times))
        if self.remembered and len(chunk.batch):
            chunk = chunk.only(~self.remembered.in_erased_groups(chunk.groups, self._starts(chunk)))
        if self.remembered and len(chunk.batch):
            chunk = _without_counts(chunk, self.remembered.rows_of_items(chunk.batch, self._starts(chunk)))
        return chunk

    def _starts(self, chunk: FileChunk) -> np.ndarray:
        """The start of each event's window."""
        if self.window:
            return start_of(self.window, chunk.batch.time)
        return constant(len(chunk.batch), NO_TIME)


def _within(times: np.ndarray, bounds: Window) -> np.ndarray:
    return (bounds.start <= times) & (times < bounds.end)


def _without_counts(chunk: FileChunk, rows: np.ndarray) -> FileChunk:
    batch = chunk.batch
    if not len(rows):
        return chunk
    counts = batch.value.copy()
    counts[rows[batch.op[rows] == INSERT]] = 0
    return replace(chunk, batch=replace(batch, value=counts))
