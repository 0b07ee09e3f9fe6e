"""Stores of many sketches beside DuckDB with an exact table: `python -m benchmarks store`. Linux only.

Each step is a whole process, and is measured in CPU time. DuckDB keeps a row for each day, group and user.
"""

import json
import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any, NamedTuple

import duckdb

from benchmarks.main_job import Command, report

# A child's peak memory starts at its parent's, so each command is the child of a process that is small.
_MEASURE = """
import resource, subprocess, sys
subprocess.run(sys.argv[1:], check=True, stdout=subprocess.DEVNULL)
used = resource.getrusage(resource.RUSAGE_CHILDREN)
print(used.ru_utime + used.ru_stime, used.ru_maxrss // 1024)
"""
_PIPELINE = """
import sys, apache_beam as beam
from beam_sketches.transforms import EraseFromSketches, ReadSketches, WriteSketches
store, requests, out = sys.argv[1:]
with beam.Pipeline("FnApiRunner", argv=[]) as pipeline:
    pipeline | ReadSketches(store) | EraseFromSketches(open(requests).read().split()) | WriteSketches(out)
"""
REQUESTS = 1000
REMEMBERED = 1_000_000
_DAY_MICROS = 86_400_000_000


def _log_uniform(most: int, salt: int) -> str:
    """SQL for a number from 1 to before `most`, which row i draws with the chance 1 / number."""
    return f"floor(pow({most}, hash(i * 8 + {salt}) % 1000000007 / 1000000007))::bigint"


class Workload(NamedTuple):
    """Events that are spread evenly over some days, in order."""

    events: int
    days: int
    users: int
    #: The SQL of each of the group's columns.
    groups: dict[str, str]
    memory: str

    def scaled(self, share: float) -> "Workload":
        """The same events for each day, over fewer days."""
        days = max(round(self.days * share), 1)
        return self._replace(events=self.events * days // self.days, days=days)

    def sql(self) -> str:
        step = self.days * _DAY_MICROS // self.events
        groups = ", ".join(f"{sql} AS {name}" for name, sql in self.groups.items())
        return f"""
            SELECT timestamp '2025-01-01' + to_microseconds(i * {step}) AS time, {groups},
                'user-' || {_log_uniform(self.users, 0)} AS item
            FROM range({self.events}) AS numbers(i)
        """


YEAR = Workload(
    events=20_000_000,
    days=365,
    users=2_000_000,
    groups={"site": _log_uniform(500, 1), "device": "(hash(i * 8 + 2) % 4)::int"},
    memory="1MB",
)
BUSY_MONTH = Workload(
    events=100_000_000,
    days=30,
    users=50_000_000,
    groups={"site": "(hash(i * 8 + 1) % 20)::int"},
    memory="64KB",
)


def _measure(command: Command) -> tuple[float, int]:
    """A command's seconds of CPU, and its peak megabytes."""
    done = subprocess.run([sys.executable, "-S", "-c", _MEASURE, *command], capture_output=True, text=True)
    if done.returncode:
        raise RuntimeError(done.stderr)
    seconds, megabytes = done.stdout.split()
    return float(seconds), int(megabytes)


def _compare(ours: Command, sql: str) -> dict[str, Any]:
    seconds, megabytes = _measure(ours)
    peer_seconds, peer_megabytes = _measure(
        [sys.executable, "-c", "import duckdb, sys; duckdb.sql(sys.argv[1])", sql]
    )
    return {
        "seconds": [round(seconds, 1), round(peer_seconds, 1)],
        "megabytes": [megabytes, peer_megabytes],
        "ratio": round(seconds / peer_seconds, 2),
    }


def _figures_sql(counts: str, keys: str, out: Path) -> str:
    """Writes what our output has: the distinct count, total, entropy, F2 and top ten of each key's counts."""
    return f"""COPY (
        SELECT {keys}, count(*) AS items, sum(n) AS total,
            log2(sum(n)) - sum(n * log2(n)) / sum(n) AS entropy,
            sum(n * n) AS f2, max_by(item, n, 10) AS top
        FROM ({counts}) GROUP BY ALL
    ) TO '{out}'"""


def _command(*words: object) -> Command:
    return [sys.executable, "-m", "beam_sketches", *words]


def _rolling_sql(exact: Path, out: Path) -> str:
    """Only the distinct count, in a way that is fast for that alone: a visit counts until the next one."""
    return f"""COPY (
        WITH visits AS (SELECT DISTINCT day, item FROM '{exact}'),
        spans AS (
            SELECT day, least(lead(day) OVER (PARTITION BY item ORDER BY day), day + 28) AS stop FROM visits
        ),
        changes AS (
            SELECT day, count(*) AS change FROM spans GROUP BY day
            UNION ALL SELECT stop, -count(*) FROM spans GROUP BY stop
        )
        SELECT day, sum(sum(change)) OVER (ORDER BY day) AS items FROM changes GROUP BY day
    ) TO '{out}'"""


def _night(folder: Path, workload: Workload, store: Path, flags: list[Any]) -> dict[str, Any]:
    """Seconds to append a day that has an hour of the day before: to no store, and to this one.

    The store has that day. It then remembers a million requests that came after both days began.
    """
    night = folder / "night.parquet"
    shift = f"to_hours({24 * workload.days - 1})"
    one_day = workload.scaled(0).sql()
    duckdb.sql(f"COPY (SELECT * REPLACE (time + {shift} AS time) FROM ({one_day})) TO '{night}'")
    requests = folder / "million.txt"
    requests.write_text("".join(f"user-{number * 7 + 3}\n" for number in range(REMEMBERED)))

    def seconds_to_append(source: Path | None) -> float:
        times = []
        for _ in range(3):
            target = folder / "nightly.parquet"
            if source:
                shutil.copytree(source, target, copy_function=os.link)
            append = report(night, *flags, "--save", target, "--mode=append")
            times.append(_measure(append)[0])
            shutil.rmtree(target)
        return round(min(times), 2)

    figures = {"to no store": seconds_to_append(None), "to this store": seconds_to_append(store)}
    # Erasing so many from full sketches takes long, so only the day that the append reads is kept for it.
    for file in sorted(store.glob("2*"))[:-1]:
        file.unlink()
    figures["to its last day"] = seconds_to_append(store)
    figures["erasing a million from that"] = round(
        _measure(_command("erase", store, "--forget", requests, "--remember"))[0], 1
    )
    figures["with those remembered"] = seconds_to_append(store)
    return figures


def _store_steps(
    folder: Path, workload: Workload, with_pipeline: bool, with_night: bool = False
) -> dict[str, Any]:
    """DuckDB answers only where it adds up. Where it builds or erases, it writes its table and no more."""
    events = folder / "events.parquet"
    store = folder / "store.parquet"
    exact = folder / "exact.parquet"
    requests = folder / "requests.txt"
    out = folder / "out.parquet"
    duckdb.sql(f"COPY ({workload.sql()}) TO '{events}'")
    requests.write_text("".join(f"user-{number * 1999 + 5}\n" for number in range(REQUESTS)))
    groups = ",".join(workload.groups)
    query = _command("query", store, "--output", out)
    flags = ["--group", groups, "--window", "day", "--memory", workload.memory, "--output", out]

    counted = f"SELECT time::date AS day, {groups}, item, count(*) AS n FROM '{events}' GROUP BY ALL"
    figures = {}
    figures["build and save"] = _compare(
        report(events, *flags, "--save", store),
        f"COPY ({counted}) TO '{exact}'",
    )
    figures["add up over time"] = _compare(
        [*query, "--union", "time"],
        _figures_sql(f"SELECT {groups}, item, sum(n) AS n FROM '{exact}' GROUP BY ALL", groups, out),
    )
    by_month = (
        f"SELECT date_trunc('month', day) AS month, site, item, sum(n) AS n FROM '{exact}' GROUP BY ALL"
    )
    figures["monthly users by site"] = _compare(
        [*query, "--group", "site", "--window", "month"], _figures_sql(by_month, "month, site", out)
    )
    figures["rolling 28-day users"] = _compare(
        [*query, "--group", "", "--every", "day", "--retain", "28d"], _rolling_sql(exact, out)
    )
    if with_pipeline:
        seconds, megabytes = _measure(
            [sys.executable, "-c", _PIPELINE, store, requests, folder / "copy.parquet"]
        )
        figures["read, erase and write in a pipeline"] = {
            "seconds": round(seconds, 1),
            "megabytes": megabytes,
        }
    listed = f"SELECT item FROM read_csv('{requests}', columns={{'item': 'VARCHAR'}}, header=false)"
    without_listed = f"COPY (FROM '{exact}' WHERE item NOT IN ({listed})) TO '{folder / 'erased.parquet'}'"
    twin = shutil.copytree(store, folder / "twin.parquet")
    figures["erase"] = _compare(_command("erase", twin, "--forget", requests), without_listed)
    figures["erase and answer"] = _compare([*query, "--forget", requests, "--save", store], without_listed)
    shutil.rmtree(twin)
    figures["megabytes on disk"] = [
        sum(file.stat().st_size for file in store.iterdir()) >> 20,
        exact.stat().st_size >> 20,
    ]
    if with_night:
        figures["a night's append"] = _night(folder, workload, store, flags)
    shutil.rmtree(store)
    return figures


def _small_groups(folder: Path, groups: int) -> dict[str, Any]:
    """Groups of five events that lie far apart, with and without a value column."""
    events = folder / "groups.parquet"
    out = folder / "out.parquet"
    duckdb.sql(f"""COPY (
        SELECT 'site-' || i * 7919 % {groups} AS site, 'user-' || {_log_uniform(100_000, 0)} AS item,
            1 + hash(i) % 1000 AS amount
        FROM range({5 * groups}) AS numbers(i)
    ) TO '{events}'""")
    ours = report(events, "--group", "site", "--output", out)
    return {
        name: _compare(
            [*ours, *flags],
            _figures_sql(f"SELECT site, item, {count} AS n FROM '{events}' GROUP BY ALL", "site", out),
        )
        for name, flags, count in [
            ("counted", [], "count(*)"),
            ("with values", ["--value", "amount"], "sum(amount)"),
        ]
    }


def run(share: float = 1) -> dict[str, Any]:
    """All the figures, ours first in each pair. With a `share` below 1, the workloads are so much shorter."""
    with tempfile.TemporaryDirectory() as directory:
        folder = Path(directory)
        # These compile the loops.
        _store_steps(folder, YEAR.scaled(0.01), with_pipeline=False)
        _store_steps(folder, BUSY_MONTH._replace(events=1_000_000, days=2), with_pipeline=False)
        _small_groups(folder, 300_000)
        return {
            "year": _store_steps(folder, YEAR.scaled(share), with_pipeline=True, with_night=True),
            "busy month": _store_steps(
                folder, BUSY_MONTH.scaled(share), with_pipeline=False, with_night=True
            ),
            "a million groups": _small_groups(folder, round(1_000_000 * share)),
        }


if __name__ == "__main__":
    print(json.dumps(run(), indent=2))
