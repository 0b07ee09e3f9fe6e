"""A change feed as events: a written row is an insertion, and a deleted one a forget.

An update that changes the item or the group forgets the former one. A truncation forgets every row that
was written before it, which are found by reading the feed again.
"""

import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from fnmatch import fnmatchcase
from itertools import islice
from typing import Any

import numpy as np
import pyarrow as pa

from beam_sketches.formats.cells import Cells, Note
from beam_sketches.formats.feeds.dialects import DELETE, DIALECTS, LEFT_OUT, TRUNCATE, WRITE, Change
from beam_sketches.formats.readers.json_arrays import documents
from beam_sketches.formats.readers.json_lines import LINES_AT_ONCE, as_text, converted, json_lines, parsed
from beam_sketches.formats.readers.records import as_json, text_items
from beam_sketches.formats.readers.text_blocks import Block
from beam_sketches.ingest.columns import Column, compact
from beam_sketches.ingest.fields import ABSENT, field_column, look_up
from beam_sketches.ingest.layout import Layout, is_item
from beam_sketches.ingest.times import Clock
from beam_sketches.model.arrays import Rejects
from beam_sketches.model.errors import InputError
from beam_sketches.model.quantities import NO_TIME

#: Some messages: their lines' numbers, the parsed messages or their errors, and how to show one.
Messages = tuple[Sequence[int], list[Any], Callable[[int], str]]
_OPS = ["insert", "forget"]
_MALFORMED = (AttributeError, LookupError, TypeError, ValueError)
#: Debezium's heartbeat has only a time. A row with a column of that name must not pass for one.
_HEARTBEAT = re.compile(r'\s*(\{.*"payload"\s*:\s*)?\{\s*"ts_ms"\s*:\s*\d+\s*\}\s*\}?\s*')
_UNITS = {"debezium": "ms", "maxwell": "s", "canal": "ms"}


def messages_in(blocks: Iterator[Block], document: bool, feed: str) -> Iterator[Messages]:
    """One message a line or, in a `document`, one after another."""
    kind = DIALECTS[feed] | None
    if document:
        records, done = documents(blocks), 0
        while some := list(islice(records, LINES_AT_ONCE)):
            yield (
                range(done + 1, done + len(some) + 1),
                [converted(one, kind) for one in some],
                as_json(some.__getitem__),
            )
            done += len(some)
        return
    for block in blocks:
        numbers, lines = json_lines(block)
        for at in range(0, len(lines), LINES_AT_ONCE):
            part = lines[at : at + LINES_AT_ONCE]
            yield numbers[at : at + LINES_AT_ONCE].tolist(), parsed(part, kind), as_text(part)


@dataclass
class _FeedEvents:
    """Events in the making: each one's message, whether it forgets, its time, and its row."""

    found: list[tuple[int, int, object, object]] = field(default_factory=list)
    rejects: Rejects = field(default_factory=dict)

    def bad(self, message: int, what: int, cause: str) -> None:
        self.rejects[len(self.found)] = ValueError(cause)
        self.found.append((message, what, None, {}))


class Feed:
    """Reads one file's messages. `tables` collects those that rows were taken from."""

    def __init__(
        self, layout: Layout, note: Note, again: Callable[[], Iterator[tuple[bool, Messages]]]
    ) -> None:
        """`again` reads the feed from its first file on, and says of each part whether it is of this file."""
        self._layout, self._note, self._again = layout, note, again
        self._name = str(layout.format)
        self._wanted = {
            role: name for role, name in layout.wanted.items() if is_item(role) or role == "group"
        }
        self._clock, self._latest, self._count = Clock(_UNITS.get(self._name)), NO_TIME, 0
        self._timed = None if layout.time is None else False
        self._taken: dict[str | None, bool] = {}
        self._columns: list[str] = []
        self._truncations: dict[str | None, int] = {}
        self.truncated = False

    @property
    def tables(self) -> list[str]:
        return [str(table) for table, taken in self._taken.items() if taken and table is not None]

    def read(self, blocks: Iterator[Block], document: bool) -> Iterator[Cells]:
        """The events, numbered in their order."""
        yield from self._by_messages(messages_in(blocks, document, self._name))
        if self._columns and not any(self._taken.values()):
            self._layout.require(self._found_in(dict.fromkeys(self._columns)), self._columns)
        if self._taken and not any(self._taken.values()) and self._layout.table:
            self._note(f"no table matches --table; the feed has {', '.join(map(str, self._taken))[:300]}")

    def _by_messages(self, parts: Iterable[Messages]) -> Iterator[Cells]:
        for numbers, messages, text in parts:
            events = _FeedEvents()
            for place, message in enumerate(messages):
                try:
                    for change in message.changes() if message is not None else ():
                        if change[0] == WRITE and change[4] is None and self._taken.get(change[1]):
                            events.found.append((place, WRITE, change[2], change[3]))
                        elif self._take(change, place, numbers[place], events):
                            yield self._cells(events, numbers, text)
                            yield from self._truncate(change, numbers[place])
                            events = _FeedEvents()
                except _MALFORMED as error:
                    if isinstance(error, InputError):
                        raise
                    if not _HEARTBEAT.fullmatch(text(place)):
                        is_json = not str(message).startswith("the line is not JSON")
                        events.bad(
                            place,
                            WRITE,
                            f"the line is not {f'a message of {self._name}' if is_json else 'JSON'}",
                        )
            yield self._cells(events, numbers, text)

    def _found_in(self, row: object) -> list[str]:
        return ["time", *(role for role, name in self._wanted.items() if look_up(row, name) is not ABSENT)]

    def _take(self, change: Change, place: int, line: int, events: _FeedEvents) -> bool:
        """Add a change's events. True if it is a truncation, which the caller must see to."""
        what, table, time, row, old = change
        if not self._is_taken(table, what, row or old):
            return False
        if what == TRUNCATE:
            return True
        former = {name: look_up(old, name) for name in self._wanted.values()}
        known = {name: one for name, one in former.items() if one not in (ABSENT, None, LEFT_OUT)}
        if what == DELETE:
            for role, name in self._wanted.items():
                if name not in known and (is_item(role) or former[name] is ABSENT):
                    raise InputError(
                        f"line {line}: the delete does not say what the row's {name!r} was, so it would "
                        "erase nothing; count a column of the key, have the source send whole old rows "
                        "(REPLICA IDENTITY FULL in PostgreSQL), or leave its table out with --table"
                    )
            events.found.append((place, DELETE, time, old))
            return False
        now = {name: look_up(row, name) for name in former}
        if any(now[name] not in (one, ABSENT, LEFT_OUT) for name, one in known.items()):
            events.found.append((place, DELETE, time, now | known))
        events.found.append((place, WRITE, time, row))
        return False

    def _is_taken(self, table: str | None, what: int, row: Any) -> bool:
        """Without --table, a table is taken once a row of it has the item's column."""
        if self._taken.get(table):
            return True
        pattern = self._layout.table
        if pattern is not None and not fnmatchcase(str(table), pattern):
            return self._taken.setdefault(table, False)
        if what == TRUNCATE:  # whose rows may be in an earlier file
            return True
        has_item = all(
            look_up(row, name) is not ABSENT for role, name in self._wanted.items() if is_item(role)
        )
        if what == WRITE and not has_item:
            self._columns = self._columns or list(row)
        elif what == WRITE:
            self._layout.require(self._found_in(row), list(row))
        # A delete may lack the item only because it has no more than the key, which must not pass unsaid.
        self._taken[table] = has_item or (what == DELETE and table not in self._taken)
        if pattern is None and has_item:
            require_one_table(self.tables)
        return self._taken[table]

    def _truncate(self, change: Change, line: int) -> Iterator[Cells]:
        _, table, time, *_ = change
        for rows in self._written_before(table, line):
            self._taken[table] = True
            events = _FeedEvents([(0, DELETE, time, row) for row in rows])
            yield self._cells(events, [line], lambda _: "a truncation")
        self.truncated |= bool(self._taken.get(table, not self.tables))

    def _written_before(self, table: str | None, line: int) -> Iterator[list[object]]:
        """The table's rows that had an item, since this file's last truncation of it if there was one."""
        since = self._truncations.get(table, 0)
        self._truncations[table], items = line, [name for role, name in self._wanted.items() if is_item(role)]
        for own, (numbers, messages, _) in self._again():
            rows = []
            for number, message in zip(numbers, messages, strict=True):
                if since < number < line if own else not since:
                    with suppress(*_MALFORMED):  # which was reported when it was first read
                        rows += [one[3] for one in message.changes() if one[:2] == (WRITE, table)]
            if rows := [
                row for row in rows if all(look_up(row, name) not in (ABSENT, None) for name in items)
            ]:
                yield rows
            if own and len(numbers) and numbers[-1] >= line:
                return

    def _times(self, times: list[object], rejects: Rejects) -> np.ndarray:
        """The feed's order is the true one, so a time that goes back is taken as the one before it."""
        if self._timed is None and times:
            self._timed = any(time is not None for time in times)
            if self._layout.timed and not self._timed:
                raise InputError("the feed's messages have no times")
        if not self._timed:
            return np.zeros(0, np.int64)
        micros = self._clock.read("time", times, rejects)
        micros = np.maximum.accumulate(np.append(self._latest, micros))
        self._latest = int(micros[-1])
        return np.maximum(micros[1:], micros[micros != NO_TIME].min(initial=self._latest))

    def _cells(self, events: _FeedEvents, numbers: Sequence[int], text: Callable[[int], str]) -> Cells:
        places, ops, times, rows = zip(*events.found, strict=True) if events.found else ((), (), (), ())
        rejects, columns = events.rejects, dict[str, Column]()
        for role, name in self._wanted.items():
            values = compact(field_column(rows, name, rejects)[0])
            columns[role] = text_items(values, rejects) if is_item(role) else values
        columns["op"] = pa.DictionaryArray.from_arrays(np.array(ops, np.int8), _OPS)
        micros = self._times(list(times), rejects)
        if self._timed:
            columns["time"] = pa.array(micros, pa.timestamp("us"), mask=micros == NO_TIME)
        lines, order = np.array(numbers, np.int64)[list(places)], np.arange(len(places)) + self._count + 1
        self._count += len(places)
        return Cells(columns, lines, lambda place: text(places[place]), rejects, order=order)


def require_one_table(tables: Sequence[str]) -> None:
    """The ids of two tables are not the same things."""
    if len(tables) > 1:
        raise InputError(
            f"the tables {tables[0]!r:.80} and {tables[1]!r:.80} both have the item's column; "
            "choose with --table, which takes a glob such as 'orders_*'"
        )
