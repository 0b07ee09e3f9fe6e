"""The messages of each change feed, as changes of rows. Debezium's have a module of their own.

Each feed has a class whose fields have the names that the feed gives them, and msgspec decodes JSON into it.
"""

import re
from collections.abc import Sequence

from msgspec import Struct

from beam_sketches.formats.feeds.change import CREATE, DELETE, TOO_FAR, TRUNCATE, UPDATE, Change, Row
from beam_sketches.formats.feeds.debezium import Debezium
from beam_sketches.formats.feeds.message import Message, binlog_position, qualified_name, wal_position

# Each feed's words for the kinds of change.
_MAXWELL_KINDS = {"insert": CREATE, "bootstrap-insert": CREATE, "update": UPDATE, "delete": DELETE}
_CANAL_KINDS = {"INSERT": CREATE, "INIT": CREATE, "UPDATE": UPDATE, "DELETE": DELETE}
_WAL2JSON_V1_KINDS = {"insert": CREATE, "update": UPDATE, "delete": DELETE, "truncate": TRUNCATE}
_WAL2JSON_V2_KINDS = {"I": CREATE, "U": UPDATE, "D": DELETE, "T": TRUNCATE}
#: How the types of Maxwell's other messages begin, such as "bootstrap-complete" and "table-alter".
_MAXWELL_OTHER_TYPES = ("bootstrap-", "database-", "table-", "heartbeat")


class Maxwell(Message):
    """A message of Maxwell's. It reports no truncation, but a dropped table counts as one."""

    type: str
    database: str | None = None
    table: str | None = None
    ts: object = None
    #: Such as "binlog.000042:1234".
    position: str | None = None
    #: The row's number in its transaction.
    xoffset: object = None
    server_id: object = None
    data: Row | None = None
    #: Only the columns that changed.
    old: Row | None = None

    def changes(self, key: Row | None) -> Sequence[Change]:
        """The one change that the message reports, or none if it is about no row.

        The Kafka record's `key` is not used. Maxwell's `old` has only the columns that changed.
        """
        table = qualified_name(self.database, self.table)
        file, _, offset = (self.position or "").partition(":")
        position = binlog_position(file, int(offset)) if offset.isdigit() else None
        if self.type == "table-drop":
            return (Change(TRUNCATE, table, time=None, position=position),)
        if self.type == "bootstrap-start":
            return (Change(TRUNCATE, table, self.ts, snapshot="first"),)
        if self.type not in _MAXWELL_KINDS and self.type.startswith(_MAXWELL_OTHER_TYPES):
            return ()
        what = _MAXWELL_KINDS[self.type]
        row = self.data
        if row is None:
            raise ValueError(self.type)
        if self.type == "bootstrap-insert":  # Its position, if it has any, is not its own.
            return (Change(CREATE, table, self.ts, row, serial=self.type, snapshot="true"),)
        old = None if what == CREATE else row | (self.old or {})
        return (Change(what, table, self.ts, row, old, position, server=self.server_id, serial=self.xoffset),)


class Canal(Message):
    """A message of Canal's, which has all the rows of one statement, and no position."""

    type: str
    database: str | None = None
    table: str | None = None
    #: When the statement ran, in milliseconds.
    es: object = None
    isDdl: object = False
    data: list[Row] | None = None
    #: For each row of `data`, only the columns that changed.
    old: list[Row | None] | None = None

    def changes(self, key: Row | None) -> Sequence[Change]:
        """A change for each row of the statement, or one for a table that was truncated or dropped.

        The Kafka record's `key` is not used. Canal's `old` has only the columns that changed.
        """
        table = qualified_name(self.database, self.table)
        if self.type in ("TRUNCATE", "ERASE"):  # "ERASE" is Canal's word for dropping a table
            return (Change(TRUNCATE, table, self.es),)
        if self.type not in _CANAL_KINDS and (self.isDdl or self.type in ("QUERY", "TIDB_WATERMARK")):
            return ()
        what = _CANAL_KINDS[self.type]
        if self.data is None:
            raise ValueError(self.type)
        old_values = self.old or [None] * len(self.data)
        changes = []
        for row, changed_columns in zip(self.data, old_values, strict=True):
            old = None if what == CREATE else row | (changed_columns or {})
            changes.append(Change(what, table, self.es, row, old))
        return changes


class _Wal2JsonColumn(Struct, gc=False):
    name: str
    value: object


class _Wal2JsonOldKeys(Struct, gc=False):
    keynames: list[str]
    keyvalues: list[object]


class _Wal2JsonV1Change(Struct, gc=False):
    """One entry of a transaction in version 1 of wal2json's format."""

    kind: str
    schema: str | None = None
    table: str | None = None
    columnnames: Sequence[str] = ()
    columnvalues: Sequence[object] = ()
    oldkeys: _Wal2JsonOldKeys | None = None

    def as_change(self, time: object, position: int | None, serial: int) -> Change:
        """The change, with the time and the position of its transaction, and its index in that."""
        row = dict(zip(self.columnnames, self.columnvalues, strict=True))
        old = None
        if self.oldkeys:
            old = dict(zip(self.oldkeys.keynames, self.oldkeys.keyvalues, strict=True))
        table = qualified_name(self.schema, self.table)
        return Change(_WAL2JSON_V1_KINDS[self.kind], table, time, row, old, position, serial=serial)


class Wal2Json(Message):
    """A message of wal2json's. It is a whole transaction in version 1, and one row in version 2."""

    timestamp: object = None
    # Version 1
    nextlsn: str | None = None
    change: list[_Wal2JsonV1Change] | None = None
    # Version 2
    action: str = ""
    schema: str | None = None
    table: str | None = None
    lsn: str | None = None
    columns: list[_Wal2JsonColumn] | None = None
    identity: list[_Wal2JsonColumn] | None = None

    def changes(self, key: Row | None) -> Sequence[Change]:
        """The changes of a whole transaction in version 1, or at most one change in version 2.

        The Kafka record's `key` is not used.
        """
        if self.change is not None:
            # A transaction may have more changes than a `seq` can tell apart at one position.
            position = TOO_FAR + wal_position(self.nextlsn) if self.nextlsn else None
            entries = [entry for entry in self.change if entry.kind != "message"]
            return [entry.as_change(self.timestamp, position, serial) for serial, entry in enumerate(entries)]
        if self.action in ("B", "C", "M"):  # a transaction's begin and commit, and an application's message
            return ()
        row = {column.name: column.value for column in self.columns} if self.columns else None
        old = {column.name: column.value for column in self.identity} if self.identity else None
        if self.action == "I" and row is None:
            raise ValueError("a new row is missing")
        table = qualified_name(self.schema, self.table)
        position = wal_position(self.lsn) if self.lsn else None
        return (Change(_WAL2JSON_V2_KINDS[self.action], table, self.timestamp, row, old, position),)


#: The class of each feed's messages, by its name for --format.
DIALECTS: dict[str, type[Message]] = {
    "debezium": Debezium,
    "maxwell": Maxwell,
    "canal": Canal,
    "wal2json": Wal2Json,
}
#: JSON looks like a feed if it has a match for each of the feed's patterns.
_SIGNATURES = {
    # {"op": "c", "after": ...}
    "debezium": (r'"op"\s*:\s*"[cudrt]"', r'"(before|after)"\s*:'),
    # {"type": "insert", "data": {...}, "table": ...}
    "maxwell": (r'"type"\s*:\s*"(bootstrap-)?(insert|update|delete)"', r'"data"\s*:\s*\{', r'"table"\s*:'),
    # {"type": "INSERT", "data": [...]}
    "canal": (r'"type"\s*:\s*"(INSERT|UPDATE|DELETE)"', r'"data"\s*:\s*\['),
    # {"action": "I", "columns": ...} or {"change": [{"columnnames": ...}]}
    "wal2json": (
        r'"action"\s*:\s*"[IUD]"|"change"\s*:\s*\[',
        r'"(columns|identity|columnnames|oldkeys)"\s*:',
    ),
}
_SAMPLE_CHARACTERS = 1 << 18


def feed_of(lines: Sequence[str]) -> str | None:
    """The name of the feed that a JSON file's first lines look like, or None."""
    # Without its backslashes, a message that is quoted inside a Kafka record looks like any other.
    sample = "".join(lines)[:_SAMPLE_CHARACTERS].replace("\\", "")
    for feed, patterns in _SIGNATURES.items():
        if all(re.search(pattern, sample) for pattern in patterns):
            return feed
    return None
