"""Fills the cache of compiled loops of the installed package, so that workers start without compiling."""

import importlib.util
import os
import tempfile
from copy import deepcopy
from pathlib import Path


def round_modification_times() -> None:
    """Numba checks a source file's time, and an image's layers keep it to the second only."""
    spec = importlib.util.find_spec("beam_sketches")
    if spec is None or spec.origin is None:
        raise SystemExit("beam-sketches is not installed")
    for path in Path(spec.origin).parent.rglob("*.py"):
        seconds = int(path.stat().st_mtime)
        os.utime(path, (seconds, seconds))


def use_every_sketch() -> None:
    """Overflow each sketch in a pipeline and ask it a question."""
    import apache_beam as beam
    import numpy as np
    import pyarrow as pa
    from apache_beam.runners.portability.fn_api_runner import FnApiRunner

    import beam_sketches as bs
    from beam_sketches.transforms import BuildSketch

    size = {"memory": "128KB", "shards": 2}
    places = np.arange(200_000)
    inserted = pa.table({"item": places % 150_000, "time": places})
    forgotten = [inserted, bs.forget(1, time=len(places))]
    contracted = [*forgotten, bs.contract(2, bs.scale(0.5), time=len(places))]
    deletion = bs.delete_prefix(3, 10, time=len(places))
    uses = [
        (bs.Summary(**size), contracted, lambda sketch: sketch.entropy()),
        (bs.HeavyHitters(**size), contracted, lambda sketch: (sketch.top(1), sketch.count(1))),
        (bs.HeavyHitters(history=True, **size), [*forgotten, deletion], lambda sketch: sketch.top(1)),
        (bs.LevelSets(**size), contracted, lambda sketch: sketch.entropy()),
        (bs.LevelSets(history=True, **size), [*forgotten, deletion], lambda sketch: sketch.entropy()),
        (bs.Reservoir(**size), [*forgotten, deletion], lambda sketch: sketch.total()),
        (bs.LpSampler(1, **size), forgotten, lambda sketch: (sketch.sample(), sketch.moment())),
        (bs.CompactSampler(1), [inserted], lambda sketch: sketch.sample()),
        (bs.CountSketch(**size), [inserted], lambda sketch: (sketch.count(1), sketch.moment(2))),
        (bs.StableSketch(1, **size), [inserted], lambda sketch: sketch.moment()),
    ]
    for sketch, events, ask in uses:
        with beam.Pipeline(FnApiRunner(), argv=[]) as pipeline:
            pipeline | beam.Create(events) | BuildSketch.Globally(sketch) | beam.Map(ask)
    for sketch in bs.Summary(**size), bs.HeavyHitters(**size):
        with beam.Pipeline(FnApiRunner(), argv=[]) as pipeline:
            pipeline | beam.Create(forgotten) | BuildSketch.Globally(sketch, combine=True)
        bs.union([deepcopy(sketch).update(places + start) for start in (0, 1000)], size["memory"])


def read_avro() -> None:
    """Avro's reader has a loop of its own."""
    import fastavro

    import beam_sketches as bs

    schema = {"type": "record", "name": "Event", "fields": [{"name": "item", "type": "string"}]}
    with tempfile.TemporaryDirectory() as folder:
        with Path(folder, "events.avro").open("wb") as file:
            fastavro.writer(file, schema, [{"item": "a"}])
        bs.Summary().update(bs.read(folder))


if __name__ == "__main__":
    round_modification_times()
    use_every_sketch()
    read_avro()
