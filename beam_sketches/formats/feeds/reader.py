"""A file of a change feed as cells: each change once, in the database's order.

A truncation forgets every row that was written before it, and those are found by reading the feed again.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from itertools import islice
from typing import BinaryIO

import numpy as np
import pyarrow as pa
from msgspec import Struct

from beam_sketches.formats.cells import ROW_BITS, Cells, Note
from beam_sketches.formats.feeds.change import CREATE, STEP_BITS, TRUNCATE, UPDATE, Change, fingerprint
from beam_sketches.formats.feeds.effects import Effect, Effects, feed_clock
from beam_sketches.formats.feeds.history import History, LocatedChange, Location
from beam_sketches.formats.feeds.messages import MessageBatch, Parser, messages_in
from beam_sketches.formats.feeds.order import Order
from beam_sketches.formats.feeds.replays import Replays, Snapshots
from beam_sketches.formats.feeds.tables import Tables
from beam_sketches.formats.files import Piece
from beam_sketches.formats.readers.nested import RECORDS_AT_ONCE, with_text_items
from beam_sketches.ingest.layout import Layout
from beam_sketches.model.arrays import Rejects
from beam_sketches.model.errors import InputError
from beam_sketches.model.operations import FORGET, INSERT
from beam_sketches.model.quantities import NO_TIME

#: Debezium's words for the first row of a snapshot, and for the first of each further table in it.
_FIRST_OF_A_SNAPSHOT = ("first", "first_in_data_collection")


class _TakenChange(Struct, gc=False):
    """A change of a table that is counted."""

    #: Its message's index in the batch, and its own index in that message.
    message: int
    index: int
    change: Change


class _Event(Struct, gc=False):
    """An effect that has its place in the order. `message` is its message's index in the batch."""

    message: int
    effect: Effect
    time: int
    seq: int


@dataclass
class _Pending:
    """The events that will become the next cells. Those in `rejects` stand for bad messages."""

    events: list[_Event] = field(default_factory=list)
    rejects: Rejects = field(default_factory=dict)


class Feed:
    """Reads one file of a change feed. `files` are all of the run's."""

    def __init__(self, piece: Piece, files: Sequence[Piece], layout: Layout, note: Note) -> None:
        self._piece = piece
        self._layout = layout
        self._note = note
        self._history = History(piece, files, layout)
        self._parser = Parser(str(layout.format))
        self._effects = Effects(layout, note, self._history)
        self._replays = Replays(self._history)
        self._snapshots = Snapshots()
        self._order = Order(piece.number)
        self._clock = feed_clock(layout)
        #: Whether the events get times. Unless the layout leaves them out, the first changes decide.
        self._timed: bool | None = None if layout.time is None else False
        #: Each table's last truncation in this file.
        self._truncations: dict[str, LocatedChange] = {}
        self._replayed_changes = 0
        self._has_forgets = False
        self.tables = Tables(layout)
        #: Whether the file ends all rows that came before it, which a saved sketch would still hold.
        self.starts_anew = False
        #: What the number of a message counts: "line" or "row".
        self.unit = "line"

    def read(self, file: BinaryIO) -> Iterator[Cells]:
        """The file's events as cells, with their `seq`."""
        for batch in messages_in(file, self._piece.name, self._layout, self._note):
            self.unit = batch.unit
            yield from self._read_batch(batch)
        self.tables.finish(self._note)
        if self._replayed_changes:
            self._note(f"{self._replayed_changes:,} of the changes were sent twice, and count once")
        if self._has_forgets and self._order.has_duplicate_rows:
            self._note(
                "several rows have the same item, and a delete of one forgets the item for all; "
                "to count the table's live rows, give --deletes retract"
            )

    def place(self, seq: int) -> str:
        """Where in the file the event with this `seq` is, for a message."""
        if self._order.is_by_position:
            return f"position {seq >> STEP_BITS}"
        return f"change {seq % (1 << ROW_BITS)}"

    def _read_batch(self, batch: MessageBatch) -> Iterator[Cells]:
        """The cells of a batch's changes, without those that are replays.

        A change with a bad value becomes a bad row. One that cannot be applied at all ends the reading.
        """
        pending = _Pending()
        taken_changes = self._take_changes(batch, pending)
        changes = [taken.change for taken in taken_changes]
        replayed = self._replays.among(changes)
        self._replayed_changes += len(replayed)
        bad_times: Rejects = {}
        times = self._times(changes, bad_times)
        for index, taken in enumerate(taken_changes):
            if index in replayed:
                continue
            change = taken.change
            try:
                if index in bad_times:
                    raise bad_times[index]
                if change.what == TRUNCATE or (self._effects.retracts and self._replaces_table(change)):
                    yield self._as_cells(pending, batch)
                    pending = _Pending()
                    yield from self._truncate(taken, times[index], batch)
                if change.what != TRUNCATE:
                    self._add_events(pending, taken, times[index])
            except InputError as error:
                raise InputError(f"{batch.unit} {batch.numbers[taken.message]}: {error}") from None
            except ValueError as error:
                self._add_bad_row(pending, taken.message, error, INSERT if change.what == CREATE else FORGET)
        yield self._as_cells(pending, batch)

    def _take_changes(self, batch: MessageBatch, pending: _Pending) -> list[_TakenChange]:
        """The batch's changes of the tables that are counted. Each bad message is added to `pending`."""
        taken = []
        for message, changes in enumerate(map(self._parser.changes, batch.messages)):
            if isinstance(changes, ValueError):
                self._add_bad_row(pending, message, changes, INSERT)
                continue
            for index, change in enumerate(changes):
                if self.tables.take(change):
                    taken.append(_TakenChange(message, index, change))
        return taken

    def _add_events(self, pending: _Pending, taken: _TakenChange, time: int) -> None:
        """Add an event for each effect of a create, an update or a delete."""
        change = taken.change
        effects = self._effects.of(change)
        # Order matters among the changes of one row if deletes retract, and else among those of one item.
        if self._effects.retracts:
            rows = [fingerprint(row) for row in (change.old, change.row) if row is not None]
        else:
            rows = [fingerprint(effect.values[: self._effects.key_width]) for effect in effects]
        time = self._order.advance(change, time, rows)
        for effect in effects:
            if effect.op == FORGET:
                self._has_forgets = True
            seq = self._order.next_seq(adds=effect.op == INSERT)
            pending.events.append(_Event(taken.message, effect, time, seq))

    def _add_bad_row(self, pending: _Pending, message: int, cause: Exception, op: int) -> None:
        """Add a rejected event of nulls for a message. Its `op` shows whether the message may have erased."""
        pending.rejects[len(pending.events)] = cause.with_traceback(None)
        nulls = Effect(op, [None] * len(self._layout.in_rows))
        pending.events.append(_Event(message, nulls, time=NO_TIME, seq=0))

    def _replaces_table(self, change: Change) -> bool:
        """Whether the change begins a snapshot that takes the place of rows which may be counted already.

        Raises at a repeated snapshot whose first row is missing.
        """
        is_repeated = self._snapshots.is_repeated(change)
        if change.snapshot in _FIRST_OF_A_SNAPSHOT and change.position is not None:
            self._snapshots.accept(change)
            self.starts_anew = True
            has_earlier_files = self._piece.number > 0
            return is_repeated or has_earlier_files
        if is_repeated:
            raise InputError(
                f"the table {change.table!r:.80} is snapshotted again, which would count its rows twice; "
                "give the messages from the start of this snapshot on"
            )
        return False

    def _truncate(self, taken: _TakenChange, time: int, batch: MessageBatch) -> Iterator[Cells]:
        """Forgets for all rows that were written to a table before its truncation or its new snapshot."""
        change = taken.change
        location = Location(self._piece.number, batch.numbers[taken.message], taken.index)
        truncation = LocatedChange(location, change)
        time = self._order.advance(change, time, rows=())
        all_earlier = self._changes_before(truncation)
        while earlier_changes := list(islice(all_earlier, RECORDS_AT_ONCE)):
            # A forget must not come before the write that it undoes, even if the database's clock went back.
            time = max(time, *self._times(earlier_changes, {}))
            pending = _Pending()
            for earlier in earlier_changes:
                values = self._effects.row_left_by(earlier) if earlier.what in (CREATE, UPDATE) else None
                if values is not None:
                    seq = self._order.next_seq(adds=False)
                    pending.events.append(_Event(taken.message, Effect(FORGET, values), time, seq))
            yield self._as_cells(pending, batch)
        self._order.record_truncation(change, time)
        self._truncations[change.table] = truncation
        if self.tables.may_hold(change.table):
            self.starts_anew = True

    def _changes_before(self, truncation: LocatedChange) -> Iterator[Change]:
        """The table's changes, in any file, that came before the truncation and after this file's last one.

        A truncation that has a position also ends the changes of lower positions that stand after it in the
        files. A snapshot ends only those that stand before it.
        """
        table = truncation.change.table
        may_reach_ahead = truncation.change.position is not None and not truncation.change.snapshot
        previous = self._truncations.get(table)
        if previous and not previous.precedes(truncation):
            previous = None
        met_this_table = False
        met_other_table = False
        for located in self._history.changes():
            if not may_reach_ahead and located.location >= truncation.location:
                break
            if not located.precedes(truncation) or (previous and located.precedes(previous)):
                continue
            if located.change.table == table:
                met_this_table = True
                yield located.change
            else:
                met_other_table = True
        # Without --table, only one table is counted. With it, the history has only those that it names.
        counts_other_table = met_other_table and self._layout.table is not None
        if met_this_table and counts_other_table and self._effects.retracts:
            raise InputError(
                f"the table {table!r:.80} starts anew, and its rows cannot be taken back apart "
                "from those of the other tables; count it alone, with --table"
            )

    def _times(self, changes: Sequence[Change], rejects: Rejects) -> list[int]:
        """Each change's time in microseconds, or `NO_TIME`. One that cannot be read is added to `rejects`.

        If the first change has no time, it gets the first that any has. `Order` fills the later gaps.
        """
        times = [change.time for change in changes]
        if self._timed is None and times:
            self._timed = any(time is not None for time in times)
            if self._layout.timed and not self._timed:
                raise InputError("the feed's messages have no times")
        if not self._timed:
            return [NO_TIME] * len(times)
        micros = self._clock.read("time", times, rejects).tolist()
        if micros and micros[0] == NO_TIME:
            micros[0] = next((time for time in micros if time != NO_TIME), NO_TIME)
        return micros

    def _as_cells(self, pending: _Pending, batch: MessageBatch) -> Cells:
        """A row for each pending event, with the number and the text of its message in the batch."""
        events = pending.events
        columns = self._effects.columns([event.effect for event in events])
        columns = with_text_items(columns, pending.rejects)
        if self._timed:
            micros = np.array([event.time for event in events], np.int64)
            columns["time"] = pa.array(micros, pa.timestamp("us", "UTC"), mask=micros == NO_TIME)
        messages = [event.message for event in events]
        return Cells(
            columns,
            rows=np.array(batch.numbers, np.int64)[messages],
            text=lambda row: batch.text(messages[row]),
            rejects=pending.rejects,
            seq=np.array([event.seq for event in events], np.int64),
        )
