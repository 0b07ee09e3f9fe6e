"""The messages of each change feed, as changes of rows."""

import re
from collections.abc import Sequence
from functools import lru_cache
from typing import Any

from msgspec import UNSET, Raw, Struct, UnsetType, field

from beam_sketches.formats.feeds.change import CREATE, DELETE, TOO_FAR, TRUNCATE, UPDATE, Change, Row
from beam_sketches.formats.readers.json_lines import DECODER

_DEBEZIUM: dict[str | None, int] = {"c": CREATE, "r": CREATE, "u": UPDATE, "d": DELETE, "t": TRUNCATE}
_MAXWELL = {"insert": CREATE, "bootstrap-insert": CREATE, "update": UPDATE, "delete": DELETE}
_CANAL = {"INSERT": CREATE, "INIT": CREATE, "UPDATE": UPDATE, "DELETE": DELETE}
_WAL2JSON = {"I": CREATE, "U": UPDATE, "D": DELETE, "T": TRUNCATE}
_WAL2JSON_1 = {"insert": CREATE, "update": UPDATE, "delete": DELETE, "truncate": TRUNCATE}


class Message(Struct, gc=False):
    """The fields of a message that we read. msgspec skips the others."""

    def changes(self, key: Row | None) -> Sequence[Change]:
        """Raises a `LookupError`, a `TypeError` or a `ValueError` if this is no message of its feed."""
        raise NotImplementedError


@lru_cache(maxsize=1024)
def _qualified(*names: str | None) -> str:
    return ".".join(filter(None, names))


def _in_binlog(file: str, offset: int) -> int | None:
    number = file.rpartition(".")[2]
    return (int(number) << 32) + offset if number.isdigit() else None


def _in_wal(lsn: str) -> int:
    high, low = lsn.split("/")
    return int(high, 16) << 32 | int(low, 16)


def _document(row: Row | str | None) -> Row | None:
    return dict(DECODER.decode(row)) if isinstance(row, str) else row


class _Source(Struct, gc=False):
    db: str | None = None
    schema: str | None = None
    table: str | None = None
    collection: str | None = None
    ts_ms: Any = None
    snapshot: object = None
    lsn: object = None
    file: str | None = None
    pos: object = None
    row: int | None = None
    server_id: object = None
    ord: int | None = None
    change_lsn: str | None = None
    event_serial_no: object = None

    def position(self) -> int | None:
        """That of PostgreSQL, MySQL and MariaDB, MongoDB, or SQL Server."""
        if isinstance(self.lsn, int):
            return self.lsn if self.lsn > 0 else None
        if self.file and isinstance(self.pos, int):
            return _in_binlog(self.file, self.pos + (self.row or 0))
        if self.ord and self.ord > 0:
            return self.ts_ms // 1000 << 20 | self.ord
        return TOO_FAR + int(self.change_lsn.replace(":", ""), 16) if self.change_lsn else None


class Debezium(Message):
    """Tombstones, heartbeats, and news of transactions and schemas change no row."""

    schema: Raw = field(default_factory=Raw)
    payload: "Debezium | None | UnsetType" = UNSET
    op: str | None = None
    before: Row | str | None = None
    after: Row | str | None = None
    source: _Source | None = None
    table: str | None = None
    ts_ms: object = None
    ts_us: object = None
    ts_ns: object = None
    status: object = UNSET
    ddl: object = UNSET

    def changes(self, key: Row | None) -> Sequence[Change]:
        message = self if self.payload is UNSET else self.payload
        if message is None or message.op == "m":
            return ()
        if message.op is None and (message.status, message.ddl) != (UNSET, UNSET):
            return ()
        return (message.change(key, bytes(self.schema)),)

    def change(self, key: Row | None, schema: bytes) -> Change:
        what, source = _DEBEZIUM[self.op], self.source or _Source(table=self.table)
        table = _qualified(source.db, source.schema, source.table or source.collection)
        row, old = _document(self.after), _document(self.before)
        change = Change(what, table, source.ts_ms or self.ts_ms, row, old, source.position(), schema=schema)
        change.padded, change.documents = not source.collection, bool(source.collection)
        change.serial, change.server = source.event_serial_no, source.server_id
        if self.op == "r":
            # All its rows have one position, and those of a table with no key may be equal.
            change.snapshot, change.serial = str(source.snapshot), (self.ts_ms, self.ts_us, self.ts_ns)
            if change.position is not None:
                change.position -= 1  # the first change after a snapshot may have the same
        if old is None and key and what in (UPDATE, DELETE):
            change.old = {"_id": DECODER.decode(str(key["id"]))} if source.collection else key
            change.padded = change.documents = False
        return change


class Maxwell(Message):
    """`old` has only the columns that changed. Maxwell reports no truncation."""

    type: str
    database: str | None = None
    table: str | None = None
    ts: object = None
    position: str | None = None
    xoffset: object = None
    server_id: object = None
    data: Row | None = None
    old: Row | None = None

    def changes(self, key: Row | None) -> Sequence[Change]:
        table, (file, _, offset) = _qualified(self.database, self.table), (self.position or "").partition(":")
        position = _in_binlog(file, int(offset)) if offset.isdigit() else None
        if self.type not in _MAXWELL and re.match(r"bootstrap-|database-|table-|heartbeat", self.type):
            return [Change(TRUNCATE, table, None, position=position)] * (self.type == "table-drop")
        what, row = _MAXWELL[self.type], self.data
        if row is None:
            raise ValueError(self.type)
        old = None if what == CREATE else row | (self.old or {})
        return (Change(what, table, self.ts, row, old, position, serial=self.xoffset, server=self.server_id),)


class Canal(Message):
    """A message has all the rows of one statement, and no position. Canal calls a dropped table erased."""

    type: str
    database: str | None = None
    table: str | None = None
    es: object = None
    isDdl: object = False
    data: list[Row] | None = None
    old: list[Row | None] | None = None

    def changes(self, key: Row | None) -> Sequence[Change]:
        table = _qualified(self.database, self.table)
        if self.type in ("TRUNCATE", "ERASE"):
            return (Change(TRUNCATE, table, self.es),)
        if self.type not in _CANAL and (self.isDdl or self.type in ("QUERY", "TIDB_WATERMARK")):
            return ()
        what, rows = _CANAL[self.type], self.data
        if rows is None:
            raise ValueError(self.type)
        return [
            Change(what, table, self.es, row, None if what == CREATE else row | (old or {}))
            for row, old in zip(rows, self.old or [None] * len(rows), strict=True)
        ]


class _Column(Struct, gc=False):
    name: str
    value: object


class _OldKeys(Struct, gc=False):
    keynames: list[str]
    keyvalues: list[object]


class _Wal2JsonChange(Struct, gc=False):
    kind: str
    schema: str | None = None
    table: str | None = None
    columnnames: Sequence[str] = ()
    columnvalues: Sequence[object] = ()
    oldkeys: _OldKeys | None = None

    def at(self, time: object, position: int | None, serial: int) -> Change:
        row, keys = dict(zip(self.columnnames, self.columnvalues, strict=True)), self.oldkeys
        old = dict(zip(keys.keynames, keys.keyvalues, strict=True)) if keys else None
        table = _qualified(self.schema, self.table)
        return Change(_WAL2JSON_1[self.kind], table, time, row, old, position, serial=serial)


class Wal2Json(Message):
    """Version 2 has a message for each row, and version 1 a `change` for each row of a transaction."""

    action: str = ""
    schema: str | None = None
    table: str | None = None
    timestamp: object = None
    lsn: str | None = None
    nextlsn: str | None = None
    columns: list[_Column] | None = None
    identity: list[_Column] | None = None
    change: list[_Wal2JsonChange] | None = None

    def changes(self, key: Row | None) -> Sequence[Change]:
        if self.change is not None:
            # A transaction may have more changes than a `seq` can tell apart at one position.
            position = TOO_FAR + _in_wal(self.nextlsn) if self.nextlsn else None
            rows = (one for one in self.change if one.kind != "message")
            return [one.at(self.timestamp, position, serial) for serial, one in enumerate(rows)]
        if self.action in ("B", "C", "M"):
            return ()
        row = {column.name: column.value for column in self.columns} if self.columns else None
        old = {column.name: column.value for column in self.identity} if self.identity else None
        table, position = _qualified(self.schema, self.table), _in_wal(self.lsn) if self.lsn else None
        return (Change(_WAL2JSON[self.action], table, self.timestamp, row, old, position),)


DIALECTS: dict[str, type[Message]] = {
    kind.__name__.lower(): kind for kind in (Debezium, Maxwell, Canal, Wal2Json)
}
_SIGNS = {
    "debezium": (r'"op"\s*:\s*"[cudrt]"', r'"(before|after)"\s*:'),
    "maxwell": (r'"type"\s*:\s*"(bootstrap-)?(insert|update|delete)"', r'"data"\s*:\s*\{', r'"table"\s*:'),
    "canal": (r'"type"\s*:\s*"(INSERT|UPDATE|DELETE)"', r'"data"\s*:\s*\['),
    "wal2json": (
        r'"action"\s*:\s*"[IUD]"|"change"\s*:\s*\[',
        r'"(columns|identity|columnnames|oldkeys)"\s*:',
    ),
}


def feed_of(lines: Sequence[str]) -> str | None:
    """The feed that JSON's first lines look like, also where they quote it."""
    sample = "".join(lines)[: 1 << 18].replace("\\", "")
    return next((feed for feed, signs in _SIGNS.items() if all(re.search(s, sample) for s in signs)), None)
