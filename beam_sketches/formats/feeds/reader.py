"""A file of a change feed as cells: each change once, in the database's order.

It takes a batch of messages at a time, and each step works on the whole batch.
"""

from collections.abc import Iterator, Sequence
from itertools import compress, islice, pairwise
from typing import BinaryIO, NamedTuple

import numpy as np

from beam_sketches.formats.cells import ROW_BITS, Cells, Note
from beam_sketches.formats.feeds import seen
from beam_sketches.formats.feeds.change import (
    CREATE,
    FIRST_OF_A_SNAPSHOT,
    OF_A_ROW,
    STEP_BITS,
    TRUNCATE,
    UNREPORTED,
    Change,
    fingerprint,
    fingerprints,
    unreported_text,
)
from beam_sketches.formats.feeds.effects import Effects, Interpreter, feed_clock
from beam_sketches.formats.feeds.events import BadMessage, Events, as_cells
from beam_sketches.formats.feeds.history import History, LocatedChange, Location
from beam_sketches.formats.feeds.messages import MessageBatch, Parser, messages_in
from beam_sketches.formats.feeds.order import NO_ROWS, Order, Touched
from beam_sketches.formats.feeds.replays import Replays
from beam_sketches.formats.feeds.snapshots import ADVICE, Snapshots
from beam_sketches.formats.feeds.tables import Tables
from beam_sketches.formats.feeds.truncations import Truncations
from beam_sketches.formats.files import Piece
from beam_sketches.formats.readers.nested import RECORDS_AT_ONCE
from beam_sketches.ingest.layout import Layout
from beam_sketches.model.arrays import Rejects
from beam_sketches.model.errors import InputError
from beam_sketches.model.operations import FORGET, INSERT
from beam_sketches.model.quantities import NO_TIME


class _Changes(NamedTuple):
    """Some changes of a batch of messages, in order."""

    changes: list[Change]
    #: The index of each one's message in the batch, and its own index in that message.
    messages: np.ndarray
    indices: np.ndarray

    def only(self, is_kept: np.ndarray) -> "_Changes":
        """Those of a mask."""
        if is_kept.all():
            return self
        return _Changes(list(compress(self.changes, is_kept)), self.messages[is_kept], self.indices[is_kept])

    def part(self, places: slice) -> "_Changes":
        """Those of a range."""
        return _Changes(self.changes[places], self.messages[places], self.indices[places])


class Feed:
    """Reads one file of a change feed. `files` are all of the run's."""

    def __init__(self, piece: Piece, files: Sequence[Piece], layout: Layout, note: Note) -> None:
        self._piece = piece
        self._layout = layout
        self._note = note
        self._history = History(piece, files, layout)
        self._parser = Parser(str(layout.format))
        self._interpreter = Interpreter(layout, note, self._history)
        #: A change is known as counted only to a run that would count the same of it.
        self._salt = fingerprint((layout.in_rows, layout.where))
        saved = seen.SeenChanges.from_bytes(layout.seen_changes).salted(self._salt)
        self._replays = Replays(self._history, saved)
        self._snapshots = Snapshots(note, self._history)
        self._truncations = Truncations(self._history, layout)
        self._order = Order(piece.number)
        self._clock = feed_clock(layout)
        #: Whether the events get times. Unless the layout leaves them out, the first changes decide.
        self._timed: bool | None = None if layout.time is None else False
        self._replayed_changes = 0
        self._doubtful_changes = 0
        self._has_forgets = False
        #: The tables whose earlier rows were all ended.
        self._emptied_tables: set[str] = set()
        #: Whether the file has rows of a snapshot that does not say where it begins.
        self.may_start_anew = False
        self.tables = Tables(layout)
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
        if self._doubtful_changes:
            self._note(
                f"at least {self._doubtful_changes:,} of the changes equal earlier ones, and count again: "
                "the feed has no positions to tell whether a connector that restarted has sent them twice"
            )
        if self._order.has_lost_positions and not self._timed:
            self._note(
                "some changes have no position, and with no times they apply before all that have one; "
                "the counts are wrong unless they came first"
            )
        if self._has_forgets and self._order.has_duplicate_rows:
            self._note(
                "several rows have the same item, and a delete of one forgets the item for all; "
                "to count the table's live rows, give --deletes retract"
            )

    @property
    def starts_anew(self) -> bool:
        """Whether the file ends all rows that came before it, which a saved sketch would still hold."""
        return any(map(self.tables.may_hold, self._emptied_tables))

    def seen_changes(self) -> bytes:
        """The last changes that were read, as `Layout.seen_changes` takes them in a later run."""
        most = seen.MOST_OF_A_FILE
        if self._piece.number < self._history.file_count - 1:
            most //= self._history.file_count - 1
        return self._replays.seen(most).salted(self._salt).to_bytes()

    def place(self, seq: int) -> str:
        """Where in the file the event with this `seq` is, for a message."""
        if self._order.is_by_position:
            return f"position {seq >> STEP_BITS}"
        return f"change {seq % (1 << ROW_BITS)}"

    def _read_batch(self, batch: MessageBatch) -> Iterator[Cells]:
        """The cells of a batch's changes, without those that are replays.

        A change with a bad value becomes a bad row. One that cannot be applied at all ends the reading.
        """
        bad: list[BadMessage] = []
        found = self._new_changes(batch, bad)
        bad_times: Rejects = {}
        times = self._times(found.changes, bad_times)
        if bad_times:
            bad += _bad_changes(found, bad_times)
            has_time = ~np.isin(np.arange(len(times)), list(bad_times))
            found = found.only(has_time)
            times = times[has_time]

        bounds = [*self._places_that_empty(batch, found), len(times)]
        yield self._apply(batch, found.part(slice(bounds[0])), times[: bounds[0]], bad)
        for start, end in pairwise(bounds):
            part = found.part(slice(start, end))
            yield from self._empty_table(batch, part, int(times[start]))
            yield self._apply(batch, part, times[start:end], bad=[])

    def _new_changes(self, batch: MessageBatch, bad: list[BadMessage]) -> _Changes:
        """The batch's changes of the tables that are counted, but for replays. Adds to the `bad` messages."""
        changes: list[Change] = []
        counts = []
        for index, of_message in enumerate(map(self._parser.changes, batch.messages)):
            if isinstance(of_message, ValueError):
                bad.append(BadMessage(index, of_message, INSERT))
                of_message = ()
            changes += of_message
            counts.append(len(of_message))
        messages = np.repeat(np.arange(len(counts)), counts)
        first_of_message = np.searchsorted(messages, messages)
        found = _Changes(changes, messages, np.arange(len(changes)) - first_of_message)
        if not self.tables.are_taken({change.table for change in changes}):
            found = found.only(np.array(list(map(self.tables.take, changes)), bool))
        repeats = self._replays.among(found.changes)
        self._replayed_changes += int(np.count_nonzero(repeats.is_replay))
        self._doubtful_changes += repeats.doubtful
        return found.only(~repeats.is_replay)

    def _places_that_empty(self, batch: MessageBatch, found: _Changes) -> list[int]:
        """The places of the changes before which all rows of their table end."""
        retracts = self._interpreter.retracts
        settled = self._snapshots.settled
        places = []
        for place, change in enumerate(found.changes):
            is_usual = not retracts or (change.table in settled and not change.snapshot)
            if is_usual and change.what in OF_A_ROW:
                continue
            try:
                if self._empties_table(change):
                    places.append(place)
            except InputError as error:
                raise _located(error, batch, found.messages[place]) from None
        return places

    def _empties_table(self, change: Change) -> bool:
        """Whether the change is a truncation, or begins a snapshot that takes the place of earlier rows."""
        if change.what == UNREPORTED:
            self._note(unreported_text(change))
            return False
        if change.what not in OF_A_ROW and not change.snapshot:
            if change.what == TRUNCATE:
                self._emptied_tables.add(change.table)
            return True
        if not self._interpreter.retracts:
            return False
        is_repeated = self._snapshots.is_repeated(change)
        if change.snapshot and change.documents:
            self.may_start_anew = True
        if change.snapshot in FIRST_OF_A_SNAPSHOT or (is_repeated and change.documents):
            self._emptied_tables.add(change.table)
            if is_repeated:
                self._snapshots.start_anew(change)
            has_earlier_files = self._piece.number > 0
            return is_repeated or has_earlier_files
        if is_repeated:
            raise InputError(
                f"the table {change.table!r:.80} is snapshotted again, which would count its rows twice; "
                f"{ADVICE}"
            )
        return False

    def _apply(self, batch: MessageBatch, found: _Changes, times: np.ndarray, bad: list[BadMessage]) -> Cells:
        """The cells of the creates, updates and deletes among some changes, and of some bad messages."""
        is_of_a_row = np.array([change.what in OF_A_ROW for change in found.changes], bool)
        found = found.only(is_of_a_row)
        times = times[is_of_a_row]
        faults: Rejects = {}
        effects = self._interpreter.effects(found.changes, faults)
        for place, error in sorted(faults.items()):
            if isinstance(error, InputError):
                raise _located(error, batch, found.messages[place])
        if FORGET in effects.ops:
            self._has_forgets = True
        times = self._order.advance(found.changes, times, self._touched(found.changes, effects))
        seqs = self._order.next_seqs(effects.changes, adds=effects.ops == INSERT)
        events = Events(effects, found.messages[effects.changes], times[effects.changes], seqs)
        return self._cells(batch, events, bad + _bad_changes(found, faults))

    def _touched(self, changes: Sequence[Change], effects: Effects) -> Touched:
        """Order matters among the changes of one row if deletes retract, and else among those of one item."""
        if not self._interpreter.retracts:
            key_columns = [column.tolist() for column in effects.values[: self._interpreter.key_width]]
            return Touched(effects.changes, fingerprints(list(zip(*key_columns, strict=True))))
        rows: list[object] = [None] * (2 * len(changes))
        rows[0::2] = [change.old for change in changes]
        rows[1::2] = [change.row for change in changes]
        is_row = [row is not None for row in rows]
        return Touched(np.flatnonzero(is_row) // 2, fingerprints(list(compress(rows, is_row))))

    def _empty_table(self, batch: MessageBatch, found: _Changes, time: int) -> Iterator[Cells]:
        """Forgets for all rows that were written to a table before the first of these changes."""
        change = found.changes[0]
        message = int(found.messages[0])
        location = Location(self._piece.number, batch.numbers[message], int(found.indices[0]))
        (time,) = self._order.advance([change], np.array([time]), NO_ROWS).tolist()
        all_earlier = self._truncations.ended_by(LocatedChange(location, change))
        try:
            while earlier := list(islice(all_earlier, RECORDS_AT_ONCE)):
                # A forget must not come before the write that it undoes, even if the clock went back.
                time = max(time, int(self._times(earlier, {}).max()))
                forgets = self._interpreter.forgets_of_rows(earlier)
                zeros = np.zeros(len(forgets.ops), np.int64)
                seqs = self._order.next_seqs(zeros, adds=zeros)
                yield self._cells(batch, Events(forgets, zeros + message, zeros + time, seqs))
        except InputError as error:
            raise _located(error, batch, message) from None
        self._order.record_truncation(change, time)

    def _times(self, changes: Sequence[Change], rejects: Rejects) -> np.ndarray:
        """Each change's time in microseconds, or `NO_TIME`. One that cannot be read is added to `rejects`.

        If the first change has no time, it gets the first that any has. `Order` fills the later gaps.
        """
        times = [change.time for change in changes]
        if self._timed is None and any(change.what != UNREPORTED for change in changes):
            self._timed = any(time is not None for time in times)
            if self._layout.timed and not self._timed:
                raise InputError("the feed's messages have no times")
        if not self._timed or not times:
            return np.full(len(times), NO_TIME)
        micros = self._clock.read("time", times, rejects).copy()
        micros[0] = micros[np.argmax(micros != NO_TIME)]
        return micros

    def _cells(self, batch: MessageBatch, events: Events, bad: Sequence[BadMessage] = ()) -> Cells:
        return as_cells(events, bad, batch, self._interpreter, bool(self._timed))


def _bad_changes(found: _Changes, faults: Rejects) -> list[BadMessage]:
    bad = []
    for place, cause in faults.items():
        op = INSERT if found.changes[place].what == CREATE else FORGET
        bad.append(BadMessage(int(found.messages[place]), cause, op))
    return bad


def _located(error: Exception, batch: MessageBatch, message: int) -> InputError:
    return InputError(f"{batch.unit} {batch.numbers[message]}: {error}")
