"""The effects of a batch of messages, once they have their times and their `seq`, as cells."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from beam_sketches.formats.cells import Cells
from beam_sketches.formats.feeds.effects import Effects, Interpreter
from beam_sketches.formats.feeds.messages import MessageBatch
from beam_sketches.formats.readers.nested import with_text_items
from beam_sketches.model.arrays import Rejects
from beam_sketches.model.quantities import NO_TIME


class Events(NamedTuple):
    """Effects that have their places in the order."""

    effects: Effects
    #: The index of each one's message in the batch.
    messages: np.ndarray
    times: np.ndarray
    seqs: np.ndarray


class BadMessage(NamedTuple):
    """A message that becomes a bad row. Its `op` shows whether it may have erased."""

    message: int
    cause: Exception
    op: int


def as_cells(
    events: Events, bad: Sequence[BadMessage], batch: MessageBatch, interpreter: Interpreter, timed: bool
) -> Cells:
    """A row for each event and each bad message, with the number and the text of its message."""
    rejects: Rejects = {}
    if bad:
        events, rejects = _with_bad_rows(events, sorted(bad, key=lambda entry: entry.message))
    columns = with_text_items(interpreter.columns(events.effects), rejects)
    if timed:
        columns["time"] = pa.array(events.times, pa.timestamp("us", "UTC"), mask=events.times == NO_TIME)
    messages = events.messages
    return Cells(
        columns,
        rows=np.array(batch.numbers, np.int64)[messages],
        text=lambda row: batch.text(int(messages[row])),
        rejects=rejects,
        seq=events.seqs,
    )


def _with_bad_rows(events: Events, bad: Sequence[BadMessage]) -> tuple[Events, Rejects]:
    """The events with a rejected one of nulls for each bad message, in the order of the messages."""
    messages = [entry.message for entry in bad]
    places = np.searchsorted(events.messages, messages)
    nulls = np.full(len(bad), None, object)
    effects = Effects(
        np.insert(events.effects.changes, places, 0),
        np.insert(events.effects.ops, places, [entry.op for entry in bad]),
        [np.insert(column, places, nulls) for column in events.effects.values],
    )
    with_bad = Events(
        effects,
        np.insert(events.messages, places, messages),
        np.insert(events.times, places, NO_TIME),
        np.insert(events.seqs, places, 0),
    )
    rows = places + np.arange(len(bad))
    return with_bad, {
        row: entry.cause.with_traceback(None) for row, entry in zip(rows.tolist(), bad, strict=True)
    }
