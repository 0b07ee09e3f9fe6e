"""Tells an old row's real values from padding.

Where a database sends only a deleted row's key, Debezium fills the other columns with nulls, zeros or their
defaults. A whole row may truly hold those too, so a doubtful value is checked against the rest of the feed.
"""

from collections import Counter, defaultdict
from collections.abc import Iterator
from itertools import islice, takewhile

from beam_sketches.formats.cells import Note
from beam_sketches.formats.feeds.change import DELETE, UPDATE, Change, Row, fingerprint
from beam_sketches.formats.feeds.history import History
from beam_sketches.formats.feeds.values import column_types
from beam_sketches.ingest.fields import ABSENT, look_up

WHOLE_OLD_ROWS = (
    "have the source send whole old rows (REPLICA IDENTITY FULL in PostgreSQL, binlog_row_image=FULL in "
    "MySQL, pre-images in MongoDB)"
)
#: A column whose doubtful values were real so many times is not checked again.
_CHECKS = 3
#: So many deletes are compared to find a column's default.
_MOST_DELETES = 1000


class Padding:
    """Judges the columns of `names`, of which so many `parts` are the item's. A stream has no `history`."""

    def __init__(self, names: tuple[str, ...], parts: int, note: Note, history: History | None) -> None:
        self._names, self._items, self._note, self._history = names, names[:parts], note, history
        self._confirmed: dict[str, Counter[str]] = defaultdict(Counter)
        self._trusted, self._keys_only = set[str](), set[str]()

    def places(self, change: Change) -> list[int]:
        """Those of the names whose old values are padding."""
        if change.what == UPDATE and change.old is None:
            self._keys_only.add(change.table)
        if not change.padded or change.old is None or change.table in self._trusted:
            return []
        confirmed, places = self._confirmed[change.table], []
        for place, (name, kind) in enumerate(
            zip(self._names, column_types(change.schema, self._names), strict=True)
        ):
            if confirmed[name] >= _CHECKS or (value := look_up(change.old, name)) is ABSENT:
                continue
            if kind.may_be_padding(value):
                real = self._is_real(change, name, value)
                confirmed[name] += real
            else:
                real = not self._is_default(change, name, value)
                confirmed[name] += real * _CHECKS
            places += [] if real else [place]
        if all(confirmed[name] >= _CHECKS for name in self._names):
            self._trusted.add(change.table)
        return places

    def _of_table(self, table: str, file: int | None = None) -> Iterator[Change]:
        changes = self._history.changes(file) if self._history else ()
        return (change for _, change in changes if change.table == table)

    def _is_real(self, change: Change, name: str, value: object) -> bool:
        """It is if an earlier old row has more than padding there, or the row was written with that value."""
        filled, written = _filled(change), None
        for other in self._of_table(change.table):
            if other == change:
                break
            (kind,) = column_types(other.schema, (name,))
            if (old := look_up(other.old, name)) is not ABSENT and not kind.may_be_padding(old):
                return True
            if other.row and filled.items() <= other.row.items():
                written = written or look_up(other.row, name) == value
        if written is not None:
            return written
        if change.what == UPDATE:
            return True
        if len(filled) < 2 or change.table in self._keys_only or (name in self._items and value == ""):
            return False
        if self._is_default(change, name, value):  # the row's write is hidden by another column's default
            return False
        self._note(
            f"a delete has {value!r:.40} for {name!r}, which is taken as the row's own value; if the table "
            f"sends only its key, the counts are wrong until you {WHOLE_OLD_ROWS}"
        )
        return True

    def _is_default(self, change: Change, name: str, value: object) -> bool:
        """With no schema, a default shows by being in every delete, and not in some deleted row."""
        filled, old = _filled(change), change.old or {}
        if change.schema or change.what != DELETE or len(filled) in (1, len(old)) or not self._history:
            return False
        deleted = []
        for other in islice(
            (one for one in self._of_table(change.table, self._history.file) if one.old), _MOST_DELETES
        ):
            if other.what == UPDATE or look_up(other.old, name) != value:
                return False
            deleted.append(other.old or {})
        key = [column for column in filled if any(row.get(column) != old[column] for row in deleted)]
        if not key and name not in self._items:  # one delete does not show the key, which mostly comes first
            key = [column for column in takewhile(name.__ne__, old) if column in filled]
        if not key:
            return False
        written: dict[int, set[bool]] = {fingerprint([*map(row.get, key)]): set() for row in deleted}
        for other in self._of_table(change.table):
            if other.row and (agreed := written.get(fingerprint([*map(other.row.get, key)]))) is not None:
                is_fuller = any(other.row.get(column) != old[column] for column in old.keys() - filled.keys())
                agreed.add(look_up(other.row, name) == value or not is_fuller)
        return {False} in written.values()


def _filled(change: Change) -> Row:
    """The old row's columns that do not look like padding."""
    old = change.old or {}
    kinds = column_types(change.schema, tuple(old))
    return {
        name: old[name] for name, kind in zip(old, kinds, strict=True) if not kind.may_be_padding(old[name])
    }
