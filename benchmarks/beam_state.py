"""What the transforms hold, and what running results cost: `python -m benchmarks.beam_state`."""

import json
import multiprocessing
import resource
import tempfile
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any
from unittest.mock import patch

import apache_beam as beam
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from apache_beam.options.pipeline_options import PipelineOptions
from apache_beam.testing.test_stream import TestStream
from apache_beam.transforms.window import GlobalWindow
from apache_beam.utils.timestamp import MIN_TIMESTAMP

import beam_sketches as bs
from beam_sketches import transforms
from beam_sketches.lanes.plan import GLOBAL, Plan
from beam_sketches.lanes.routing import address_of
from beam_sketches.model.notices import Log
from beam_sketches.transforms.bounded.ordered import _Replay
from beam_sketches.transforms.common.elements import ElementOptions
from beam_sketches.transforms.common.encode import Encoder
from beam_sketches.transforms.common.metrics import BeamMeter
from beam_sketches.transforms.common.records import dump
from benchmarks import logs, workloads
from benchmarks.beam_speed import cpu_seconds

MEGABYTE = 2**20
TICKS = 200


def flat_state(seconds: int, rate: int = 10_000, lag: int = 2, memory: str = "64KB") -> dict[str, Any]:
    """The most that a stream's one lane holds. Every item is new, and the watermark trails by `lag`."""
    stream = TestStream()
    for second in range(seconds):
        numbers = np.arange(second * rate, (second + 1) * rate)
        stream.add_elements([beam.window.TimestampedValue(pa.table({"item": numbers}), second)])
        stream.advance_watermark_to(second + 1 - lag)
    options = PipelineOptions(["--runner=BundleBasedDirectRunner", "--streaming"])
    sizes: list[int] = []
    # This runner loses the metrics of all but a step's first bundle, so they are caught on their way.
    with patch.object(BeamMeter, "record_state", sizes.append), beam.Pipeline(options=options) as pipeline:
        events = pipeline | stream.advance_watermark_to_infinity()
        _ = events | transforms.EstimateDistinct.Globally(memory=memory, shards=1, every=10)
    return {"events": seconds * rate, "memory": memory, "most_state_bytes": max(sizes)}


def write_stream(path: Path, repeats: int, scale: float) -> int:
    """The zipf workload, `repeats` times over, spread over `TICKS` seconds. Returns its length."""
    table = workloads.zipf(scale).table
    with pq.ParquetWriter(path, table.schema.append(pa.field("time", pa.float64()))) as writer:
        for repeat in range(repeats):
            times = (repeat + np.arange(len(table)) / len(table)) * TICKS / repeats
            writer.write_table(table.append_column("time", pa.array(times)))
    return len(table) * repeats


def _distinct(path: Path, pipeline: Any, **options: Any) -> Any:
    return pipeline | transforms.ReadEvents(path) | transforms.EstimateDistinct.Globally(**options)


def running_results(path: Path, memory: str = "128KB") -> dict[str, Any]:
    """200 results against one. Producing one is saving, opening and asking the sketch, timed without Beam."""
    one = cpu_seconds(partial(_distinct, path, memory=memory), runs=3)
    many = cpu_seconds(partial(_distinct, path, memory=memory, every=1), runs=2)
    sketch, table, producing = bs.Summary(memory=memory, shards=8), pq.read_table(path), 0.0
    for tick in range(TICKS):
        sketch.update(table[len(table) * tick // TICKS : len(table) * (tick + 1) // TICKS])
        start = time.process_time()
        bs.from_bytes(sketch.to_bytes()).distinct()
        producing += time.process_time() - start
    return {
        "one_result_seconds": round(one, 2),
        "200_results_seconds": round(many, 2),
        "producing_seconds": round(producing, 2),
        "ratio_beyond_producing": round((many - producing) / one, 2),
    }


def measure(build: Callable[[Any], Any]) -> dict[str, Any]:
    sizes: list[int] = [0]
    with patch.object(BeamMeter, "record_state", sizes.append):
        seconds = cpu_seconds(build)
    return {
        "cpu_seconds": round(seconds, 1),
        "peak_megabytes": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss // 1024,
        "largest_lane_megabytes": round(max(sizes) / MEGABYTE, 1),
    }


def alone(build: Callable[[Any], Any]) -> dict[str, Any]:
    """A pipeline's cost in a process of its own, the runner's shuffle included. Linux only."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("forkserver")) as pool:
        return pool.submit(measure, build).result()


def _lane(rows: int, sketch: Any) -> int:
    """One bounded lane, fed its shuffled chunks one at a time as a distributed runner feeds them."""
    plan, random = Plan("lane", [sketch]), np.random.default_rng(0)

    def chunks() -> Iterator[bytes]:
        encoder = Encoder(plan, ElementOptions(), Log(plan.label))
        for table in logs.log(rows, at_once=100_000):
            scattered = table.set_column(0, "time", pa.array(random.random(len(table))))
            yield from (
                chunk.value[1] for chunk in encoder.take(scattered, MIN_TIMESTAMP.micros, (GlobalWindow(),))
            )

    step = _Replay(plan)
    step.start_bundle()
    at_once = list(step.process((dump(address_of(plan, b"", 0, GLOBAL)), chunks()), None, MIN_TIMESTAMP))
    (result,) = at_once or [waited.value for waited in step.finish_bundle()]
    assert result.value[0].events == rows
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss // 1024


def lane_megabytes(rows: int, sketch: Any) -> int:
    """The peak memory of a process that runs one lane, and has no runner's shuffle in it."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("forkserver")) as pool:
        return pool.submit(_lane, rows, sketch).result()


def _ten_each(keys: int) -> Iterator[tuple[int, str]]:
    for turn in range(10):
        for key in range(keys):
            yield key, f"item-{(key + turn) % 7}"


def _per_key(keys: int, pipeline: Any) -> Any:
    pairs = pipeline | beam.Create([keys]) | beam.FlatMap(_ten_each)
    return pairs | transforms.EstimateDistinct.PerKey(memory="1MB", shards=1)


def run(scale: float = 1) -> dict[str, Any]:
    """All the figures."""
    with tempfile.TemporaryDirectory() as directory:
        short, long = Path(directory, "short.parquet"), Path(directory, "long.parquet")
        lengths = {short: write_stream(short, 1, scale), long: write_stream(long, 10, scale)}
        keys = int(100_000 * scale)
        return {
            "streaming_state": [flat_state(20), flat_state(200)],
            "running_results": running_results(short),
            "idle_process": alone(partial(_per_key, 1)),
            "lane_megabytes": {
                family.__name__: {rows: lane_megabytes(rows, family()) for rows in (1, 2_000_000, 20_000_000)}
                for family in (bs.Summary, bs.HeavyHitters)
            },
            "bounded_memory": [
                {"events": n} | alone(partial(_distinct, path)) for path, n in lengths.items()
            ],
            "many_keys": {"keys": keys, "full_sketches_megabytes": keys} | alone(partial(_per_key, keys)),
        }


if __name__ == "__main__":
    print(json.dumps(run(), indent=2))
