"""Events a second on one core, beside DataSketches, a dict and DuckDB."""

import os
import subprocess
import sys
import tempfile
import time
import tracemalloc
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any

import datasketches
import duckdb
import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

import beam_sketches as bs
from beam_sketches.ingest.iterables import batches
from benchmarks import workloads
from benchmarks.timing import best_times

PEER = "DataSketches frequent_strings_sketch"
SKETCHES = {
    "Summary": bs.Summary,
    "Summary, 128 KB": partial(bs.Summary, memory="128KB"),
    "Summary, 8 shards": partial(bs.Summary, shards=8),
    "HeavyHitters": bs.HeavyHitters,
    "HeavyHitters, 256 KB": partial(bs.HeavyHitters, memory="256KB"),
    "HeavyHitters(history=True)": partial(bs.HeavyHitters, history=True),
    "LevelSets": bs.LevelSets,
    "LevelSets(history=True)": partial(bs.LevelSets, history=True),
    "LpSampler(1)": partial(bs.LpSampler, 1),
    "LpSampler(2)": partial(bs.LpSampler, 2),
    "Reservoir": bs.Reservoir,
}
INSERT_ONLY = {"CountSketch": bs.CountSketch, "StableSketch(1)": partial(bs.StableSketch, 1)}


def _feed(sketch: Any, items: list[str]) -> None:
    update = sketch.update
    for item in items:
        update(item)


def _update(make: Any, events: Any) -> None:
    sketch = make().update(events)
    if sketch._linear:
        sketch._settled()  # it would otherwise leave work for the first question


def against_peers() -> dict[str, Any]:
    """The zipf workload's insertions as an Arrow string column; the peers that need it get a Python list."""
    column = workloads.zipf(operations=0).table["item"]
    items, with_forgets, table = column.to_pylist(), workloads.zipf().table, pa.table({"item": column})
    database = duckdb.connect(config={"threads": 1})
    database.register("events", table)
    jobs: dict[str, Any] = {
        PEER: lambda: _feed(datasketches.frequent_strings_sketch(12), items),
        "DataSketches hll_sketch": lambda: _feed(datasketches.hll_sketch(14), items),
        "dict (collections.Counter)": lambda: Counter(items),
        "DuckDB, exact": lambda: database.sql(
            "select count(*), sum(n * n) from (select count(*) n from events group by item)"
        ).fetchall(),
        "hashing alone": lambda: [len(batch.hashes(0)) for batch in batches(column)],
        "Summary, list of strings": partial(_update, bs.Summary, items),
    }
    jobs |= {name: partial(_update, make, column) for name, make in (SKETCHES | INSERT_ONLY).items()}
    forgetting = {
        f"{name}, with forgets": partial(_update, SKETCHES[name], with_forgets)
        for name in ("Summary", "HeavyHitters")
    }
    rates = {
        name: len(with_forgets if name in forgetting else column) / seconds
        for name, seconds in best_times(jobs | forgetting).items()
    }
    return {name: {"events a second": rate, "ratio": rate / rates[PEER]} for name, rate in rates.items()}


def against_duckdb(size: int = 4_000_000) -> dict[str, Any]:
    """Nanoseconds an event, and speed over that of `approx_top_k`, which cannot forget."""
    random, database = np.random.default_rng(0), duckdb.connect(config={"threads": 1})
    streams = {
        "zipf": workloads.zipf(size / 2_000_000, operations=0).items,
        "all different": random.permutation(size),
        "uniform": random.integers(0, 200_000, size),
    }
    figures = {}
    for stream, numbers in streams.items():
        column = pc.binary_join_element_wise("user-", pa.array(numbers).cast(pa.string()), "")
        database.register("events", pa.table({"item": column}))
        calls = "approx_top_k(item, 10)", "approx_count_distinct(item)"
        jobs = {
            call: partial(lambda sql: database.sql(sql).fetchall(), f"select {call} from events")
            for call in calls
        }
        for name in "Summary", "HeavyHitters":
            jobs[name] = partial(_update, SKETCHES[name], column)
            jobs[f"{name}, integers"] = partial(_update, SKETCHES[name], numbers)
        times = best_times(jobs)
        figures[stream] = {
            name: [round(1e9 * took / len(numbers)), round(times[calls[0]] / took, 2)]
            for name, took in times.items()
        }
    return figures


def one_at_a_time(size: int = 500_000) -> dict[str, float]:
    """The time of a call with one item, over that of DataSketches' call."""
    items = workloads.zipf(operations=0).table["item"][:size].to_pylist()
    events = [bs.insert(item, time=at) for at, item in enumerate(items)]

    def calls(name: str, things: list[Any]) -> int:
        sketch = SKETCHES[name]()
        for thing in things:
            sketch.update([thing])
        return sketch.events

    jobs = {name: partial(calls, name, items) for name in ("Summary", "HeavyHitters")}
    jobs["Summary, events with times"] = partial(calls, "Summary", events)
    times = best_times(jobs | {PEER: lambda: _feed(datasketches.frequent_strings_sketch(12), items)}, 3)
    return {name: round(times[name] / times[PEER], 1) for name in jobs}


def two_threads() -> float:
    """How much faster two sketches run side by side than in turn: 2 if the GIL is never held."""
    column = workloads.zipf(operations=0).table["item"]
    job = partial(_update, SKETCHES["Summary, 128 KB"])
    with ThreadPoolExecutor(2) as pool:
        times = best_times(
            {"turns": lambda: [*map(job, [column] * 2)], "threads": lambda: [*pool.map(job, [column] * 2)]}
        )
    return times["turns"] / times["threads"]


def flatness() -> dict[str, list[int]]:
    """Nanoseconds an event at 2 M and at 20 M events, fed in batches of 65,536."""
    figures: dict[str, list[int]] = {"Summary": [], "HeavyHitters": []}
    for scale in 1, 10:
        table = workloads.zipf(scale).table
        jobs = {name: partial(_in_batches, SKETCHES[name], table.to_batches(65_536)) for name in figures}
        for name, seconds in best_times(jobs, 3).items():
            figures[name].append(round(1e9 * seconds / len(table)))
    return figures


def working_memory() -> dict[str, list[float]]:
    """Traced allocations over `memory`: those held at the end, the peak, and the peak with saving."""
    figures, forgetting, inserting = {}, workloads.zipf().table, workloads.zipf(operations=0).table
    for name, make in (SKETCHES | INSERT_ONLY).items():
        feed = partial(
            _in_batches, make, (inserting if name in INSERT_ONLY else forgetting).to_batches(65_536)
        )
        memory = bs.from_bytes(feed().to_bytes()).memory  # which compiles all that is needed
        figures[name] = [round(size / memory, 1) for size in _traced(feed)]
    return figures


def _in_batches(make: Any, parts: list[Any]) -> bs.Sketch:
    sketch = make()
    for part in parts:
        sketch.update(part)
    return sketch


def _traced(feed: Any) -> tuple[int, int, int]:
    tracemalloc.start()
    sketch = feed()
    held, peak = tracemalloc.get_traced_memory()
    sketch.to_bytes()
    saving = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return held, peak, saving


def start_up() -> dict[str, float]:
    """Seconds for `report` with nothing compiled, on a file that overflows, and then on a small one."""
    figures = {}
    with tempfile.TemporaryDirectory() as folder:
        for name, rows in ("first run", 50_000), ("later run", 100):
            path = os.path.join(folder, "events.csv")
            np.savetxt(path, np.arange(rows), "%d", header="item", comments="")
            command = [sys.executable, "-m", "beam_sketches", "report", path, "--memory", "64KB"]
            start = time.perf_counter()
            subprocess.run(
                command, check=True, capture_output=True, env=os.environ | {"NUMBA_CACHE_DIR": folder}
            )
            figures[name] = time.perf_counter() - start
    beam = partial(
        subprocess.run, [sys.executable, "-c", "import apache_beam"], check=True, capture_output=True
    )
    return figures | best_times({"importing Beam": beam}, 2)


def run() -> dict[str, Any]:
    return {
        "peers": against_peers(),
        "duckdb": against_duckdb(),
        "one at a time": one_at_a_time(),
        "two threads": two_threads(),
        "flatness": flatness(),
        "working memory": working_memory(),
        "start-up": start_up(),
    }
