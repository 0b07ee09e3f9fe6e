"""The same changes of a table, as each feed writes them."""

import json
from datetime import datetime, timezone
from random import Random

START = 1_700_000_000


def debezium(at, old, new, table="users", lsn=None):
    source = {
        "connector": "postgresql",
        "db": "shop",
        "table": table,
        "ts_ms": (START + at) * 1000,
        "lsn": at if lsn is None else lsn,
    }
    op = "t" if not (old or new) else "d" if not new else "u" if old else "c"
    change = {"before": old, "after": new, "source": source, "op": op, "ts_ms": (START + at + 9) * 1000}
    if op == "u" and old["id"] != new["id"]:
        return debezium(at, old, None, table, lsn) + debezium(at, None, new, table, lsn)
    return [change, None] if op == "d" else [change]


def enveloped(*change):
    schema = {"type": "struct", "name": "shop.users.Envelope", "fields": [{"field": "op", "type": "string"}]}
    return [{"schema": payload and schema, "payload": payload} for payload in debezium(*change)]


def _changed(old, new):
    return {name: value for name, value in old.items() if new[name] != value}


def maxwell(at, old, new, table="users"):
    kind = "table-drop" if not (old or new) else "delete" if not new else "update" if old else "insert"
    message = {"database": "shop", "table": table, "type": kind, "ts": START + at, "data": new or old}
    return [message | ({"old": _changed(old, new)} if kind == "update" else {})]


def canal(at, old, new, table="users"):
    kind = "TRUNCATE" if not (old or new) else "DELETE" if not new else "UPDATE" if old else "INSERT"
    old, new = (row and {name: str(value) for name, value in row.items()} for row in (old, new))
    message = {
        "data": (new or old) and [new or old],
        "old": [_changed(old, new)] if kind == "UPDATE" else None,
    }
    return [message | {"es": (START + at) * 1000, "isDdl": kind == "TRUNCATE", "table": table, "type": kind}]


def _stamp(at):
    return datetime.fromtimestamp(START + at, timezone.utc).strftime("%Y-%m-%d %H:%M:%S.%f+00")


def wal2json(at, old, new, table="users"):
    action = "T" if not (old or new) else "D" if not new else "U" if old else "I"
    message = {"action": action, "timestamp": _stamp(at), "schema": "public", "table": table}
    for name, row in ("columns", new), ("identity", old):
        if row:
            message[name] = [
                {"name": column, "type": "text", "value": value} for column, value in row.items()
            ]
    return [{"action": "B"}, message, {"action": "C"}]


def wal2json_1(at, old, new, table="users"):
    kind = "truncate" if not (old or new) else "delete" if not new else "update" if old else "insert"
    change = {"kind": kind, "schema": "public", "table": table}
    change |= {"columnnames": [*new], "columnvalues": [*new.values()]} if new else {}
    change |= {"oldkeys": {"keynames": [*old], "keyvalues": [*old.values()]}} if old else {}
    return [{"timestamp": _stamp(at), "change": [change]}]


#: Each way to write a change, with the --format that reads it.
WRITERS = {
    debezium: "debezium",
    enveloped: "debezium",
    maxwell: "maxwell",
    canal: "canal",
    wal2json: "wal2json",
    wal2json_1: "wal2json",
}


def lines(writer, changes, **spacing):
    """`changes` are (second, old row, new row), and may name a table. A truncation has neither row."""
    return "".join(json.dumps(message, **spacing) + "\n" for change in changes for message in writer(*change))


def numbered(changes, first=1):
    """Debezium's messages, with a position for each change."""
    return [one for lsn, change in enumerate(changes, first) for one in debezium(*change, lsn=lsn) if one]


def orders(size, seed=0, customers=30, seconds=60):
    """Changes of a table of orders, as `lines` takes them, and the rows that are left."""
    random, rows, changes = Random(seed), [], []
    for step in range(size):
        kind = random.choice(["create"] * 3 + ["update", "update", "rekey", "delete"] * bool(rows))
        old = None if kind == "create" else rows.pop(random.randrange(len(rows)))
        fresh = {
            "customer": f"c{int(customers ** random.random())}",
            "site": random.choice(["", "x", "y"]),
            "amount": random.randrange(5),
        }
        if kind == "update":
            new = old | dict(random.sample(sorted(fresh.items()), 2))
        else:
            new = None if kind == "delete" else (old or fresh) | {"id": step}
        changes.append((step * seconds // size, old, new))
        rows += [new] if new else []
    return changes, rows
