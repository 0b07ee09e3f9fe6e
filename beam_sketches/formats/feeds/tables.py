"""Which of a feed's tables are counted. The ids of two tables are not the same things."""

from collections.abc import Sequence
from fnmatch import fnmatchcase

from beam_sketches.formats.cells import Note
from beam_sketches.formats.feeds.change import DELETE, TRUNCATE, Change
from beam_sketches.ingest.fields import ABSENT, look_up
from beam_sketches.ingest.layout import Layout, is_item
from beam_sketches.model.errors import InputError


def matches(table: str, pattern: str | None) -> bool:
    """A pattern is for a table's own name or, with dots, for that after its schema, its database or both."""
    if pattern is None:
        return True
    parts = table.split(".")
    spellings = [".".join(parts[at:]) for at in range(len(parts))] + [f"{parts[0]}.{parts[-1]}"]
    return any(fnmatchcase(one, pattern) for one in (spellings if "." in pattern else parts[-1:]))


def require_one_table(tables: Sequence[str], pattern: str | None) -> None:
    """Only a glob may take several."""
    if len(tables) < 2 or set(pattern or "") & set("*?["):
        return
    first, second = (table.split(".") for table in tables[:2])
    length = next(size for size in range(1, len(first) + len(second)) if first[-size:] != second[-size:])
    one, other = ".".join(first[-length:]), ".".join(second[-length:])
    raise InputError(
        f"the tables {one!r:.80} and {other!r:.80} both have the item's column; "
        f"choose with --table, which takes a name such as {one!r:.80} or a glob such as 'orders_*'"
    )


class Tables:
    """Takes each table that --table allows, once a row of it has the item's column."""

    def __init__(self, layout: Layout) -> None:
        self._layout, self._taken, self._columns = layout, dict[str, bool](), list[str]()

    @property
    def taken(self) -> list[str]:
        """Their names."""
        return [table for table, taken in self._taken.items() if taken and table]

    def take(self, change: Change) -> bool:
        """Whether the change is of such a table."""
        table, layout = change.table, self._layout
        if self._taken.get(table):
            return True
        if not matches(table, layout.table):
            return self._taken.setdefault(table, False)
        if change.what == TRUNCATE:  # whose rows may be in an earlier file
            return True
        row = (change.old or {}) | (change.row or {})
        found = [role for role, name in layout.in_rows.items() if look_up(row, name) is not ABSENT]
        has_item = all(role in found for role in layout.in_rows if is_item(role))
        if has_item and table:
            require_one_table([*self.taken, table], layout.table)
        if change.what != DELETE and change.row and not has_item:
            self._columns = self._columns or list(row)
        elif change.what != DELETE and change.row and not change.documents and change.old is None:
            layout.require(["time", *found], list(row))
        # A change may lack the item only because it has no more than the key, which must not pass unsaid.
        self._taken[table] = has_item or (
            table not in self._taken and (change.what == DELETE or not change.row)
        )
        return self._taken[table]

    def may_hold(self, table: str) -> bool:
        """Whether the table is taken, or nothing shows that it would not be."""
        return self._taken.get(table, not self.taken)

    def finish(self, note: Note) -> None:
        """Say why nothing was taken, if so."""
        if any(self._taken.values()):
            return
        if self._columns:
            found = [role for role, name in self._layout.in_rows.items() if name in self._columns]
            self._layout.require(["time", *found], self._columns)
        if self._taken and self._layout.table:
            note(f"no table matches --table; the feed has {', '.join(self._taken)[:300]}")
