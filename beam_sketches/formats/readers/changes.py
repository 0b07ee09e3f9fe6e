"""The messages of each change feed, as changes of rows. Each function takes one parsed message."""

import re
from collections.abc import Callable, Sequence
from typing import Any

WRITE, DELETE, TRUNCATE = range(3)
#: What happened, to which table, when; the row as it now is, and as much as the feed has of what it was.
Change = tuple[int, Any, Any, Any, Any]

#: Debezium's stand-in for a value that a message leaves out.
LEFT_OUT = "__debezium_unavailable_value"

_DEBEZIUM = {"c": WRITE, "r": WRITE, "u": WRITE, "d": DELETE, "t": TRUNCATE}
_MAXWELL = {"insert": WRITE, "bootstrap-insert": WRITE, "update": WRITE, "delete": DELETE}
_CANAL = {"INSERT": WRITE, "INIT": WRITE, "UPDATE": WRITE, "DELETE": DELETE}
_WAL2JSON = {"I": WRITE, "U": WRITE, "D": DELETE, "T": TRUNCATE}
_WAL2JSON_1 = {"insert": WRITE, "update": WRITE, "delete": DELETE, "truncate": TRUNCATE}


def debezium(message: Any) -> Sequence[Change]:
    """Tombstones, heartbeats, and news of transactions and schemas change no row."""
    if message is not None and "payload" in message:
        message = message["payload"]
    if message is None:
        return ()
    op = message.get("op")
    if op == "m" or (op is None and (message.keys() == {"ts_ms"} or {"status", "ddl"} & message.keys())):
        return ()
    source = message.get("source") or message
    time = source.get("ts_ms") or message.get("ts_ms")
    return (
        (_DEBEZIUM[message["op"]], source.get("table"), time, message.get("after"), message.get("before")),
    )


def maxwell(message: Any) -> Sequence[Change]:
    """`old` has only the columns that changed. Maxwell reports no truncation."""
    kind = message["type"]
    if kind not in _MAXWELL and re.match(r"bootstrap-|database-|table-|heartbeat", kind):
        return [(TRUNCATE, message.get("table"), None, None, None)] * (kind == "table-drop")
    what, row = _MAXWELL[kind], message["data"]
    return (
        (what, message.get("table"), message.get("ts"), row, row if what == DELETE else message.get("old")),
    )


def canal(message: Any) -> Sequence[Change]:
    """A message has all the rows of one statement. Canal calls a dropped table erased."""
    kind, table, time = message["type"], message.get("table"), message.get("es")
    if kind in ("TRUNCATE", "ERASE"):
        return ((TRUNCATE, table, time, None, None),)
    if kind not in _CANAL and (message.get("isDdl") or kind in ("QUERY", "TIDB_WATERMARK")):
        return ()
    what, rows = _CANAL[kind], message["data"]
    olds = rows if what == DELETE else message.get("old") or [None] * len(rows)
    return [(what, table, time, row, old) for row, old in zip(rows, olds, strict=True)]


def wal2json(message: Any) -> Sequence[Change]:
    """Version 2 has a message for each row, and version 1 for each transaction."""
    time = message.get("timestamp")
    if "change" in message:
        return [_wal2json_1(change, time) for change in message["change"] if change["kind"] != "message"]
    if message["action"] in ("B", "C", "M"):
        return ()
    row, old = message.get("columns"), message.get("identity")
    row = row and {column["name"]: column["value"] for column in row}
    old = old and {column["name"]: column["value"] for column in old}
    return ((_WAL2JSON[message["action"]], message.get("table"), time, row, old),)


def _wal2json_1(change: Any, time: Any) -> Change:
    row = dict(zip(change.get("columnnames", ()), change.get("columnvalues", ()), strict=True))
    keys = change.get("oldkeys")
    old = keys and dict(zip(keys["keynames"], keys["keyvalues"], strict=True))
    return _WAL2JSON_1[change["kind"]], change.get("table"), time, row, old


DIALECTS: dict[str, Callable[[Any], Sequence[Change]]] = {
    feed.__name__: feed for feed in (debezium, maxwell, canal, wal2json)
}
#: The depths and keys of the values that those functions look at, and do not just pass on.
TELLING = {
    "debezium": ((1, "op"), (2, "op"), (1, "table"), (2, "table"), (3, "table")),
    "maxwell": ((1, "type"), (1, "table")),
    "canal": ((1, "type"), (1, "table"), (1, "isDdl")),
    "wal2json": (
        *((1, "action"), (1, "table"), (3, "name")),
        *((3, "kind"), (3, "table"), (3, "columnnames"), (4, "keynames")),
    ),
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
