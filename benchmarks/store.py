"""A store of a year by 1,000 groups, beside one of a tenth: `python -m benchmarks store`. Linux only."""

import json
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from benchmarks import logs
from benchmarks.main_job import measure, report

DAYS, GROUPS, EVENTS_EACH = 365, 1000, 10


def visits(days: int) -> Iterator[pa.Table]:
    """Each group has 500 users, who come at random."""
    random, sites = np.random.default_rng(8), np.arange(GROUPS * EVENTS_EACH) % GROUPS
    for day in range(days):
        users = pa.array(sites * 100 + random.integers(0, 500, len(sites))).cast(pa.string())
        times = pa.array(np.full(len(sites), 20_089 + day, np.int32), pa.date32())
        yield pa.table(
            {"time": times, "site": sites, "item": pc.binary_join_element_wise("user", users, "-")}
        )


def _steps(folder: Path, days: int) -> dict[str, Any]:
    log, store, requests = folder / "visits.parquet", folder / f"{days}-days.parquet", folder / "requests.txt"
    logs.write_parquet(log, visits(days))
    requests.write_text("".join(f"user-{number}\n" for number in range(0, 100_000, 1000)))
    query = [sys.executable, "-m", "beam_sketches", "query", store, "--json"]
    commands = {
        "write": report(log, "--group", "site", "--window", "day", "--json", "--save", store),
        "erase 100 users": [*query, "--forget", requests, "--save", store],
        "roll up": [*query, "--union", "time"],
        "one group": [*query, "--union", "time", "--only", "500"],
    }
    measured = {name: measure(command) for name, command in commands.items()}
    return {name: {"seconds": round(seconds, 1), "MB": peak} for name, (seconds, peak) in measured.items()}


def run(sizes: tuple[int, ...] = (DAYS // 10, DAYS)) -> dict[str, Any]:
    """The time and peak memory of each step, as a whole process."""
    with tempfile.TemporaryDirectory() as directory:
        _steps(Path(directory), 2)  # which compiles the loops
        return {f"{days} days": _steps(Path(directory), days) for days in sizes}


if __name__ == "__main__":
    print(json.dumps(run(), indent=2))
