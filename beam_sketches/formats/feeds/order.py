"""Times and numbers that put a file's changes in the database's order.

Events are applied by time and then by `seq`. A `seq` comes from the change's position where the feed has one,
and else from its place in the files. Times are the feed's own, since a dump of several partitions rightly
goes back in time. But a database's clock may go back too. So a time is moved where it would put two changes
of one row in the wrong order, or contradict the position of the change before it.
"""

import math
from collections.abc import Sequence
from itertools import count
from typing import NamedTuple

import numpy as np

from beam_sketches.formats.cells import ROW_BITS
from beam_sketches.formats.feeds.change import CREATE, DELETE, TOO_FAR, Change, as_floats, seqs_of
from beam_sketches.jit import compiled
from beam_sketches.model.quantities import MICROS, NO_TIME

#: The last changes of at least so many rows are remembered.
MOST_ROWS = 50_000
#: Once this many times as many rows have been touched, the others are dropped.
_SLACK = 6
#: A change that has a lower position than another, and is later by more than this, is from a new log.
_MOST_SKEW = 3600 * MICROS

#: What the loop needs of a change. `table` is a place among the tables, and its rows end at `end_of_rows`.
_CHANGE = np.dtype(
    [
        ("position", np.float64),
        ("time", np.int64),
        ("step", np.int64),
        ("table", np.int64),
        ("end_of_rows", np.int64),
        #: How often the server has changed before it. Positions in two servers' logs cannot be compared.
        ("server", np.int64),
        ("what", np.int8),
        ("is_of_snapshot", bool),
        ("is_of_full_snapshot", bool),
        ("deletes_former_key", bool),
    ],
    align=True,
)
#: What is remembered of the last change of a row, or of a whole table. An unused one has the `turn` 0.
_LAST = np.dtype(
    [
        ("position", np.float64),
        ("time", np.int64),
        ("server", np.int64),
        ("turn", np.int64),
        ("row_exists", bool),
    ],
    align=True,
)


class Touched(NamedTuple):
    """The rows that some changes touch, in order. A change's last is the one that it leaves, if any."""

    #: The index of each row's change.
    changes: np.ndarray
    fingerprints: np.ndarray


NO_ROWS = Touched(np.zeros(0, np.int64), np.zeros(0, np.int64))


class Order:
    """Takes the changes of one file as they stand in it. Rows are known by their fingerprints."""

    def __init__(self, file: int) -> None:
        #: The `seq` that the last event has by its place in the files, for changes that have no position.
        self._seq_by_file = file << ROW_BITS
        #: The last change that `advance` was given. At first there is a dummy.
        self._last = Change(DELETE, table="", time=None)
        #: The changes of that call as the loop has left them, after the last one of the call before.
        self._changes = np.zeros(1, _CHANGE)
        self._changes["position"] = math.nan
        self._changes["time"] = NO_TIME
        #: How many changes there have been.
        self._turn = 0
        #: By its fingerprint, each row's place in `_rows`. The places from `_free_place` on are unused.
        self._row_places: dict[int, int] = {}
        self._rows = np.zeros(0, _LAST)
        self._free_place = 0
        #: Each table's last truncation or snapshot, which is a change of all its rows.
        self._table_places: dict[str, int] = {}
        self._tables = np.zeros(0, _LAST)
        #: Whether a row was created under the fingerprint of one that was still there.
        self.has_duplicate_rows = False
        #: Whether any `seq` is from a position.
        self.is_by_position = False
        #: Whether any `seq` that is from the place in the files came after one of those.
        self.has_lost_positions = False

    def advance(self, changes: Sequence[Change], times: np.ndarray, touched: Touched) -> np.ndarray:
        """Go on through some changes, and return the times to apply them at."""
        records = np.zeros(len(changes) + 1, _CHANGE)
        records[0] = self._changes[-1]
        records["end_of_rows"][0] = 0
        new = records[1:]
        new["position"] = as_floats([change.position for change in changes])
        new["time"] = times
        new["what"] = [change.what for change in changes]
        new["table"] = self._places_of_tables(changes)
        new["end_of_rows"] = np.cumsum(np.bincount(touched.changes, minlength=len(changes)))
        servers = np.fromiter([self._last.server, *[change.server for change in changes]], object)
        new["server"] = records["server"][0] + np.cumsum(servers[1:] != servers[:-1])
        snapshots = [change.snapshot for change in changes]
        if any(snapshots):
            new["is_of_snapshot"] = list(map(bool, snapshots))
            new["is_of_full_snapshot"] = [word not in ("", "incremental") for word in snapshots]
        self._find_changes_of_keys([self._last, *changes], records)

        row_places = self._places_of_rows(touched.fingerprints)
        if _advance(records, row_places, self._rows, self._tables, self._turn):
            self.has_duplicate_rows = True
        self._turn += len(changes)
        self._changes = records
        if changes:
            self._last = changes[-1]
        return new["time"].copy()

    def _places_of_tables(self, changes: Sequence[Change]) -> list[int]:
        tables = [change.table for change in changes]
        for table in set(tables) - self._table_places.keys():
            self._table_places[table] = len(self._tables)
            self._tables = np.append(self._tables, np.zeros(1, _LAST))
        return list(map(self._table_places.__getitem__, tables))

    def _places_of_rows(self, fingerprints: np.ndarray) -> np.ndarray:
        """The places of these rows, after making room for those that are new."""
        if self._free_place + len(fingerprints) > len(self._rows):
            self._keep_latest_rows(room=len(fingerprints))
        places = map(self._row_places.setdefault, fingerprints.tolist(), count(self._free_place))
        self._free_place += len(fingerprints)
        return np.fromiter(places, np.int64, len(fingerprints))

    def _keep_latest_rows(self, room: int) -> None:
        """Drop all but the rows that changed last, which bounds the memory."""
        fingerprints = np.fromiter(self._row_places, np.int64, len(self._row_places))
        places = np.fromiter(self._row_places.values(), np.int64, len(self._row_places))
        latest = np.argsort(self._rows["turn"][places])[-MOST_ROWS:]
        rows = np.zeros(_SLACK * MOST_ROWS + room, _LAST)
        rows[: len(latest)] = self._rows[places[latest]]
        self._rows = rows
        self._row_places = dict(zip(fingerprints[latest].tolist(), count()))
        self._free_place = len(latest)

    @staticmethod
    def _find_changes_of_keys(changes: Sequence[Change], records: np.ndarray) -> None:
        """Mark each delete of a row's old key that comes just after the create of its new key.

        A change of a key is reported as a delete and a create, and partitions may deliver the create first.
        The two then share a step, in which the delete goes first.
        """
        kinds = records["what"]
        positions = records["position"]
        is_pair = (kinds[:-1] == CREATE) & (kinds[1:] == DELETE) & (positions[:-1] == positions[1:])
        for index in np.flatnonzero(is_pair).tolist():
            created = changes[index].row or {}
            deleted = changes[index + 1].old or {}
            records["deletes_former_key"][index + 1] = any(
                value is not None and created.get(name, value) != value for name, value in deleted.items()
            )

    def record_truncation(self, change: Change, time: int) -> None:
        """Record that all rows of the table were forgotten by the change that `advance` was last given."""
        of_table = self._tables[self._table_places[change.table]]
        of_table["position"] = self._changes[-1]["position"]
        of_table["time"] = time
        of_table["turn"] = self._turn
        self._rows["row_exists"][: self._free_place] = False

    def next_seqs(self, changes: np.ndarray, adds: np.ndarray) -> np.ndarray:
        """The `seq` of the next events, by the indices of their changes in the last call of `advance`."""
        by_file = self._seq_by_file + 1 + np.arange(len(changes))
        self._seq_by_file += len(changes)
        positions = self._changes["position"][changes + 1]
        fits = positions < TOO_FAR
        follows_a_position = np.logical_or.accumulate(fits) | self.is_by_position
        if (follows_a_position & ~fits).any():
            self.has_lost_positions = True
        if fits.any():
            self.is_by_position = True
        return seqs_of(positions, self._changes["step"][changes + 1], adds, otherwise=by_file)


@compiled
def _advance(  # noqa: C901, PLR0915
    changes: np.ndarray, row_places: np.ndarray, rows: np.ndarray, tables: np.ndarray, turn: int
) -> bool:
    """Set the time and the step of all changes but the first. Returns whether any creates a row that exists.

    A time is moved to agree with the change before, and with the last ones of its table and its rows. An
    unknown position is NaN, so that a change may follow any other unless `position < earlier` holds.
    """
    has_duplicate_rows = False
    for index in range(1, len(changes)):
        change = changes[index]
        before = changes[index - 1]
        position = change["position"]
        time = change["time"]
        if time == NO_TIME or position >= before["position"]:
            time = max(time, before["time"])
        of_table = tables[change["table"]]
        if of_table["turn"] and not position < of_table["position"]:
            time = max(time, of_table["time"])
        touched = row_places[before["end_of_rows"] : change["end_of_rows"]]
        for place in touched:
            of_row = rows[place]
            if not of_row["turn"] or of_row["server"] != change["server"]:
                continue
            if not position < of_row["position"]:
                time = max(time, of_row["time"])
            elif time < of_row["time"] + _MOST_SKEW:
                time = min(time, of_row["time"])
            if of_row["row_exists"] and change["what"] == CREATE:
                has_duplicate_rows = True
        change["time"] = time

        for place in touched:
            of_row = rows[place]
            # A transaction that was under way during a snapshot has earlier positions than the rows it
            # changes. So those rows are remembered with no position, and any change follows them.
            of_row["position"] = math.nan if change["is_of_snapshot"] else position
            of_row["time"] = time
            of_row["server"] = change["server"]
            of_row["turn"] = turn + index
            of_row["row_exists"] = change["what"] != DELETE and place == touched[len(touched) - 1]
        if change["is_of_full_snapshot"]:
            of_table["position"] = position
            of_table["time"] = time
            of_table["turn"] = turn + index
        shares_step = change["deletes_former_key"] and before["step"] == 0
        if position == before["position"] and not shares_step:
            change["step"] = before["step"] + 1
    return has_duplicate_rows
