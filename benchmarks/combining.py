"""Counting where the events are, beside the ordered way and the peers: `python -m benchmarks combining`.

It writes about 5 GB of temporary files. Linux only, for the peak memory.
"""

import json
import multiprocessing
import sys
import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import apache_beam as beam
from apache_beam.transforms.stats import ApproximateUnique
from apache_beam.transforms.window import SlidingWindows

from beam_sketches.transforms import EstimateDistinct, ReadEvents
from benchmarks import beam_speed, logs, main_job
from benchmarks.main_job import report
from benchmarks.shuffle import shuffled

PARTS, HOUR = 16, 3600
#: What `report --group site` prints, for each site in order.
EXACT_GROUPS = """
    WITH forgets AS (SELECT site, item, max(time) AS last FROM '{0}' WHERE op = 'forget' GROUP BY ALL),
    counts AS (
        SELECT site, item, count(*) AS events, count(*) FILTER (op = 'forget') AS forgets,
            count(*) FILTER (op = 'insert' AND (last IS NULL OR time > last)) AS n
        FROM '{0}' LEFT JOIN forgets USING (site, item) GROUP BY ALL
    )
    SELECT site, sum(events), sum(forgets), count(*) FILTER (n > 0), sum(n), sum(n * n),
        max_by(item, n), max(n),
        log2(greatest(sum(n), 1)) - sum(n * log2(greatest(n, 1))) / greatest(sum(n), 1)
    FROM counts GROUP BY site ORDER BY site
"""


def _distinct(pipeline: Any, files: Path, form: Any, windows: int = 0, **options: Any) -> None:
    group = "site" if form is EstimateDistinct.PerKey else None
    events = pipeline | ReadEvents(files, group=group, window=HOUR if windows else None)
    if windows:
        events |= beam.WindowInto(SlidingWindows(windows * HOUR, HOUR))
    _ = events | form(**options)


def shuffle_sizes(folder: Path, rows: int) -> dict[str, Any]:
    """Bytes through every GroupByKey, in order and combined, from 16 files in 16 bundles."""
    plain = logs.write_parts(folder / "plain", logs.log(rows, rows // PARTS))
    keyed = logs.write_parts(folder / "keyed", logs.with_hot_key(rows, rows // PARTS))
    figures = {}
    for name, windows in ("bytes an event", 0), ("bytes an event, 24 sliding windows", 24):
        build = partial(
            _distinct, files=plain, form=EstimateDistinct.Globally, windows=windows, memory="64KB"
        )
        figures[name] = [
            round(shuffled(partial(build, combine=way), PARTS).total() / rows, 2) for way in (False, True)
        ]
    for memory in "64KB", "1MB":
        build = partial(_distinct, files=keyed, form=EstimateDistinct.PerKey, memory=memory)
        figures[f"bytes to the busiest key, {memory}"] = [
            max(shuffled(partial(build, combine=way), PARTS).values()) for way in (False, True)
        ]
    return figures


def _items(count: int) -> Iterator[str]:
    for table in logs.log(count, at_once=100_000):
        yield from table["item"].to_pylist()


def combiner_shuffle(counts: tuple[int, ...]) -> dict[int, int]:
    """The bytes that one bundle of so many items sends through `CombineGlobally`, at 64 KB."""

    def build(pipeline: Any, count: int) -> None:
        items = pipeline | beam.Create([count], reshuffle=False) | beam.FlatMap(_items)
        _ = items | beam.CombineGlobally(EstimateDistinct.CombineFn(memory="64KB")).without_defaults()

    return {count: shuffled(partial(build, count=count)).total() for count in counts}


def combiner_speed(count: int, keys: int, runs: int) -> dict[str, Any]:
    """Single (key, item) pairs."""

    def pairs(pipeline: Any) -> Any:
        made = beam.FlatMap(lambda _: ((place % keys, item) for place, item in enumerate(_items(count))))
        return pipeline | beam.Impulse() | made.with_output_types(tuple[int, str])

    pipelines = {
        "CombineFn": lambda p: pairs(p) | beam.CombinePerKey(EstimateDistinct.CombineFn()),
        "ApproximateUnique": lambda p: pairs(p) | ApproximateUnique.PerKey(error=0.02),
    }
    return beam_speed.compare(count, pipelines, runs)


def _write(folder: Path, rows: int, groups: int) -> None:
    logs.write_parquet(folder / "ordered.parquet", logs.log(rows))
    logs.write_parquet(folder / "shuffled.parquet", logs.shuffled(rows))
    logs.write_parquet(folder / "tenfold.parquet", logs.in_shuffled_parts(10 * rows))
    logs.write_parquet(folder / "groups.parquet", logs.with_small_groups(groups))


def in_process(folder: Path, rows: int, groups: int, rounds: int) -> dict[str, Any]:
    """Whole `report` processes, as in `main_job`."""
    with multiprocessing.get_context("forkserver").Pool(1) as pool:
        pool.apply(_write, (folder, rows, groups))
    combined, ordered = report(folder / "shuffled.parquet", "--combine"), report(folder / "ordered.parquet")
    by_site = report(folder / "groups.parquet", "--group", "site")
    query = f"COPY ({EXACT_GROUPS.format(folder / 'groups.parquet')}) TO '/dev/stdout' (FORMAT csv)"
    exact = [sys.executable, "-c", "import duckdb, sys; duckdb.sql(sys.argv[1])", query]
    tenfold = folder / "tenfold.parquet"
    main_job.compare(combined, ordered, 1)  # which compiles the loops
    return {
        "shuffled, combined, beside the log in order": main_job.compare(combined, ordered, 2 * rounds - 1),
        "tenfold, combined, beside DuckDB": main_job.compare(
            report(tenfold, "--combine"), main_job.duckdb(tenfold), 1
        ),
        "small groups beside DuckDB": main_job.compare(by_site, exact, rounds),
        "small groups, combined, beside DuckDB": main_job.compare([*by_site, "--combine"], exact, rounds),
    }


def run(scale: float = 1, rounds: int = 3) -> dict[str, Any]:
    """All the figures. Shuffles list the ordered way first, and times ours first."""
    singles = int(1_000_000 * scale)
    with tempfile.TemporaryDirectory() as directory:
        return {
            **in_process(Path(directory), int(20_000_000 * scale), singles, rounds),
            **shuffle_sizes(Path(directory), int(16_000_000 * scale)),
            "a CombineFn's shuffle": combiner_shuffle((singles // 10, singles, 4 * singles)),
            "CombineFn, one key": combiner_speed(singles, 1, rounds),
            "CombineFn, small keys": combiner_speed(singles, singles // 10, rounds),
        }


if __name__ == "__main__":
    print(json.dumps(run(), indent=2))
