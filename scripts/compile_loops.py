"""Fills the cache of compiled loops of the installed package, so that workers start without compiling.

The package is imported inside the functions, so that the times of its files are rounded first.
"""

import importlib.util
import os
import tempfile
from copy import deepcopy
from pathlib import Path


def round_modification_times() -> None:
    """Round the times of the package's source files down to whole seconds.

    Numba checks a source file's time, and an image's layers keep it to the second only.
    """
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
    insertions = [pa.table({"item": places % 150_000, "time": places})]
    with_forget = [*insertions, bs.forget(1, time=len(places))]
    with_contraction = [*with_forget, bs.contract(2, bs.scale(0.5), time=len(places))]
    with_deletion = [*with_forget, bs.delete_prefix(3, 10, time=len(places))]
    uses = [
        (bs.Summary(**size), with_contraction, lambda sketch: sketch.entropy()),
        (bs.HeavyHitters(**size), with_contraction, lambda sketch: (sketch.top(1), sketch.count(1))),
        (bs.HeavyHitters(history=True, **size), with_deletion, lambda sketch: sketch.top(1)),
        (bs.LevelSets(**size), with_contraction, lambda sketch: sketch.entropy()),
        (bs.LevelSets(history=True, **size), with_deletion, lambda sketch: sketch.entropy()),
        (bs.Reservoir(**size), with_deletion, lambda sketch: sketch.total()),
        (bs.LpSampler(1, **size), with_forget, lambda sketch: (sketch.sample(), sketch.moment())),
        (bs.CompactSampler(1), insertions, lambda sketch: sketch.sample()),
        (bs.CountSketch(**size), insertions, lambda sketch: (sketch.count(1), sketch.moment(2))),
        (bs.StableSketch(1, **size), insertions, lambda sketch: sketch.moment()),
    ]
    for sketch, events, ask in uses:
        with beam.Pipeline(FnApiRunner(), argv=[]) as pipeline:
            pipeline | beam.Create(events) | BuildSketch.Globally(sketch) | beam.Map(ask)

    # Combining and unions have loops of their own.
    for sketch in bs.Summary(**size), bs.HeavyHitters(**size):
        with beam.Pipeline(FnApiRunner(), argv=[]) as pipeline:
            pipeline | beam.Create(with_forget) | BuildSketch.Globally(sketch, combine=True)
        parts = [deepcopy(sketch).update(places + start) for start in (0, 1000)]
        bs.union(parts, size["memory"])


def read_avro() -> None:
    """Read a small Avro file, since that reader has a loop of its own."""
    import fastavro

    import beam_sketches as bs

    schema = {"type": "record", "name": "Event", "fields": [{"name": "item", "type": "string"}]}
    with tempfile.TemporaryDirectory() as folder:
        with Path(folder, "events.avro").open("wb") as file:
            fastavro.writer(file, schema, [{"item": "a"}])
        bs.Summary().update(bs.read(folder))


def read_feed() -> None:
    """Read a change feed, whose order comes from a loop too."""
    import beam_sketches as bs

    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "feed.json").write_text('{"op": "c", "after": {"id": 1}}')
        bs.Summary().update(bs.read(folder, format="debezium", item="id"))


if __name__ == "__main__":
    round_modification_times()
    use_every_sketch()
    read_avro()
    read_feed()
