"""Debezium's messages, whose `source` differs from one database to the next."""

import re
from collections.abc import Sequence
from typing import Any

from msgspec import UNSET, Raw, Struct, UnsetType

from beam_sketches.formats.feeds.change import (
    CREATE,
    DELETE,
    DOCUMENT_ID,
    NEW_TABLE,
    TOO_FAR,
    TRUNCATE,
    UNREPORTED,
    UPDATE,
    Change,
    Row,
)
from beam_sketches.formats.feeds.message import (
    BEYOND_ANY_LOG,
    Message,
    binlog_position,
    checked_position,
    qualified_name,
)
from beam_sketches.formats.readers.json_lines import DECODER

#: "r" is a row that a snapshot read.
_KINDS: dict[str | None, int] = {"c": CREATE, "r": CREATE, "u": UPDATE, "d": DELETE, "t": TRUNCATE}
#: A position in MongoDB's log has the seconds since 1970, and then a counter in so many bits.
_MONGO_COUNTER_BITS = 20
_MILLIS_PER_SECOND = 1000
#: Matches the statements that remove rows, or put others under a table's name, with no message for those.
_UNREPORTED_ROWS = re.compile(
    r"\bDROP\s+(DATABASE|SCHEMA)\b|\bRENAME\s+(TABLE|TO)\b|\b(DROP|TRUNCATE|EXCHANGE)\s+PARTITION\b", re.I
)
#: Matches a statement that surely makes a new table.
_NEW_TABLE = re.compile(r"\bCREATE\s+TABLE\b(?!\s+IF\b)", re.I)
#: The values of `snapshot` in a change from the log.
_NO_SNAPSHOT = (None, False, "false")


class _Source(Struct, gc=False):
    """Where and when a change was made. Each database fills only some of the fields."""

    ts_ms: Any = None
    snapshot: object = None
    db: str | None = None
    schema: str | None = None
    table: str | None = None
    # PostgreSQL
    lsn: object = None
    # MySQL and MariaDB
    file: str | None = None
    pos: object = None
    row: int | None = None
    server_id: object = None
    # MongoDB
    collection: str | None = None
    ord: int | None = None
    wallTime: object = None
    # SQL Server
    change_lsn: str | None = None
    commit_lsn: str | None = None
    event_serial_no: object = None
    # Oracle
    scn: str | int | None = None
    rs_id: object = None
    ssn: object = None
    row_id: object = None
    txSeq: object = None
    lcr_position: object = None

    def position(self) -> int | None:
        """The change's position in its database's log, or None if the fields do not give one."""
        if isinstance(self.lsn, int):
            return self.lsn if 0 < self.lsn < BEYOND_ANY_LOG else None
        if self.file and isinstance(self.pos, int):
            return binlog_position(self.file, self.pos + (self.row or 0))
        if self.ord and self.ord > 0:
            seconds = self.ts_ms // _MILLIS_PER_SECOND
            return checked_position((seconds << _MONGO_COUNTER_BITS) | self.ord)
        # Such as "00000027:00000758:0005", which is too long for a `seq`. A snapshot has only the second.
        if lsn := self.change_lsn or self.commit_lsn:
            return TOO_FAR + checked_position(int(lsn.replace(":", ""), 16))
        if self.scn:  # More changes may share one than a `seq` can tell apart.
            return TOO_FAR + checked_position(int(self.scn))
        return None


_NO_SOURCE = _Source()
_NO_SCHEMA = Raw()


class _TableChange(Struct, gc=False):
    """What a statement did to one table, whose `id` is such as '"shop"."orders"'."""

    type: str = ""
    id: str = ""


class _UpdateDescription(Struct, gc=False):
    """What an update did to a document of MongoDB's. The fields' names may lead inside, as "a.b" does."""

    #: JSON inside a string.
    updatedFields: str | None = None
    removedFields: list[str] | None = None
    truncatedArrays: list[Row] | None = None

    def later_fields(self, old: Row, row: Row) -> tuple[str, ...]:
        """The fields in which `row` is not what this update made of `old`, as far as that is plain."""
        updated = dict(DECODER.decode(self.updatedFields or "{}"))
        paths = [*updated, *(self.removedFields or ())]
        paths += [str(array["field"]) for array in self.truncatedArrays or ()]
        touched = {path.partition(".")[0] for path in paths}
        expected = {name: old.get(name) for name in (old.keys() | row.keys()) - touched}
        expected |= dict.fromkeys(self.removedFields or ()) | updated
        # NaN, which is unequal to itself, comes as a dict or as the one `float("nan")` of the decoder.
        return tuple(
            name for name, value in expected.items() if "." not in name and [row.get(name)] != [value]
        )


class Debezium(Message):
    """A message of Debezium's, bare or as the `payload` of an envelope that has its `schema`."""

    schema: Raw = _NO_SCHEMA
    payload: "Debezium | None | UnsetType" = UNSET
    before: Row | str | None = None
    after: Row | str | None = None
    updateDescription: _UpdateDescription | None = None
    source: _Source | None = None
    table: str | None = None
    op: str | None = None
    ts_ms: object = None
    ts_us: object = None
    ts_ns: object = None
    #: Only the messages about a transaction have a `status`, and only those about a schema have `ddl`.
    status: object = UNSET
    ddl: object = UNSET
    tableChanges: list[_TableChange] | None = None

    def changes(self, key: Row | None) -> Sequence[Change]:
        message = self if self.payload is UNSET else self.payload
        if message is None:  # a tombstone
            return ()
        if message.op in _KINDS:
            return (message.change_of_rows(key, self.schema),)
        if message.op == "m":  # a message that an application wrote to PostgreSQL's log
            return ()
        if message.op is None and message.ddl is not UNSET:
            return message.changes_of_tables()
        if message.op is None and message.status is not UNSET:
            return ()
        raise ValueError(message.op)

    def change_of_rows(self, key: Row | None, schema: Raw) -> Change:
        """The change of a bare message. Where it has no old row, the `key` stands in for that."""
        what = _KINDS[self.op]
        source = self.source or _Source(table=self.table)
        row = self.after
        old = self.before
        if isinstance(row, str) or isinstance(old, str):
            row = _as_row(row)
            old = _as_row(old)
        if row is None and what == CREATE:
            raise ValueError("a new row is missing")
        table = qualified_name(source.db, source.schema, source.table or source.collection)
        time = source.ts_ms or self.ts_ms
        position = source.position()
        change = Change(what, table, time, row, old, position, source.server_id, source.event_serial_no)
        change.sent_at = self.ts_ms
        change.padded = True
        if source.scn:
            change.serial = (source.rs_id, source.ssn, source.row_id, source.txSeq, source.lcr_position)
        if schema is not _NO_SCHEMA:
            change.schema = bytes(schema)
        if self.op == "r":
            self._mark_as_snapshot(change, source)
        if source.collection:
            self._mark_as_document(change, source)
        if key and old is None and what in (UPDATE, DELETE):
            change.old = {DOCUMENT_ID: DECODER.decode(str(key["id"]))} if source.collection else key
            # A key has no made-up values, and the columns that it lacks are unknown and not null.
            change.padded = False
            change.documents = False
        return change

    def _mark_as_snapshot(self, change: Change, source: _Source) -> None:
        change.snapshot = str(source.snapshot)
        # All rows of a snapshot have one position, and those of a table with no key may be equal.
        change.serial = (self.ts_ms, self.ts_us, self.ts_ns)
        if change.position is not None:
            change.position -= 1  # the first change after a snapshot may have the snapshot's position

    def _mark_as_document(self, change: Change, source: _Source) -> None:
        change.padded = False
        change.documents = True
        # From Debezium 3.4 on, the time is the wall's, whose seconds are not those that `ord` counts within.
        has_wall_time = source.wallTime is not None and source.wallTime == source.ts_ms
        # A snapshot reads each document as it is then, and not as it was at one position.
        if has_wall_time or change.snapshot:
            change.rough_position = change.position
            change.position = None
        if self.updateDescription and change.old and change.row:
            change.later_fields = self.updateDescription.later_fields(change.old, change.row)

    def changes_of_tables(self) -> Sequence[Change]:
        """What a statement on the schema did to rows. A snapshot's statements only describe the tables."""
        source = self.source or _NO_SOURCE
        statement = str(self.ddl)
        if source.snapshot not in _NO_SNAPSHOT:
            return ()
        if _UNREPORTED_ROWS.search(statement):
            table = qualified_name(source.db, source.schema, source.table)
            return (Change(UNREPORTED, table, time=None, serial=statement),)
        kinds = {"DROP": TRUNCATE}
        if _NEW_TABLE.search(statement):
            kinds["CREATE"] = NEW_TABLE
        time = source.ts_ms or self.ts_ms
        changes = []
        for table_change in self.tableChanges or ():
            if table_change.type in kinds:
                what = kinds[table_change.type]
                table = table_change.id.replace('"', "")
                changes.append(Change(what, table, time, None, None, source.position(), source.server_id))
        return changes


def _as_row(row: Row | str | None) -> Row | None:
    """A row as a dict. Debezium writes a document of MongoDB's as JSON inside a string."""
    return dict(DECODER.decode(row)) if isinstance(row, str) else row
