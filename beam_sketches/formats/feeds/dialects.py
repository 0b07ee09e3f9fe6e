"""The messages of each change feed, as changes of rows.

Each feed has a class whose fields have the names that the feed gives them, and msgspec decodes JSON into it.
"""

import re
from collections.abc import Sequence
from functools import lru_cache
from typing import Any

from msgspec import UNSET, Raw, Struct, UnsetType, field

from beam_sketches.formats.feeds.change import CREATE, DELETE, TOO_FAR, TRUNCATE, UPDATE, Change, Row
from beam_sketches.formats.readers.json_lines import DECODER

# Each feed's words for the kinds of change. Debezium's "r" is a row that a snapshot read.
_DEBEZIUM_KINDS: dict[str | None, int] = {"c": CREATE, "r": CREATE, "u": UPDATE, "d": DELETE, "t": TRUNCATE}
_MAXWELL_KINDS = {"insert": CREATE, "bootstrap-insert": CREATE, "update": UPDATE, "delete": DELETE}
_CANAL_KINDS = {"INSERT": CREATE, "INIT": CREATE, "UPDATE": UPDATE, "DELETE": DELETE}
_WAL2JSON_V1_KINDS = {"insert": CREATE, "update": UPDATE, "delete": DELETE, "truncate": TRUNCATE}
_WAL2JSON_V2_KINDS = {"I": CREATE, "U": UPDATE, "D": DELETE, "T": TRUNCATE}
#: How the types of Maxwell's other messages begin, such as "bootstrap-start" and "table-alter".
_MAXWELL_OTHER_TYPES = ("bootstrap-", "database-", "table-", "heartbeat")

#: A position in the log of MySQL or PostgreSQL has an offset in so many low bits.
_OFFSET_BITS = 32
#: One in MongoDB's log has the seconds since 1970, and then a counter in so many bits.
_MONGO_COUNTER_BITS = 20
_MILLIS_PER_SECOND = 1000


class Message(Struct, gc=False):
    """The fields of a message that we read. msgspec skips the others."""

    def changes(self, key: Row | None) -> Sequence[Change]:
        """The changes that the message reports. `key` has the columns of its Kafka record's key, if known.

        Raises a `LookupError`, a `TypeError` or a `ValueError` if this is no message of its feed.
        """
        raise NotImplementedError


@lru_cache(maxsize=1024)
def _qualified_name(*names: str | None) -> str:
    """Joins those of a table's database, schema and name that are known, as in "shop.public.users"."""
    return ".".join(filter(None, names))


def _binlog_position(file: str, offset: int) -> int | None:
    """The position of an offset in a file of MySQL's log, such as "binlog.000042". None for other names."""
    _, _, file_number = file.rpartition(".")
    if not file_number.isdigit():
        return None
    return (int(file_number) << _OFFSET_BITS) + offset


def _wal_position(lsn: str) -> int:
    """The position of one of PostgreSQL's log sequence numbers, such as "16/B374D848"."""
    high, low = lsn.split("/")
    return (int(high, 16) << _OFFSET_BITS) | int(low, 16)


def _as_row(row: Row | str | None) -> Row | None:
    """Debezium's row as a dict. It writes a document of MongoDB's as JSON inside a string."""
    return dict(DECODER.decode(row)) if isinstance(row, str) else row


class _DebeziumSource(Struct, gc=False):
    """Where and when a change was made. Each database fills only some of the fields."""

    db: str | None = None
    schema: str | None = None
    table: str | None = None
    ts_ms: Any = None
    snapshot: object = None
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
    # SQL Server
    change_lsn: str | None = None
    event_serial_no: object = None

    def position(self) -> int | None:
        """The change's position in its database's log, or None if the fields do not give one."""
        if isinstance(self.lsn, int):
            return self.lsn if self.lsn > 0 else None
        if self.file and isinstance(self.pos, int):
            return _binlog_position(self.file, self.pos + (self.row or 0))
        if self.ord and self.ord > 0:
            seconds = self.ts_ms // _MILLIS_PER_SECOND
            return (seconds << _MONGO_COUNTER_BITS) | self.ord
        if self.change_lsn:  # such as "00000027:00000758:0005", which is too long for a `seq`
            return TOO_FAR + int(self.change_lsn.replace(":", ""), 16)
        return None


class Debezium(Message):
    """A message of Debezium's, bare or as the `payload` of an envelope that has its `schema`."""

    schema: Raw = field(default_factory=Raw)
    payload: "Debezium | None | UnsetType" = UNSET
    op: str | None = None
    before: Row | str | None = None
    after: Row | str | None = None
    source: _DebeziumSource | None = None
    table: str | None = None
    ts_ms: object = None
    ts_us: object = None
    ts_ns: object = None
    #: Only the messages about a transaction have a `status`, and only those about a schema have `ddl`.
    status: object = UNSET
    ddl: object = UNSET

    def changes(self, key: Row | None) -> Sequence[Change]:
        message = self if self.payload is UNSET else self.payload
        if message is None:  # a tombstone
            return ()
        if message.op == "m":  # a message that an application wrote to PostgreSQL's log
            return ()
        if message.op is None and (message.status is not UNSET or message.ddl is not UNSET):
            return ()
        return (message.as_change(key, bytes(self.schema)),)

    def as_change(self, key: Row | None, schema: bytes) -> Change:
        """The change of a bare message. Where it has no old row, the `key` stands in for that."""
        what = _DEBEZIUM_KINDS[self.op]
        source = self.source or _DebeziumSource(table=self.table)
        is_mongo = bool(source.collection)
        table = _qualified_name(source.db, source.schema, source.table or source.collection)
        time = source.ts_ms or self.ts_ms
        change = Change(what, table, time, _as_row(self.after), _as_row(self.before), source.position())
        change.server = source.server_id
        change.schema = schema
        change.padded = not is_mongo
        change.documents = is_mongo
        change.serial = source.event_serial_no
        if self.op == "r":
            change.snapshot = str(source.snapshot)
            # All rows of a snapshot have one position, and those of a table with no key may be equal.
            change.serial = (self.ts_ms, self.ts_us, self.ts_ns)
            if change.position is not None:
                change.position -= 1  # the first change after a snapshot may have the snapshot's position
        if change.old is None and key and what in (UPDATE, DELETE):
            change.old = {"_id": DECODER.decode(str(key["id"]))} if is_mongo else key
            # A key has no made-up values, and the columns that it lacks are unknown and not null.
            change.padded = False
            change.documents = False
        return change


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
        table = _qualified_name(self.database, self.table)
        file, _, offset = (self.position or "").partition(":")
        position = _binlog_position(file, int(offset)) if offset.isdigit() else None
        if self.type == "table-drop":
            return (Change(TRUNCATE, table, time=None, position=position),)
        if self.type not in _MAXWELL_KINDS and self.type.startswith(_MAXWELL_OTHER_TYPES):
            return ()
        what = _MAXWELL_KINDS[self.type]
        row = self.data
        if row is None:
            raise ValueError(self.type)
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
        table = _qualified_name(self.database, self.table)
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
        table = _qualified_name(self.schema, self.table)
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
            position = TOO_FAR + _wal_position(self.nextlsn) if self.nextlsn else None
            entries = [entry for entry in self.change if entry.kind != "message"]
            return [entry.as_change(self.timestamp, position, serial) for serial, entry in enumerate(entries)]
        if self.action in ("B", "C", "M"):  # a transaction's begin and commit, and an application's message
            return ()
        row = {column.name: column.value for column in self.columns} if self.columns else None
        old = {column.name: column.value for column in self.identity} if self.identity else None
        table = _qualified_name(self.schema, self.table)
        position = _wal_position(self.lsn) if self.lsn else None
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
