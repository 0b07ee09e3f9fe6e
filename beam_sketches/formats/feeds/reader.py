"""A file of a change feed as cells: each change once, in the database's order.

A truncation forgets every row that was written before it, and those are found by reading the feed again.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from itertools import islice
from typing import BinaryIO

import numpy as np
import pyarrow as pa

from beam_sketches.formats.cells import ROW_BITS, Cells, Note
from beam_sketches.formats.feeds.change import CREATE, STEP_BITS, TRUNCATE, UPDATE, Change, fingerprint
from beam_sketches.formats.feeds.effects import Effect, Effects, feed_clock
from beam_sketches.formats.feeds.history import History, Place
from beam_sketches.formats.feeds.messages import Messages, Parser, messages_in
from beam_sketches.formats.feeds.order import Order
from beam_sketches.formats.feeds.replays import Replays, Snapshots
from beam_sketches.formats.feeds.tables import Tables
from beam_sketches.formats.files import Piece
from beam_sketches.formats.readers.nested import RECORDS_AT_ONCE, text_items
from beam_sketches.ingest.layout import Layout, is_item
from beam_sketches.model.arrays import Rejects
from beam_sketches.model.errors import InputError
from beam_sketches.model.operations import FORGET, INSERT
from beam_sketches.model.quantities import NO_TIME

_FIRST_OF_A_SNAPSHOT = ("first", "first_in_data_collection")


@dataclass
class _Events:
    """Events in the making: each one's message, effect, time and `seq`."""

    found: list[tuple[int, Effect, int, int]] = field(default_factory=list)
    rejects: Rejects = field(default_factory=dict)


class Feed:
    """Reads one file. `files` are all of the run's."""

    def __init__(self, piece: Piece, files: Sequence[Piece], layout: Layout, note: Note) -> None:
        self._piece, self._layout, self._note = piece, layout, note
        self._history, self._parser = History(piece, files, layout), Parser(str(layout.format))
        self._effects = Effects(layout, note, self._history)
        self._replays, self._snapshots, self._order = Replays(self._history), Snapshots(), Order(piece.number)
        self._clock, self._timed = feed_clock(layout), None if layout.time is None else False
        self._truncations: dict[str, tuple[Place, Change]] = {}
        self._repeats, self._forgets = 0, False
        self.tables = Tables(layout)
        #: Whether the file ends all rows that came before it, which a saved sketch would still hold.
        self.starts_anew = False
        #: What the number of a message counts.
        self.unit = "line"

    def read(self, file: BinaryIO) -> Iterator[Cells]:
        """The events, with their `seq`."""
        for part in messages_in(file, self._piece.name, self._layout, self._note):
            self.unit = part.unit
            yield from self._cells_of(part)
        self.tables.finish(self._note)
        if self._repeats:
            self._note(f"{self._repeats:,} of the changes were sent twice, and count once")
        if self._forgets and self._order.has_twins:
            self._note(
                "several rows have the same item, and a delete of one forgets the item for all; "
                "to count the table's live rows, give --deletes retract"
            )

    def place(self, seq: int) -> str:
        """Where the event with this `seq` is."""
        by_position = self._order.is_by_position
        return f"position {seq >> STEP_BITS}" if by_position else f"change {seq % (1 << ROW_BITS)}"

    def _cells_of(self, part: Messages) -> Iterator[Cells]:
        events, places, changes = _Events(), list[tuple[int, int]](), list[Change]()
        for message, found in enumerate(map(self._parser.changes, part.messages)):
            if isinstance(found, ValueError):
                self._refuse(events, message, found)
                continue
            for at, change in enumerate(found):
                if self.tables.take(change):
                    places.append((message, at))
                    changes.append(change)
        repeated, bad_times = self._replays.among(changes), Rejects()
        self._repeats += len(repeated)
        for number, time in enumerate(self._times(changes, bad_times)):
            if number in repeated:
                continue
            (message, at), change = places[number], changes[number]
            try:
                if number in bad_times:
                    raise bad_times[number]
                if change.what == TRUNCATE or (self._effects.retracts and self._restarts(change)):
                    yield self._cells(events, part)
                    events, place = _Events(), (self._piece.number, part.numbers[message], at)
                    yield from self._truncate(change, place, time, part, message)
                if change.what != TRUNCATE:
                    self._add(events, message, change, time)
            except InputError as error:
                raise InputError(f"{part.unit} {part.numbers[message]}: {error}") from None
            except ValueError as error:
                self._refuse(events, message, error, INSERT if change.what == CREATE else FORGET)
        yield self._cells(events, part)

    def _add(self, events: _Events, message: int, change: Change, time: int) -> None:
        effects = self._effects.of(change)
        if self._effects.retracts:
            rows = [fingerprint(row) for row in (change.old, change.row) if row is not None]
        else:
            rows = [fingerprint(effect.values[: self._effects.placing]) for effect in effects]
        time = self._order.advance(change, time, rows)
        for effect in effects:
            self._forgets |= effect.op == FORGET
            events.found.append((message, effect, time, self._order.seq(effect.op == INSERT)))

    def _refuse(self, events: _Events, message: int, cause: Exception, op: int = INSERT) -> None:
        events.rejects[len(events.found)] = cause.with_traceback(None)
        events.found.append((message, Effect(op, [None] * len(self._layout.in_rows)), NO_TIME, 0))

    def _restarts(self, change: Change) -> bool:
        """Whether a snapshot begins here that replaces the rows before it."""
        repeated = self._snapshots.is_repeated(change)
        if change.snapshot in _FIRST_OF_A_SNAPSHOT and change.position is not None:
            self._snapshots.accept(change)
            self.starts_anew = True
            return repeated or self._piece.number > 0
        if repeated:
            raise InputError(
                f"the table {change.table!r:.80} is snapshotted again, which would count its rows twice; "
                "give the messages from the start of this snapshot on"
            )
        return False

    def _truncate(
        self, change: Change, place: Place, time: int, part: Messages, message: int
    ) -> Iterator[Cells]:
        time, before = self._order.advance(change, time, ()), self._changes_before(change, place)
        while some := list(islice(before, RECORDS_AT_ONCE)):
            time, events = max(time, *self._times(some, {})), _Events()
            for written in (one for one in some if one.what in (CREATE, UPDATE)):
                if (values := self._effects.left_by(written)) is not None:
                    events.found.append((message, Effect(FORGET, values), time, self._order.seq(False)))
            yield self._cells(events, part)
        self._order.truncated(change, time)
        self._truncations[change.table] = place, change
        self.starts_anew |= self.tables.may_hold(change.table)

    def _changes_before(self, truncation: Change, end: Place) -> Iterator[Change]:
        """The table's changes since this file last truncated it. A snapshot ends only what it follows."""
        last, others, found = self._truncations.get(truncation.table), False, False
        last = last if last and _precedes(*last, end, truncation) else None
        for place, change in self._history.changes():
            if place >= end and (truncation.position is None or truncation.snapshot):
                break
            if not _precedes(place, change, end, truncation) or (last and _precedes(place, change, *last)):
                continue
            if change.table == truncation.table:
                found = True
                yield change
            others |= change.table != truncation.table and self._layout.table is not None
        if found and others and self._effects.retracts:
            raise InputError(
                f"the table {truncation.table!r:.80} starts anew, and its rows cannot be taken back apart "
                "from those of the other tables; count it alone, with --table"
            )

    def _times(self, changes: Sequence[Change], rejects: Rejects) -> list[int]:
        """A change with no time, before any that has one, gets the first."""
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

    def _cells(self, events: _Events, part: Messages) -> Cells:
        messages, effects, times, seqs = zip(*events.found, strict=True) if events.found else ((), (), (), ())
        columns, rejects = self._effects.columns(effects), events.rejects
        columns |= {role: text_items(column, rejects) for role, column in columns.items() if is_item(role)}
        if self._timed:
            micros = np.array(times, np.int64)
            columns["time"] = pa.array(micros, pa.timestamp("us", "UTC"), mask=micros == NO_TIME)
        numbers = np.array(part.numbers, np.int64)[list(messages)]
        return Cells(
            columns, numbers, lambda at: part.text(messages[at]), rejects, seq=np.array(seqs, np.int64)
        )


def _precedes(place: Place, change: Change, other_place: Place, other: Change) -> bool:
    if change.position is None or other.position is None or change.position == other.position:
        return place < other_place
    return change.position < other.position
