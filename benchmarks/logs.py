"""The *log* workload as files: a click log with forgets, in order and in the ways that logs lose order."""

from collections.abc import Iterable, Iterator
from itertools import chain
from pathlib import Path

import duckdb
import fastavro
import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

USERS = 10_000_000
_START = 1_735_689_600 * 10**6  # 2025-01-01
_STEP = 10_000  # microseconds between rows
_ROWS_AT_ONCE = 1_000_000


def log(rows: int, at_once: int = _ROWS_AT_ONCE) -> Iterator[pa.Table]:
    """`time, op, item` in order. Items are `user-N` with N log-uniform, and 1% of rows are forgets."""
    random = np.random.default_rng(0)
    for first in range(0, rows, at_once):
        size = min(at_once, rows - first)
        numbers = pa.array((USERS ** random.random(size)).astype(np.int64))
        yield pa.table(
            {
                "time": pa.array(_START + np.arange(first, first + size) * _STEP, pa.timestamp("us")),
                "op": pa.array(["insert", "forget"]).take((random.random(size) < 0.01).astype(np.int8)),
                "item": pc.binary_join_element_wise("user", numbers.cast(pa.string()), "-"),
            }
        )


def shuffled(rows: int) -> Iterator[pa.Table]:
    """The log in random order."""
    whole, order = pa.concat_tables(log(rows)).combine_chunks(), np.random.default_rng(1).permutation(rows)
    return (whole.take(order[at : at + _ROWS_AT_ONCE]) for at in range(0, rows, _ROWS_AT_ONCE))


def in_shuffled_parts(rows: int) -> Iterator[pa.Table]:
    """A log too long to shuffle whole: each row is given the time of a random one."""
    random = np.random.default_rng(4)
    for table in log(rows):
        times = _START + random.integers(0, rows, len(table)) * _STEP
        yield table.set_column(0, "time", pa.array(times, pa.timestamp("us")))


def _with_sites(table: pa.Table, sites: np.ndarray) -> pa.Table:
    return table.append_column(
        "site", pc.binary_join_element_wise("site", pa.array(sites).cast("string"), "-")
    )


def with_hot_key(rows: int, at_once: int = _ROWS_AT_ONCE, keys: int = 1000) -> Iterator[pa.Table]:
    """The *hot key* workload: the log with a `site`, of which one has half of the rows."""
    random = np.random.default_rng(5)
    for table in log(rows, at_once):
        yield _with_sites(table, random.integers(1, keys, len(table)) * (random.random(len(table)) < 0.5))


def with_small_groups(groups: int, each: int = 5) -> Iterator[pa.Table]:
    """The log with a `site` for so many rows each, which lie at random places."""
    sites, done = np.random.default_rng(6).permutation(groups * each) // each, 0
    for table in log(groups * each):
        yield _with_sites(table, sites[done : (done := done + len(table))])


def with_late_rows(rows: int, late: int = 1000) -> Iterator[pa.Table]:
    """The log with a few rows moved to random later places."""
    random, places = np.random.default_rng(2), np.arange(rows, dtype=np.float64)
    moved = random.choice(rows, late, replace=False)
    places[moved] = random.uniform(moved, rows)
    whole, order = pa.concat_tables(log(rows)).combine_chunks(), np.argsort(places, kind="stable")
    return (whole.take(order[at : at + _ROWS_AT_ONCE]) for at in range(0, rows, _ROWS_AT_ONCE))


def write_parquet(path: Path, tables: Iterable[pa.Table]) -> Path:
    """With PyArrow's defaults, and a row group for each table."""
    tables = iter(tables)
    with pq.ParquetWriter(path, (first := next(tables)).schema) as writer:
        for table in chain([first], tables):
            writer.write_table(table)
    return path


def write_parts(folder: Path, tables: Iterable[pa.Table]) -> Path:
    """A Parquet file for each table."""
    folder.mkdir()
    for number, table in enumerate(tables):
        write_parquet(folder / f"part-{number:02}.parquet", [table])
    return folder


def write_servers(folder: Path, rows: int, servers: int = 50) -> Path:
    """The log dealt at random to files that are each in order."""
    folder.mkdir()
    random = np.random.default_rng(3)
    whole, owners = pa.concat_tables(log(rows)).combine_chunks(), random.integers(0, servers, rows)
    for server in range(servers):
        pq.write_table(whole.filter(owners == server), folder / f"server-{server:02}.parquet")
    return folder


def write_text(path: Path, parquet: Path) -> Path:
    """A Parquet file again as CSV or JSON Lines, by the path's ending. Times are ISO 8601."""
    options = "FORMAT json" if path.suffix == ".jsonl" else "FORMAT csv, HEADER"
    duckdb.execute("SET enable_progress_bar = false")
    duckdb.execute(f"COPY (FROM read_parquet(?)) TO '{path}' ({options})", [str(parquet)])
    return path


def write_avro(path: Path, tables: Iterable[pa.Table]) -> Path:
    """With timestamps as Avro's logical type."""
    kinds = {"time": {"type": "long", "logicalType": "timestamp-micros"}, "op": "string", "item": "string"}
    fields = [{"name": name, "type": kind} for name, kind in kinds.items()]
    records = (
        record
        for table in tables
        for record in table.set_column(0, "time", table["time"].cast(pa.int64())).to_pylist()
    )
    with path.open("wb") as file:
        fastavro.writer(file, {"type": "record", "name": "Click", "fields": fields}, records)
    return path


def write_groups(path: Path, groups: int) -> Path:
    """Three events for each of many groups, as CSV."""
    lines = (f"{n},insert,user-{n % 7},site-{n % groups}\n" for n in range(3 * groups))
    path.write_text("time,op,item,site\n" + "".join(lines))
    return path
