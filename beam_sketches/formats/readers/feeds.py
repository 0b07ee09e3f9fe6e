"""A change feed as events: a written row is an insertion, and a deleted one a forget.

An update that changes the item or the group forgets the former one. A truncation forgets every row that
was written before it, which are found by reading the feed again.
"""

import json
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from fnmatch import fnmatchcase
from itertools import islice
from typing import Any

import numpy as np
import pyarrow as pa

from beam_sketches.formats.cells import Cells, Faults, Note, text_column
from beam_sketches.formats.columns.times import Clock
from beam_sketches.formats.errors import InputError
from beam_sketches.formats.layout import Layout, is_item
from beam_sketches.formats.readers.changes import DELETE, DIALECTS, LEFT_OUT, TELLING, TRUNCATE, WRITE, Change
from beam_sketches.formats.readers.feed_columns import Columns, Recipes, Step
from beam_sketches.formats.readers.fields import ABSENT, cell_text, look_up
from beam_sketches.formats.readers.json_arrays import documents
from beam_sketches.formats.readers.json_lines import DECODER
from beam_sketches.formats.readers.json_outlines import Outlines
from beam_sketches.formats.readers.lines import filled_lines, line_at
from beam_sketches.formats.readers.text_blocks import Block
from beam_sketches.model.quantities import NO_TIME

#: Some messages: their lines' numbers, the parsed messages or `_UNREAD`, and how to show one.
Messages = tuple[Sequence[int], list[Any], Callable[[int], str]]
_UNREAD: Any = object()
_OPS = ["insert", "forget"]
_AT_ONCE = 2048
_MALFORMED = (AttributeError, KeyError, TypeError, ValueError)
_UNITS = {"debezium": "ms", "maxwell": "s", "canal": "ms"}


def messages_in(blocks: Iterator[Block], document: bool) -> Iterator[Messages]:
    """One message a line or, in a `document`, one after another."""
    if document:
        records, done = documents(blocks), 0
        while some := list(islice(records, _AT_ONCE)):
            yield range(done + 1, done + len(some) + 1), some, _shown(some)
            done += len(some)
        return
    for block in blocks:
        numbers, lines = filled_lines(block)
        for at in range(0, len(lines), _AT_ONCE):
            some = lines[at : at + _AT_ONCE]
            yield numbers[at : at + _AT_ONCE].tolist(), _parsed_together(some), some.__getitem__


def _shown(messages: list[Any]) -> Callable[[int], str]:
    return lambda place: json.dumps(messages[place], default=str)


def _parsed_together(lines: list[str]) -> list[Any]:
    """One call shares the keys among the messages, which makes it faster than one for each."""
    with suppress(ValueError, ArithmeticError, RecursionError):
        if len(messages := DECODER.decode(f"[{','.join(lines)}]")) == len(lines):
            return messages
    return [*map(_parsed, lines)]


def _parsed(line: str) -> Any:
    try:
        return DECODER.decode(line.strip(" \t\ufeff"))
    except (ValueError, ArithmeticError, RecursionError):
        return _UNREAD


@dataclass
class _Events:
    """Events in the making: each one's message, whether it forgets, its time, and its row."""

    found: list[tuple[int, int, Any, Any]] = field(default_factory=list)
    faults: Faults = field(default_factory=dict)

    def bad(self, message: int, what: int, cause: str) -> None:
        self.faults[len(self.found)] = cause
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
        self._taken: dict[Any, bool] = {}
        self._columns: list[str] = []
        self._truncations: dict[Any, int] = {}
        self._recipes = Recipes(self._steps, len(self._wanted))
        self.truncated = False

    @property
    def tables(self) -> list[str]:
        return [table for table, taken in self._taken.items() if taken and table is not None]

    def read(self, blocks: Iterator[Block], document: bool) -> Iterator[Cells]:
        """The events, numbered in their order."""
        if document:
            yield from self._by_messages(messages_in(blocks, document))
        else:
            for block in blocks:
                yield from self._block(block)
        if self._columns and not any(self._taken.values()):
            self._layout.require(self._found_in(dict.fromkeys(self._columns)), self._columns)
        if self._taken and not any(self._taken.values()) and self._layout.table:
            self._note(f"no table matches --table; the feed has {', '.join(map(str, self._taken))[:300]}")

    def _block(self, block: Block) -> Iterator[Cells]:
        if block.line_count <= _AT_ONCE or block.has_lone_cr:
            return self._by_messages(messages_in(iter([block]), False))
        return self._lines(Outlines(block, TELLING[self._name]), block, 0, block.line_count)

    def _lines(self, outlines: Outlines, block: Block, begin: int, end: int) -> Iterator[Cells]:
        """Lines that cannot all go by columns are halved, down to a few."""
        if (found := self._recipes.columns(outlines, begin, end)) is not None:
            yield self._from_columns(found, block)
        elif end - begin <= _AT_ONCE:
            yield from self._by_messages(messages_in(iter([outlines.lines(begin, end)]), False))
        else:
            yield from self._lines(outlines, block, begin, middle := (begin + end) // 2)
            yield from self._lines(outlines, block, middle, end)

    def _steps(self, specimen: Any) -> list[Step] | None:
        """A message's events, unless it is bad, truncates, or changes which tables are taken."""
        taken, steps = dict(self._taken), []
        try:
            for change in DIALECTS[self._name](specimen):
                if self._take(change, 0, 0, events := _Events()) or self._taken != taken:
                    return None
                for _, what, time, row in events.found:
                    cells = [_values([row], name)[0] for name in self._wanted.values()]
                    steps.append(Step(what, what != change[0], time, cells))
        except _MALFORMED:
            return None
        finally:
            self._taken = taken
        return steps

    def _by_messages(self, parts: Iterable[Messages]) -> Iterator[Cells]:
        dialect = DIALECTS[self._name]
        for numbers, messages, text in parts:
            events, taken = _Events(), dict(self._taken)
            for place, message in enumerate(messages):
                try:
                    changes = dialect(message)
                    for change in changes:
                        if change[0] == WRITE and change[4] is None and self._taken.get(change[1]):
                            events.found.append((place, WRITE, change[2], change[3]))
                        elif self._take(change, place, numbers[place], events):
                            yield self._cells(events, numbers, text)
                            yield from self._truncate(change, numbers[place])
                            events = _Events()
                except _MALFORMED as error:
                    if isinstance(error, InputError):
                        raise
                    cause = "JSON" if message is _UNREAD else f"a message of {self._name}"
                    events.bad(place, WRITE, f"the line is not {cause}")
            if self._taken != taken:
                self._recipes.clear()
            yield self._cells(events, numbers, text)

    def _found_in(self, row: Any) -> list[str]:
        return ["time", *(role for role, name in self._wanted.items() if look_up(row, name) is not ABSENT)]

    def _take(self, change: Change, place: int, line: int, events: _Events) -> bool:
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

    def _is_taken(self, table: Any, what: int, row: Any) -> bool:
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
            events = _Events([(0, DELETE, time, row) for row in rows])
            yield self._cells(events, [line], lambda _: "a truncation")
        self.truncated |= bool(self._taken.get(table, not self.tables))

    def _written_before(self, table: Any, line: int) -> Iterator[list[Any]]:
        """The table's rows that had an item, since this file's last truncation of it if there was one."""
        dialect, since = DIALECTS[self._name], self._truncations.get(table, 0)
        self._truncations[table], items = line, [name for role, name in self._wanted.items() if is_item(role)]
        for own, (numbers, messages, _) in self._again():
            rows = []
            for number, message in zip(numbers, messages, strict=True):
                if since < number < line if own else not since:
                    with suppress(*_MALFORMED):  # which was reported when it was first read
                        rows += [one[3] for one in dialect(message) if one[:2] == (WRITE, table)]
            if rows := [
                row for row in rows if all(look_up(row, name) not in (ABSENT, None) for name in items)
            ]:
                yield rows
            if own and len(numbers) and numbers[-1] >= line:
                return

    def _order(self, size: int) -> np.ndarray:
        self._count += size
        return np.arange(self._count - size, self._count) + 1

    def _times(self, column: Any, faults: Faults) -> np.ndarray:
        """The feed's order is the true one, so a time that goes back is taken as the one before it."""
        if self._timed is None and len(column):
            self._timed = column.null_count < len(column)
            if self._layout.timed and not self._timed:
                raise InputError("the feed's messages have no times")
        if not self._timed:
            return np.zeros(0, np.int64)
        micros = self._clock.read(column, "time", faults)
        micros = np.maximum.accumulate(np.append(self._latest, micros))
        self._latest = int(micros[-1])
        return np.maximum(micros[1:], micros[micros != NO_TIME].min(initial=self._latest))

    def _cells(self, events: _Events, numbers: Sequence[int], text: Callable[[int], str]) -> Cells:
        places, ops, times, rows = zip(*events.found, strict=True) if events.found else ((), (), (), ())
        faults = events.faults
        columns = {role: _column(role, _values(rows, name), faults) for role, name in self._wanted.items()}
        lines = np.array(numbers, np.int64)[list(places)]
        cells = Cells(columns, lines, lambda place: text(places[place]), faults)
        return self._completed(cells, ops, None if self._timed is False else _column("time", times, faults))

    def _from_columns(self, found: Columns, block: Block) -> Cells:
        columns, text = dict(zip(self._wanted, found.cells, strict=True)), line_at(block)
        cells = Cells(columns, found.lines + block.line, lambda place: text(found.lines[place]))
        return self._completed(cells, found.ops, found.times)

    def _completed(self, cells: Cells, ops: Any, times: Any) -> Cells:
        cells.columns["op"] = pa.DictionaryArray.from_arrays(np.array(ops, np.int8), _OPS)
        micros = self._times(times, cells.faults)
        if self._timed:
            cells.columns["time"] = pa.array(micros, pa.timestamp("us"), mask=micros == NO_TIME)
        cells.order = self._order(len(cells.rows))
        return cells


def require_one_table(tables: Sequence[str]) -> None:
    """The ids of two tables are not the same things."""
    if len(tables) > 1:
        raise InputError(
            f"the tables {tables[0]!r:.80} and {tables[1]!r:.80} both have the item's column; "
            "choose with --table, which takes a glob such as 'orders_*'"
        )


def _values(rows: Sequence[Any], name: str) -> list[Any]:
    try:
        return [row[name] for row in rows]
    except (KeyError, TypeError):
        return [look_up(row, name) for row in rows]


def _column(role: str, values: Sequence[Any], faults: Faults) -> Any:
    """As text, since one feed writes as a number what another writes as a string."""
    if set(map(type, values)) == {int} and min(values) >= -(2**63) and max(values) < 2**63:
        numbers = pa.array(np.array(values, np.int64))
        return numbers if role == "time" else numbers.cast(pa.string())
    cells = [one if type(one) is str else cell_text(role, one, at, faults) for at, one in enumerate(values)]
    return text_column(role, cells, faults)
