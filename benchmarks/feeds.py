"""A table's change feed beside DuckDB's GROUP BY on the same file, in CPU time: `python -m benchmarks feeds`.

The messages have all the fields that Debezium's connector for PostgreSQL writes, with no schemas.
"""

import json
import resource
import statistics
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from random import Random
from typing import Any

from benchmarks.main_job import Command, report

MESSAGES = 2_000_000
_CUSTOMERS = 1_000_000
_START_MS = 1_735_689_600_000
#: It neither drops replays nor looks at the order, which this feed does not need.
_EXACT = """
    WITH changes AS (SELECT before, after FROM read_json('{0}', columns = {{before: '{1}', after: '{1}'}})),
    rows AS (
        SELECT unnest([(after.customer, after.amount), (before.customer, -before.amount)]
            ::STRUCT(customer VARCHAR, amount BIGINT)[], recursive := true) FROM changes
    ),
    sums AS (SELECT customer, sum(amount) AS n FROM rows WHERE customer IS NOT NULL GROUP BY 1 HAVING n > 0)
    SELECT count(*), sum(n), sum(n * n), max_by(customer, n, 10) FROM sums
"""
_ROW_TYPE = "STRUCT(customer VARCHAR, amount BIGINT)"


def _changes(count: int) -> Iterator[tuple[str, Any, Any]]:
    """The op, the old row and the new row: 60% creates, 30% updates and 10% deletes."""
    random = Random(0)
    rows: list[dict[str, Any]] = []
    for number in range(count):
        (op,) = random.choices("cud", weights=(6, 3, 1)) if rows else "c"
        amount = random.randrange(1, 100)
        if op == "c":
            customer = f"c{int(_CUSTOMERS ** random.random())}"
            rows.append({"id": number, "customer": customer, "amount": amount, "status": "open"})
            yield op, None, rows[-1]
            continue
        place = random.randrange(len(rows))
        old = rows[place]
        if op == "u":
            rows[place] = old | {"amount": amount, "status": "paid"}
            yield op, old, rows[place]
        else:
            rows[place] = rows[-1]
            rows.pop()
            yield op, old, None


def write_feed(path: Path, count: int) -> Path:
    """A feed of so many messages, one a line."""
    with path.open("w") as file:
        for number, (op, old, new) in enumerate(_changes(count)):
            millis = _START_MS + number
            times = {"ts_ms": millis, "ts_us": millis * 10**3, "ts_ns": millis * 10**6}
            lsn = 24_000_000 + 150 * number
            source = {"version": "3.7.1.Final", "connector": "postgresql", "name": "shop", **times}
            source |= {"snapshot": "false", "db": "shop", "sequence": f'["{lsn - 150}","{lsn}"]'}
            source |= {"schema": "public", "table": "orders", "txId": 700 + number, "lsn": lsn, "xmin": None}
            message = {"before": old, "after": new, "source": source, "transaction": None, "op": op, **times}
            file.write(json.dumps(message, separators=(",", ":")) + "\n")
    return path


def cpu_seconds(command: Command) -> float:
    """The user and system time of a whole process."""
    before = resource.getrusage(resource.RUSAGE_CHILDREN)
    subprocess.run(command, check=True, capture_output=True)
    after = resource.getrusage(resource.RUSAGE_CHILDREN)
    return after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime


def run(messages: int = MESSAGES, rounds: int = 3) -> dict[str, Any]:
    """The median CPU seconds of ours and of DuckDB, which take turns, and the median of their ratios."""
    with tempfile.TemporaryDirectory() as directory:
        feed = write_feed(Path(directory, "feed.jsonl"), messages)
        script = "import duckdb, sys; print(duckdb.sql(sys.argv[1]).fetchall())"
        peer = [sys.executable, "-c", script, _EXACT.format(feed, _ROW_TYPE)]
        ways = {
            "retract": ["--deletes", "retract", "--item", "customer", "--value", "amount"],
            "forget": ["--item", "id"],
        }
        figures = {}
        for name, flags in ways.items():
            ours = report(feed, "--format", "debezium", *flags)
            runs = [(cpu_seconds(ours), cpu_seconds(peer)) for _ in range(rounds)]
            figures[name] = {
                "seconds": [round(statistics.median(side), 2) for side in zip(*runs, strict=True)],
                "ratio": round(statistics.median(mine / theirs for mine, theirs in runs), 1),
            }
        return figures
