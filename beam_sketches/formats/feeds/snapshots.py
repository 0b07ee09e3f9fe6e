"""Snapshots of tables whose rows are counted already, which `retract` would count twice.

A new snapshot shows by its position. Some feeds give it none, and an idle database gives it that of the last.
Then it shows by when it was sent: after the last row of the former snapshot, or after a change from the log.
MongoDB's connector marks no first row. If it restarts a snapshot half way, the first documents come again.
"""

from dataclasses import dataclass, field

from beam_sketches.formats.cells import Note
from beam_sketches.formats.feeds.change import DOCUMENT_ID, FIRST_OF_A_SNAPSHOT, TRUNCATE, Change, fingerprint
from beam_sketches.formats.feeds.history import History
from beam_sketches.model.errors import InputError

_LAST_OF_A_SNAPSHOT = ("last", "last_in_data_collection")
#: So many of a snapshot's first documents are remembered. One of them will still be there at a restart.
_MOST_FIRST_DOCUMENTS = 1000
ADVICE = "give the messages from the start of this snapshot on"


@dataclass
class _Table:
    """What has been met of a table since its rows were last replaced."""

    lowest_position: int | None = None
    #: The change that began its snapshot.
    first: Change | None = None
    #: Whether that snapshot took the place of earlier rows.
    has_replaced: bool = False
    #: The change that was sent first of those that show the snapshot to be over.
    end: Change | None = None
    #: The latest row of a snapshot with no position, until a change from the log follows.
    last_row: Change | None = None
    #: When each of a snapshot's first documents was sent, by the fingerprint of its id.
    first_documents: dict[int, object] = field(default_factory=dict)


def is_earlier(time: object, other: object) -> bool:
    """Whether two times of a feed are both known, and the first is before the other."""
    return isinstance(time, int) and isinstance(other, int) and time < other


class Snapshots:
    """Follows the snapshots of a feed's tables. A stream has no `history`."""

    def __init__(self, note: Note, history: History | None = None) -> None:
        self._note = note
        self._history = history
        self._tables: dict[str, _Table] = {}
        #: The tables whose changes from the log can tell nothing new, and so need not be shown.
        self.settled: set[str] = set()

    def is_repeated(self, change: Change) -> bool:
        """Whether the change is of a snapshot that follows other changes of its table.

        It must be called in order, with every change of a snapshot or of a table that is not `settled`.
        """
        if change.snapshot == "incremental":
            raise InputError(
                "an incremental snapshot has rows that may be counted already, so deletes cannot be "
                "retracted from here on; start afresh from an initial snapshot"
            )
        table = self._tables.get(change.table)
        if table is None:
            table = _Table(end=self._end_in_last_file(change))
            self._tables[change.table] = table
        if table.has_replaced and table.first and is_earlier(change.sent_at, table.first.sent_at):
            raise InputError(
                f"the change was sent before a snapshot of {change.table!r:.80} that stands before it; "
                f"{ADVICE}"
            )
        if change.snapshot:
            self.settled.discard(change.table)
            if _is_of_a_later_snapshot(change, table):
                return True
            _take_row_of_snapshot(change, table)
        else:
            self._take_change_from_log(change, table)
        if table.lowest_position is None:
            table.lowest_position = change.position
        return False

    def _end_in_last_file(self, change: Change) -> Change | None:
        """For a snapshot of documents, a change in the file before that shows another snapshot to be over."""
        if not (change.documents and change.snapshot and self._history and self._history.current_file):
            return None
        for earlier in self._history.last_changes(self._history.current_file - 1):
            if not earlier.snapshot or earlier.snapshot in _LAST_OF_A_SNAPSHOT:
                return earlier
        return None

    def _take_change_from_log(self, change: Change, table: _Table) -> None:
        last_row = table.last_row
        if last_row and is_earlier(change.time, last_row.sent_at or last_row.time):
            self._note(
                f"{change.table!r:.80} changed while its snapshot was read. The snapshot has no position in "
                "the log, so such a change may count twice; take snapshots while the table is at rest"
            )
        table.last_row = None
        if table.end is None:
            table.end = change
        if not table.has_replaced:
            self.settled.add(change.table)

    def start_anew(self, first: Change) -> None:
        """Record that the snapshot which begins with this change takes the place of the earlier rows."""
        table = _Table(first.position, first, has_replaced=True)
        self._tables[first.table] = table
        _take_row_of_snapshot(first, table)


def _is_of_a_later_snapshot(change: Change, table: _Table) -> bool:
    if change.position is not None and table.lowest_position is not None:
        is_of_the_last = table.first is not None and change.position == table.first.position
        if table.lowest_position < change.position and not is_of_the_last:
            return True
    if table.end and is_earlier(table.end.sent_at, change.sent_at):
        return True
    if change.documents and is_earlier(table.first_documents.get(_id_of(change)), change.sent_at):
        return True
    if change.what == TRUNCATE:  # It stands before all rows of its snapshot.
        return bool(table.first or table.end or table.last_row)
    return change.snapshot in FIRST_OF_A_SNAPSHOT and table.first not in (None, change)


def _take_row_of_snapshot(change: Change, table: _Table) -> None:
    if change.snapshot in FIRST_OF_A_SNAPSHOT:
        table.first = change
    if change.snapshot in _LAST_OF_A_SNAPSHOT:
        table.end = change
    if change.position is None:
        table.last_row = change
    if change.documents and len(table.first_documents) < _MOST_FIRST_DOCUMENTS:
        table.first_documents[_id_of(change)] = change.sent_at


def _id_of(change: Change) -> int:
    document = change.row or {}
    return fingerprint(document.get(DOCUMENT_ID, document))
