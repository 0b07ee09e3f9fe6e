"""Times and numbers that put a file's changes in the database's order.

Events are applied by time and then by `seq`. A `seq` comes from the change's position where the feed has one,
and else from its place in the files. Times are the feed's own, since a dump of several partitions rightly
goes back in time. But a database's clock may go back too. So a time is moved where it would put two changes
of one row in the wrong order, or contradict the position of the change before it.
"""

from collections.abc import Sequence

from beam_sketches.formats.cells import ROW_BITS
from beam_sketches.formats.feeds.change import CREATE, DELETE, Change
from beam_sketches.model.quantities import MICROS, NO_TIME

#: The last changes of at least so many rows are remembered.
MOST_ROWS = 50_000
#: A change that has a lower position than another, and is later by more than this, is from a new log.
_MOST_SKEW = 3600 * MICROS

#: A change's position and time, and whether it left its row in the table.
_Seen = tuple[int | None, int, bool]


class Order:
    """Takes the changes of one file as they stand in it. Rows are known by fingerprints."""

    def __init__(self, file: int) -> None:
        self._numbered, self._step = file << ROW_BITS, 0
        self._rows: dict[int, _Seen] = {}
        self._older_rows: dict[int, _Seen] = {}
        #: Each table's last truncation or snapshot, which is a change of all its rows.
        self._tables: dict[str, tuple[int | None, int]] = {}
        self._previous, self._previous_time = Change(DELETE, "", None), NO_TIME
        #: Whether a row was created under the fingerprint of one that was still there.
        self.has_twins = False
        #: Whether any `seq` is from a position.
        self.is_by_position = False

    def advance(self, change: Change, time: int, rows: Sequence[int]) -> int:
        """Go on to a change of these rows, of which the last is the one that it leaves. Returns its time."""
        previous, position = self._previous, change.position
        time = self._previous_time if time == NO_TIME else time
        if change.server != previous.server:
            self._rows, self._older_rows = {}, {}
        if position is not None and previous.position is not None and position >= previous.position:
            time = max(time, self._previous_time)
        if (table := self._tables.get(change.table)) and _follows(position, table[0]):
            time = max(time, table[1])
        # A transaction that was under way during a snapshot has earlier positions than the rows it changes.
        kept = None if change.snapshot else position
        for row in rows:
            if (seen := self._rows.get(row) or self._older_rows.get(row)) is None:
                continue
            if _follows(position, seen[0]):
                time = max(time, seen[1])
            elif time < seen[1] + _MOST_SKEW:
                time = min(time, seen[1])
            self.has_twins |= seen[2] and change.what == CREATE
        for row in rows:
            self._rows[row] = kept, time, change.what != DELETE and row == rows[-1]
        if len(self._rows) > MOST_ROWS:
            self._rows, self._older_rows = {}, self._rows
        if change.snapshot not in ("", "incremental"):
            self._tables[change.table] = position, time
        is_next_step = position == previous.position and not self._changes_a_key(change)
        self._step = self._step + 1 if is_next_step else 0
        self._previous, self._previous_time = change, time
        return time

    def _changes_a_key(self, change: Change) -> bool:
        """A new key is a delete and a create at one position. Partitions may deliver the create first."""
        if change.what != DELETE or self._previous.what != CREATE or self._step:
            return False
        created, deleted = self._previous.row or {}, change.old or {}
        return any(value is not None and created.get(name, value) != value for name, value in deleted.items())

    def truncated(self, change: Change, time: int) -> None:
        """All of a table's rows were forgotten, the last at this time."""
        self._tables[change.table] = change.position, time
        for rows in self._rows, self._older_rows:
            rows.update({row: (position, at, False) for row, (position, at, _) in rows.items()})

    def seq(self, adds: bool) -> int:
        """That of the current change's next event."""
        self._numbered += 1
        if (seq := self._previous.seq(self._step, adds)) is None:
            return self._numbered
        self.is_by_position = True
        return seq


def _follows(position: int | None, other: int | None) -> bool:
    return position is None or other is None or position >= other
