"""Tells an old row's real values from padding.

Where a database sends only a deleted row's key, Debezium fills the other columns with nulls, zeros or their
defaults. A whole row may truly hold those too, so a doubtful value is checked against the rest of the feed.
"""

from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from itertools import islice, takewhile

from beam_sketches.formats.cells import Note
from beam_sketches.formats.feeds.change import CREATE, DELETE, UPDATE, Change, Row, fingerprint
from beam_sketches.formats.feeds.history import History
from beam_sketches.formats.feeds.values import column_types
from beam_sketches.ingest.fields import ABSENT, look_up

#: The advice that ends each message about an old row that is not whole.
WHOLE_OLD_ROWS = (
    "have the source send whole old rows (REPLICA IDENTITY FULL in PostgreSQL, binlog_row_image=FULL in "
    "MySQL, pre-images in MongoDB)"
)
#: A column whose doubtful values were real so many times is not checked again.
_ENOUGH_CONFIRMATIONS = 3
#: So many deletes are compared to find a column's default.
_MOST_DELETES = 1000


class Padding:
    """Judges the old values of the columns `names`, of which `item_names` are the item's.

    A stream has no `history`, and so is judged by each message alone.
    """

    def __init__(
        self, names: tuple[str, ...], item_names: tuple[str, ...], note: Note, history: History | None
    ) -> None:
        self._names = names
        self._item_names = item_names
        self._note = note
        self._history = history
        #: By table and column, how often an old value has proved to be real.
        self._confirmations: dict[str, Counter[str]] = defaultdict(Counter)
        #: The tables in which all the columns have enough confirmations.
        self._trusted_tables: set[str] = set()
        #: The tables that have had an update with no old row, which shows that they send only keys.
        self._key_only_tables: set[str] = set()

    def padded_cells(self, changes: Sequence[Change]) -> Iterator[tuple[int, int]]:
        """The index of a change, and that of a column among `names`, for each old value that is padding."""
        for index, change in enumerate(changes):
            if change.what == CREATE or change.table in self._trusted_tables:
                continue
            columns = self._padded_columns(change)
            for column in columns:
                yield index, column
            if columns and change.what == DELETE and self._history:
                return  # The reading stops there, and each further check would read the files again.

    def _padded_columns(self, change: Change) -> list[int]:
        """The indices, among `names`, of the columns whose value in the change's old row is padding."""
        if change.what == UPDATE and change.old is None:
            self._key_only_tables.add(change.table)
        if not change.padded or change.old is None:
            return []
        confirmations = self._confirmations[change.table]
        types = column_types(change.schema, self._names)
        padded = []
        for index, name in enumerate(self._names):
            if confirmations[name] >= _ENOUGH_CONFIRMATIONS:
                continue
            value = look_up(change.old, name)
            if value is ABSENT:
                continue
            is_doubtful = types[index].may_be_padding(value)
            if is_doubtful and self._is_real(change, name, value):
                confirmations[name] += 1
            elif not is_doubtful and not self._is_undeclared_default(change, name, value):
                confirmations[name] += _ENOUGH_CONFIRMATIONS
            else:
                padded.append(index)
        if all(confirmations[name] >= _ENOUGH_CONFIRMATIONS for name in self._names):
            self._trusted_tables.add(change.table)
        return padded

    def _changes_of(self, table: str, file: int | None = None) -> Iterator[Change]:
        """The table's changes in all the feed's files, or in one. A stream has none."""
        if self._history is None:
            return iter(())
        return (located.change for located in self._history.changes(file) if located.change.table == table)

    def _is_real(self, change: Change, name: str, value: object) -> bool:
        """Whether a `value` that looks like padding is what the old row truly had in the column `name`.

        Where nothing shows it either way, the value is taken for real, with a note.
        """
        filled = _filled_columns(change)
        verdict = self._verdict_of_earlier_changes(change, filled, name, value)
        if verdict is not None:
            return verdict
        if change.what == UPDATE:  # a table that sends only keys has no old row in an update
            return True
        has_only_key = len(filled) <= 1 or change.table in self._key_only_tables
        is_empty_item = name in self._item_names and value == ""
        if has_only_key or is_empty_item:
            return False
        # Another column's default may pass for a real value, and so have hidden the row's write.
        if self._is_undeclared_default(change, name, value):
            return False
        self._note(
            f"a delete has {value!r:.40} for {name!r}, which is taken as the row's own value; if the table "
            f"sends only its key, the counts are wrong until you {WHOLE_OLD_ROWS}"
        )
        return True

    def _verdict_of_earlier_changes(
        self, change: Change, filled: Row, name: str, value: object
    ) -> bool | None:
        """Whether the table's earlier changes show an old value to be real, or None if they do not tell.

        It is real if any earlier old row has more than padding in that column. Else it is real if the same
        row was ever written with that value. The row is known by the `filled` columns of the old row.
        """
        verdict = None
        for earlier in self._changes_of(change.table):
            if earlier == change:
                break
            (column_type,) = column_types(earlier.schema, (name,))
            earlier_old_value = look_up(earlier.old, name)
            if earlier_old_value is not ABSENT and not column_type.may_be_padding(earlier_old_value):
                return True
            if not verdict and earlier.row and filled.items() <= earlier.row.items():
                verdict = look_up(earlier.row, name) == value
        return verdict

    def _is_undeclared_default(self, change: Change, name: str, value: object) -> bool:
        """Whether a delete's `value` is the default of the column `name`, which no schema tells.

        Such a default is in every delete, although one of the deleted rows was never written with it.
        """
        filled = _filled_columns(change)
        old = change.old or {}
        if change.schema or change.what != DELETE or not self._history:
            return False
        if len(filled) in (1, len(old)):  # it is the bare key, or the whole row
            return False
        deleted_rows = []
        changes_in_file = self._changes_of(change.table, self._history.current_file)
        with_old_rows = (other for other in changes_in_file if other.old)
        for other in islice(with_old_rows, _MOST_DELETES):
            if other.what == UPDATE or look_up(other.old, name) != value:
                return False
            deleted_rows.append(other.old or {})
        # The table's key is taken to be the columns in which the deletes differ.
        key = [column for column in filled if any(row.get(column) != old[column] for row in deleted_rows)]
        if not key and name not in self._item_names:
            # A single delete does not show the key. It mostly comes before the other columns.
            key = [column for column in takewhile(lambda column: column != name, old) if column in filled]
        if not key:
            return False
        return self._writes_contradict(change, name, value, deleted_rows, key)

    def _writes_contradict(
        self, delete: Change, name: str, value: object, deleted_rows: list[Row], key: list[str]
    ) -> bool:
        """Whether one of the deleted rows was written, and each of its writes contradicts the delete.

        Rows are known by their `key` columns. A write contradicts the delete if it has another `value` in
        the column `name`, and also differs in a column where the delete seems to have padding.
        """
        old = delete.old or {}
        seemingly_padded = old.keys() - _filled_columns(delete).keys()
        deleted_keys = {fingerprint(list(map(row.get, key))) for row in deleted_rows}
        contradicted: set[int] = set()
        agreed: set[int] = set()
        for write in self._changes_of(delete.table):
            if not write.row:
                continue
            row_key = fingerprint(list(map(write.row.get, key)))
            if row_key not in deleted_keys:
                continue
            has_more_than_padding = any(write.row.get(column) != old[column] for column in seemingly_padded)
            if look_up(write.row, name) != value and has_more_than_padding:
                contradicted.add(row_key)
            else:
                agreed.add(row_key)
        return bool(contradicted - agreed)


def _filled_columns(change: Change) -> Row:
    """The old row's columns that do not look like padding."""
    old = change.old or {}
    types = column_types(change.schema, tuple(old))
    return {
        name: value
        for (name, value), column_type in zip(old.items(), types, strict=True)
        if not column_type.may_be_padding(value)
    }
