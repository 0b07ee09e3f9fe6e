"""Events a second in Beam on FnApiRunner, beside Beam's own transforms: `python -m benchmarks.beam_speed`.

Times are of whole pipelines, from building to finishing, and the best of a few runs.
"""

import json
import tempfile
import time
from collections.abc import Callable, Iterator
from functools import partial
from operator import itemgetter
from pathlib import Path
from typing import Any

import apache_beam as beam
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from apache_beam.options.pipeline_options import PipelineOptions
from apache_beam.transforms.stats import ApproximateUnique
from apache_beam.transforms.timeutil import TimeDomain
from apache_beam.transforms.userstate import BagStateSpec, TimerSpec, on_timer
from apache_beam.transforms.window import GlobalWindow

import beam_sketches as bs
from beam_sketches import transforms
from benchmarks import logs, workloads

Build = Callable[[Any], Any]


def seconds(build: Build) -> tuple[float, float]:
    """The pipeline's wall time and CPU time."""
    start = time.perf_counter(), time.process_time()
    with beam.Pipeline(options=PipelineOptions(["--runner=FnApiRunner"])) as pipeline:
        build(pipeline)
    return time.perf_counter() - start[0], time.process_time() - start[1]


def cpu_seconds(build: Build, runs: int = 1) -> float:
    """The least CPU time that the pipeline took."""
    return min(seconds(build)[1] for _ in range(runs))


class ExactPerItem(beam.DoFn):
    """What one would write without a sketch: each item's events wait in its own state for a timer."""

    EVENTS = BagStateSpec(
        "events", beam.coders.TupleCoder([beam.coders.VarIntCoder(), beam.coders.BooleanCoder()])
    )
    END = TimerSpec("end", TimeDomain.WATERMARK)
    _events, _end = beam.DoFn.StateParam(EVENTS), beam.DoFn.TimerParam(END)

    def process(self, element: tuple[str, tuple[int, bool]], events: Any = _events, end: Any = _end) -> None:
        events.add(element[1])
        end.set(GlobalWindow().max_timestamp())

    @on_timer(END)
    def count(self, events: Any = _events) -> Iterator[int]:
        count = 0
        for _, forget in sorted(events.read()):
            count = 0 if forget else count + 1
        if count:
            yield count


def _event(line: str) -> bs.Event:
    seq, op, item = line.split()
    return (bs.forget if op == "forget" else bs.insert)(item, seq=int(seq))


def _pair(line: str) -> tuple[str, tuple[int, bool]]:
    seq, op, item = line.split()
    return item, (int(seq), op == "forget")


def compare(events: int, pipelines: dict[str, Build], runs: int) -> dict[str, Any]:
    """Each pipeline's rate, and the first one's rate over each other's. Runs take turns, against drift."""
    rounds = [{name: seconds(build) for name, build in pipelines.items()} for _ in range(runs)]
    wall, cpu = ({name: min(times[name][kind] for times in rounds) for name in pipelines} for kind in (0, 1))
    ours, *peers = pipelines
    return {
        "events": events,
        "seconds": {name: round(wall[name], 2) for name in pipelines},
        "ratio_to": {peer: round(wall[peer] / wall[ours], 2) for peer in peers},
        "cpu_ratio_to": {peer: round(cpu[peer] / cpu[ours], 2) for peer in peers},
    }


def from_parquet(directory: Path, rows: int, runs: int) -> dict[str, Any]:
    """The log in one Parquet file. The peer reads its item column alone and ignores forgets.

    The floor only decodes the file, and groups as many bytes as the ordered way does.
    """
    path = str(logs.write_parquet(directory / "events.parquet", logs.log(rows)))

    def count_rows(pipeline: Any) -> Any:
        rows = pipeline | beam.io.ReadFromParquet(path, columns=["item"])
        return rows | beam.Map(lambda row: row["item"]) | beam.combiners.Count.PerElement()

    def shares(_: Any) -> Iterator[tuple[int, bytes]]:
        for batch in pq.ParquetFile(path).iter_batches(131_072, use_threads=False):
            yield from ((lane, b"x" * (13 * len(batch) // 8)) for lane in range(8))

    def floor(pipeline: Any) -> Any:
        groups = pipeline | beam.Impulse() | beam.FlatMap(shares) | beam.GroupByKey()
        return groups | beam.MapTuple(lambda _, chunks: sum(map(len, chunks)))

    def distinct(pipeline: Any, combine: bool) -> Any:
        return pipeline | transforms.ReadEvents(path) | transforms.EstimateDistinct.Globally(combine=combine)

    pipelines = {
        "EstimateDistinct, combined": partial(distinct, combine=True),
        "EstimateDistinct": partial(distinct, combine=False),
        "the floor": floor,
        "Count.PerElement": count_rows,
    }
    return compare(rows, pipelines, runs)


def one_at_a_time(directory: Path, scale: float, runs: int) -> dict[str, Any]:
    """Lines of text: bare items beside `ApproximateUnique`, and events with forgets beside exact state."""
    table = workloads.zipf(scale).table
    table = table.append_column("seq", pa.array(np.arange(1, len(table) + 1)))
    items, events = directory / "items.txt", directory / "events.txt"
    items.write_text("\n".join(table["item"].to_pylist()))
    # State for each item gets slower as items grow in number, so a short stream is kind to it.
    head = table[: len(table) // 10]
    events.write_text("\n".join("{seq} {op} {item}".format(**row) for row in head.to_pylist()))

    def reading(path: Path, rest: Callable[[Any], Any]) -> Build:
        return lambda pipeline: rest(pipeline | beam.io.ReadFromText(str(path)))

    distinct = transforms.EstimateDistinct.Globally
    bare = {
        "EstimateDistinct": reading(items, lambda lines: lines | distinct()),
        "ApproximateUnique": reading(items, lambda lines: lines | ApproximateUnique.Globally(error=0.02)),
    }
    exact = beam.ParDo(ExactPerItem())
    forgetting = {
        "EstimateDistinct": reading(events, lambda lines: lines | beam.Map(_event) | distinct()),
        "exact state per item": reading(
            events, lambda lines: lines | beam.Map(_pair) | exact | beam.combiners.Count.Globally()
        ),
    }
    return {"items": compare(len(table), bare, runs), "events": compare(len(head), forgetting, runs)}


def _dicts(count: int) -> Iterator[dict[str, Any]]:
    for table in logs.log(count, at_once=100_000):
        yield from ({"user_id": item, "page": "/", "status": 200} for item in table["item"].to_pylist())


def own_rows(count: int, runs: int) -> dict[str, Any]:
    """Dicts through `item=`, beside a `Map` to the field and `ApproximateUnique`."""

    def rows(pipeline: Any) -> Any:
        return pipeline | beam.Create([count]) | beam.FlatMap(_dicts)

    pipelines = {
        "EstimateDistinct": lambda p: rows(p) | transforms.EstimateDistinct.Globally(item="user_id"),
        "ApproximateUnique": lambda p: (
            rows(p) | beam.Map(itemgetter("user_id")) | ApproximateUnique.Globally(error=0.02)
        ),
    }
    return compare(count, pipelines, runs)


def _ten_each(keys: int) -> Iterator[tuple[int, bs.Event]]:
    return (
        (key, bs.insert(f"item-{key // 3 + turn}", time=turn)) for turn in range(10) for key in range(keys)
    )


def many_keys(keys: int, runs: int) -> dict[str, Any]:
    """Keys of ten events: `PerKey`'s defaults beside other shards, and with a tenth as many erasures."""

    def per_key(pipeline: Any, erase: bool = False, **options: Any) -> Any:
        if erase:
            options["erasures"] = pipeline | "Requests" >> beam.Create(
                [f"item-{n}" for n in range(0, keys, 10)]
            )
        return (
            pipeline
            | beam.Create([keys])
            | beam.FlatMap(_ten_each)
            | transforms.EstimateDistinct.PerKey(**options)
        )

    pipelines = {
        "defaults": per_key,
        "shards=1": partial(per_key, shards=1),
        "shards=8": partial(per_key, shards=8),
        "erasures": partial(per_key, erase=True),
    }
    return compare(10 * keys, pipelines, runs)


def run(scale: float = 1, runs: int = 2) -> dict[str, Any]:
    """All the figures. The first, small run compiles the loops."""
    with tempfile.TemporaryDirectory() as directory:
        from_parquet(Path(directory), 2_000_000, 1)
        return {
            "parquet": from_parquet(Path(directory), int(20_000_000 * scale), runs),
            "own_rows": own_rows(int(1_000_000 * scale), runs),
            "many_keys": many_keys(int(10_000 * scale), runs),
            "one_at_a_time": one_at_a_time(Path(directory), scale / 4, runs),
        }


if __name__ == "__main__":
    print(json.dumps(run(), indent=2))
