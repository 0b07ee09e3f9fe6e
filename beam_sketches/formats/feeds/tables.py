"""Which of a feed's tables are counted. Equal ids in two tables are different things, so one is chosen."""

from collections.abc import Iterable, Sequence
from fnmatch import fnmatchcase

from beam_sketches.formats.cells import Note
from beam_sketches.formats.feeds.change import DELETE, NEW_TABLE, TRUNCATE, UNREPORTED, Change
from beam_sketches.ingest.fields import ABSENT, look_up
from beam_sketches.ingest.layout import Layout, is_item
from beam_sketches.model.errors import InputError

_GLOB_CHARACTERS = frozenset("*?[")


def matches(table: str, pattern: str | None) -> bool:
    """Whether a table's full name fits the name or glob of --table. Every table fits None.

    "shop.public.users" fits "users", "public.users", "shop.users" and "shop.public.users".
    """
    if pattern is None:
        return True
    parts = table.split(".")
    own_name = parts[-1]
    if "." not in pattern:
        return fnmatchcase(own_name, pattern)
    database = parts[0]
    spellings = [".".join(parts[first:]) for first in range(len(parts))]
    spellings.append(f"{database}.{own_name}")
    return any(fnmatchcase(spelling, pattern) for spelling in spellings)


def require_one_table(tables: Sequence[str], pattern: str | None) -> None:
    """Raise if several different tables would be counted, unless the `pattern` of --table is a glob."""
    is_glob = not _GLOB_CHARACTERS.isdisjoint(pattern or "")
    if len(tables) <= 1 or is_glob:
        return
    first, second = _shortest_distinct_names(tables[0], tables[1])
    raise InputError(
        f"the tables {first!r:.80} and {second!r:.80} both have the item's column; "
        f"choose with --table, which takes a name such as {first!r:.80} or a glob such as 'orders_*'"
    )


def _shortest_distinct_names(first: str, second: str) -> tuple[str, str]:
    """The shortest ends of two tables' names that differ: "a.x" and "b.x" for "db.a.x" and "db.b.x"."""
    first_parts = first.split(".")
    second_parts = second.split(".")
    lengths = range(1, len(first_parts) + len(second_parts))
    length = next(length for length in lengths if first_parts[-length:] != second_parts[-length:])
    return ".".join(first_parts[-length:]), ".".join(second_parts[-length:])


class Tables:
    """Takes each table that --table allows, once a row of it has the item's column."""

    def __init__(self, layout: Layout) -> None:
        self._layout = layout
        #: For each table that has been met, whether it is taken.
        self._is_taken: dict[str, bool] = {}
        #: The columns of the first new row that lacked the item, to list in an error.
        self._columns_without_item: list[str] = []

    @property
    def taken(self) -> list[str]:
        """The names of the tables that are taken, of those that have a name."""
        return [table for table, is_taken in self._is_taken.items() if is_taken and table]

    def are_taken(self, tables: Iterable[str]) -> bool:
        """Whether all changes of these tables are known to be wanted, so that `take` need not see them."""
        return all(map(self._is_taken.get, tables))

    def take(self, change: Change) -> bool:
        """Whether the change is to be applied. The first change that shows its table's columns decides.

        Raises if a second table has the item's column, or if a table lacks another column that was named.
        """
        table = change.table
        layout = self._layout
        if self._is_taken.get(table):
            return True
        if change.what == UNREPORTED:  # it may concern other tables than the one that it names
            return True
        if not matches(table, layout.table):
            self._is_taken[table] = False
            return False
        if change.what in (TRUNCATE, NEW_TABLE):  # the table's rows may be in an earlier file
            return True

        row = (change.old or {}) | (change.row or {})
        found_roles = [role for role, name in layout.in_rows.items() if look_up(row, name) is not ABSENT]
        has_item = all(role in found_roles for role in layout.in_rows if is_item(role))
        has_new_row = change.what != DELETE and bool(change.row)
        if has_item and table:
            require_one_table([*self.taken, table], layout.table)
        if has_new_row and not has_item and not self._columns_without_item:
            self._columns_without_item = list(row)
        if has_new_row and has_item and not change.documents and change.old is None:
            layout.require(["time", *found_roles], list(row))  # the time comes from the message
        # A change with no new row may lack the item just because it has only the table's key. If it is the
        # table's first, it is taken, so that it leads to an error and is not dropped in silence.
        may_have_only_key = not has_new_row and table not in self._is_taken
        self._is_taken[table] = has_item or may_have_only_key
        return self._is_taken[table]

    def may_hold(self, table: str) -> bool:
        """Whether the table is taken, or has not been met while no other is taken."""
        return self._is_taken.get(table, not self.taken)

    def finish(self, note: Note) -> None:
        """If no table was taken, say why: with an error if the item's column is missing, or with a note."""
        if any(self._is_taken.values()):
            return
        layout = self._layout
        if columns := self._columns_without_item:
            found_roles = [role for role, name in layout.in_rows.items() if name in columns]
            layout.require(["time", *found_roles], columns)
        if self._is_taken and layout.table:
            names = ", ".join(self._is_taken)
            note(f"no table matches --table; the feed has {names:.300}")
