"""The messages of each change feed, as changes of rows."""

import re
from collections.abc import Sequence

from msgspec import UNSET, Struct, UnsetType

WRITE, DELETE, TRUNCATE = range(3)
#: What happened, to which table, when; the row as it now is, and as much as the feed has of what it was.
Change = tuple[int, str | None, object, object, object]

#: Debezium's stand-in for a value that a message leaves out.
LEFT_OUT = "__debezium_unavailable_value"

_DEBEZIUM: dict[str | None, int] = {"c": WRITE, "r": WRITE, "u": WRITE, "d": DELETE, "t": TRUNCATE}
_MAXWELL = {"insert": WRITE, "bootstrap-insert": WRITE, "update": WRITE, "delete": DELETE}
_CANAL = {"INSERT": WRITE, "INIT": WRITE, "UPDATE": WRITE, "DELETE": DELETE}
_WAL2JSON = {"I": WRITE, "U": WRITE, "D": DELETE, "T": TRUNCATE}
_WAL2JSON_1 = {"insert": WRITE, "update": WRITE, "delete": DELETE, "truncate": TRUNCATE}


class Message(Struct, gc=False):
    """The fields of a message that we read. msgspec skips the others."""

    def changes(self) -> Sequence[Change]:
        """Raises a `LookupError`, a `TypeError` or a `ValueError` if this is no message of its feed."""
        raise NotImplementedError


class _Source(Struct, gc=False):
    table: str | None = None
    ts_ms: object = None


class Debezium(Message):
    """Tombstones, heartbeats, and news of transactions and schemas change no row."""

    payload: "Debezium | None | UnsetType" = UNSET
    op: str | None = None
    before: object = None
    after: object = None
    source: _Source | None = None
    table: str | None = None
    ts_ms: object = None
    status: object = UNSET
    ddl: object = UNSET

    def changes(self) -> Sequence[Change]:
        if self.payload is not UNSET:
            return self.payload.changes() if self.payload else ()
        if self.op == "m" or (self.op is None and (self.status, self.ddl) != (UNSET, UNSET)):
            return ()
        source = self.source or self
        return ((_DEBEZIUM[self.op], source.table, source.ts_ms or self.ts_ms, self.after, self.before),)


class Maxwell(Message):
    """`old` has only the columns that changed. Maxwell reports no truncation."""

    type: str
    table: str | None = None
    ts: object = None
    data: object = UNSET
    old: object = None

    def changes(self) -> Sequence[Change]:
        if self.type not in _MAXWELL and re.match(r"bootstrap-|database-|table-|heartbeat", self.type):
            return [(TRUNCATE, self.table, None, None, None)] * (self.type == "table-drop")
        if (what := _MAXWELL.get(self.type)) is None or self.data is UNSET:
            raise ValueError(self.type)
        return ((what, self.table, self.ts, self.data, self.data if what == DELETE else self.old),)


class Canal(Message):
    """A message has all the rows of one statement. Canal calls a dropped table erased."""

    type: str
    table: str | None = None
    es: object = None
    isDdl: object = False
    data: list[object] | None = None
    old: list[object] | None = None

    def changes(self) -> Sequence[Change]:
        if self.type in ("TRUNCATE", "ERASE"):
            return ((TRUNCATE, self.table, self.es, None, None),)
        if self.type not in _CANAL and (self.isDdl or self.type in ("QUERY", "TIDB_WATERMARK")):
            return ()
        if (rows := self.data) is None:
            raise ValueError(self.type)
        what = _CANAL[self.type]
        if what == WRITE and not self.old and len(rows) == 1:
            return ((WRITE, self.table, self.es, rows[0], None),)
        olds = rows if what == DELETE else self.old or [None] * len(rows)
        return [(what, self.table, self.es, row, old) for row, old in zip(rows, olds, strict=True)]


class _Column(Struct, gc=False):
    name: str
    value: object


class _OldKeys(Struct, gc=False):
    keynames: list[str]
    keyvalues: list[object]


class _Wal2JsonChange(Struct, gc=False):
    kind: str
    table: str | None = None
    columnnames: Sequence[str] = ()
    columnvalues: Sequence[object] = ()
    oldkeys: _OldKeys | None = None

    def at(self, time: object) -> Change:
        row, keys = dict(zip(self.columnnames, self.columnvalues, strict=True)), self.oldkeys
        old = keys and dict(zip(keys.keynames, keys.keyvalues, strict=True))
        return _WAL2JSON_1[self.kind], self.table, time, row, old


class Wal2Json(Message):
    """Version 2 has a message for each row, and version 1 a `change` for each row of a transaction."""

    action: str = ""
    table: str | None = None
    timestamp: object = None
    columns: list[_Column] | None = None
    identity: list[_Column] | None = None
    change: list[_Wal2JsonChange] | None = None

    def changes(self) -> Sequence[Change]:
        if self.change is not None:
            return [one.at(self.timestamp) for one in self.change if one.kind != "message"]
        if self.action in ("B", "C", "M"):
            return ()
        row = self.columns and {column.name: column.value for column in self.columns}
        old = self.identity and {column.name: column.value for column in self.identity}
        return ((_WAL2JSON[self.action], self.table, self.timestamp, row, old),)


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
    """The feed that JSON's first lines look like."""
    sample = "".join(lines)[: 1 << 18]
    return next((feed for feed, signs in _SIGNS.items() if all(re.search(s, sample) for s in signs)), None)
