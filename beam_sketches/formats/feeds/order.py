"""Times and numbers that put a file's changes in the database's order.

Events are applied by time and then by `seq`. A `seq` comes from the change's position where the feed has one,
and else from its place in the files. Times are the feed's own, since a dump of several partitions rightly
goes back in time. But a database's clock may go back too. So a time is moved where it would put two changes
of one row in the wrong order, or contradict the position of the change before it.
"""

from collections.abc import Sequence
from itertools import chain

from msgspec import Struct

from beam_sketches.formats.cells import ROW_BITS
from beam_sketches.formats.feeds.change import CREATE, DELETE, Change
from beam_sketches.model.quantities import MICROS, NO_TIME

#: The last changes of at least so many rows are remembered.
MOST_ROWS = 50_000
#: A change that has a lower position than another, and is later by more than this, is from a new log.
_MOST_SKEW = 3600 * MICROS


class _LastChange(Struct, gc=False):
    """What is remembered of the last change of a row, or of a whole table."""

    position: int | None
    time: int
    #: Whether it left its row in the table.
    row_exists: bool = False


class Order:
    """Takes the changes of one file as they stand in it. Rows are known by their fingerprints."""

    def __init__(self, file: int) -> None:
        #: The `seq` that the last event has by its place in the files, for changes that have no position.
        self._seq_by_file = file << ROW_BITS
        #: The last change that `advance` was given, and the time that it got. At first there is a dummy.
        self._last = Change(DELETE, table="", time=None)
        self._last_time = NO_TIME
        #: How many changes before that one have its position.
        self._step = 0
        #: Once `_rows` is full it replaces `_older_rows`, which bounds the memory.
        self._rows: dict[int, _LastChange] = {}
        self._older_rows: dict[int, _LastChange] = {}
        #: Each table's last truncation or snapshot, which is a change of all its rows.
        self._tables: dict[str, _LastChange] = {}
        #: Whether a row was created under the fingerprint of one that was still there.
        self.has_duplicate_rows = False
        #: Whether any `seq` is from a position.
        self.is_by_position = False

    def advance(self, change: Change, time: int, rows: Sequence[int]) -> int:
        """Go on to the next change, and return the time to apply it at.

        `rows` are the fingerprints of the rows that it touches. The last is the one that it leaves, if any.
        """
        if change.server != self._last.server:  # positions in two servers' logs cannot be compared
            self._rows = {}
            self._older_rows = {}
        time = self._corrected_time(change, time, rows)
        self._remember(change, time, rows)
        if change.position == self._last.position and not self._is_late_half_of_key_change(change):
            self._step += 1
        else:
            self._step = 0
        self._last = change
        self._last_time = time
        return time

    def _corrected_time(self, change: Change, time: int, rows: Sequence[int]) -> int:
        """The time, moved to agree with the change before, and with the last ones of its table and rows.

        This also sets `has_duplicate_rows`, since it looks the rows up anyway.
        """
        position = change.position
        last_position = self._last.position
        if time == NO_TIME:
            time = self._last_time
        if position is not None and last_position is not None and position >= last_position:
            time = max(time, self._last_time)
        of_table = self._tables.get(change.table)
        if of_table is not None and _may_follow(position, of_table.position):
            time = max(time, of_table.time)
        for row in rows:
            of_row = self._rows.get(row) or self._older_rows.get(row)
            if of_row is None:
                continue
            if _may_follow(position, of_row.position):
                time = max(time, of_row.time)
            elif time < of_row.time + _MOST_SKEW:
                time = min(time, of_row.time)
            if of_row.row_exists and change.what == CREATE:
                self.has_duplicate_rows = True
        return time

    def _remember(self, change: Change, time: int, rows: Sequence[int]) -> None:
        """Record the change as the last of its rows, and as that of its table if it is of a full snapshot."""
        # A transaction that was under way during a snapshot has earlier positions than the rows it changes.
        # So those rows are remembered with no position, and any change follows them.
        position = None if change.snapshot else change.position
        for row in rows:
            row_exists = change.what != DELETE and row == rows[-1]
            self._rows[row] = _LastChange(position, time, row_exists)
        if len(self._rows) > MOST_ROWS:
            self._older_rows = self._rows
            self._rows = {}
        if change.snapshot not in ("", "incremental"):
            self._tables[change.table] = _LastChange(change.position, time)

    def _is_late_half_of_key_change(self, change: Change) -> bool:
        """Whether this deletes a row's old key, just after the create of its new key at the same position.

        A change of a key is reported as a delete and a create, and partitions may deliver the create first.
        The two then share a step, in which the delete goes first.
        """
        if change.what != DELETE or self._last.what != CREATE or self._step:
            return False
        created = self._last.row or {}
        deleted = change.old or {}
        return any(value is not None and created.get(name, value) != value for name, value in deleted.items())

    def record_truncation(self, change: Change, time: int) -> None:
        """Record that all rows of the change's table were forgotten, the last of them at this time."""
        self._tables[change.table] = _LastChange(change.position, time)
        for of_row in chain(self._rows.values(), self._older_rows.values()):
            of_row.row_exists = False

    def next_seq(self, adds: bool) -> int:
        """The `seq` for the next event of the change that `advance` was last given."""
        self._seq_by_file += 1
        seq = self._last.seq(self._step, adds)
        if seq is None:
            return self._seq_by_file
        self.is_by_position = True
        return seq


def _may_follow(position: int | None, earlier: int | None) -> bool:
    """False only if both positions are known, and show that `position` came first after all."""
    return position is None or earlier is None or position >= earlier
