"""The rows that end when a table is truncated, dropped or snapshotted anew, from a second reading."""

from collections.abc import Iterator

from beam_sketches.formats.feeds.change import Change
from beam_sketches.formats.feeds.history import History, LocatedChange
from beam_sketches.formats.feeds.snapshots import ADVICE, is_earlier
from beam_sketches.ingest.layout import Layout
from beam_sketches.model.errors import InputError


class Truncations:
    """Those of one file, in order."""

    def __init__(self, history: History, layout: Layout) -> None:
        self._history = history
        #: Without --table, only one table is counted. With it, the history has only those that it names.
        self._may_count_several = layout.table is not None and layout.deletes == "retract"
        #: Each table's last truncation in this file.
        self._last: dict[str, LocatedChange] = {}

    def ended_by(self, truncation: LocatedChange) -> Iterator[Change]:
        """The table's changes, in any file, that came before it and after this file's last truncation."""
        table = truncation.change.table
        previous = self._last.get(table)
        self._last[table] = truncation
        if previous and not previous.precedes(truncation):
            previous = None
        met_this_table = False
        met_other_table = False
        met_own_snapshot = False
        for located in self._before(truncation):
            if previous and located.precedes(previous):
                continue
            if located.change.table != table:
                met_other_table = met_other_table or located.change.row is not None
            elif _is_of_same_snapshot(located.change, truncation.change):
                met_own_snapshot = True
            else:
                met_this_table = met_this_table or located.change.row is not None
                yield located.change
        if met_this_table and met_own_snapshot:
            raise InputError(
                f"the table {table!r:.80} is snapshotted again, and some of those rows stand before the "
                f"first; {ADVICE}"
            )
        if met_this_table and met_other_table and self._may_count_several:
            raise InputError(
                f"the table {table!r:.80} starts anew, and its rows cannot be taken back apart "
                "from those of the other tables; count it alone, with --table"
            )

    def _before(self, truncation: LocatedChange) -> Iterator[LocatedChange]:
        """The changes of all tables that came before it.

        A truncation that has a position also ends the changes of lower positions that stand after it in the
        files. A snapshot ends only those that stand before it.
        """
        change = truncation.change
        # A feed may create and drop many tables, and is not read again for each that ends no row.
        if not change.snapshot and not self._history.has_write_before(truncation):
            return
        may_reach_ahead = change.position is not None and not change.snapshot
        for located in self._history.changes():
            if not may_reach_ahead and located.location >= truncation.location:
                break
            if located.precedes(truncation):
                yield located


def _is_of_same_snapshot(change: Change, first: Change) -> bool:
    """Whether a change that stands before a snapshot's first row is one of its rows all the same."""
    if not change.snapshot or not first.snapshot or change.position != first.position:
        return False
    if change.sent_at is None or first.sent_at is None:
        return first.position is not None
    return not is_earlier(change.sent_at, first.sent_at)
