"""How a bounded job's work spreads over two TaskManagers, by Flink's own metrics: `make test-cluster`.

`make bench-cluster` runs it at full size, and also in order, and prints the figures.
"""

import os
from collections import Counter

import apache_beam as beam
import pyarrow as pa
import pyarrow.compute as pc
import pytest
from apache_beam.options.pipeline_options import PipelineOptions

from beam_sketches.transforms import EstimateMoment, ReadEvents
from benchmarks import logs

pytestmark = pytest.mark.portable

BENCHMARK_ROWS = int(os.environ.get("BENCHMARK_ROWS", 0))
ROWS, FILES = BENCHMARK_ROWS or 200_000, 16


def totals_of(table):
    """Each site's insertions after their item's last forget there."""
    table = table.set_column(table.schema.get_field_index("op"), "op", table["op"].cast(pa.string()))
    cutoffs = table.filter(pc.field("op") == "forget").group_by(["site", "item"]).aggregate([("time", "max")])
    rows = table.filter(pc.field("op") == "insert").join(cutoffs, ["site", "item"])
    kept = rows.filter(pc.field("time_max").is_null() | (pc.field("time") > pc.field("time_max")))
    return Counter({row["values"]: row["counts"] for row in pc.value_counts(kept["site"]).to_pylist()})


def read_by(steps, word):
    """The records and bytes that went into the steps with this word in their names."""
    chosen = [figures for name, figures in steps.items() if word in name]
    return tuple(sum(figures[name] for figures in chosen) for name in ("read-records", "read-bytes"))


@pytest.mark.parametrize("combine", [True, False] if BENCHMARK_ROWS else [True])
def test_a_hot_key_is_counted_on_both_task_managers(cluster, tmp_path, combine):
    tables = list(logs.with_hot_key(ROWS, ROWS // FILES, keys=1000 if BENCHMARK_ROWS else 20))
    (results := tmp_path / "results").mkdir()
    files = logs.write_parts(tmp_path / "log", tables)

    def build(flags):
        pipeline = beam.Pipeline("PortableRunner", PipelineOptions(flags))
        totals = (
            pipeline
            | ReadEvents(files, group="site")
            | EstimateMoment.PerKey(1, memory="64KB", combine=combine)
        )
        _ = totals | beam.MapTuple(lambda site, total: (results / site).write_text(str(total)))
        return pipeline

    handled = cluster.run_to_end(build, parallelism=2)
    for number, steps in enumerate(handled.values(), 1):
        every, shuffled = read_by(steps, ""), read_by(steps, "GroupReduce at EstimateMoment")
        print(f"\n{combine=}, TaskManager {number}, (records, bytes): {every=}, {shuffled=}")
    if combine:
        truth = {site: f"{total:,} (exact)" for site, total in totals_of(pa.concat_tables(tables)).items()}
        assert {path.name: path.read_text() for path in results.iterdir()} == truth
        one, other = (read_by(steps, "Sift")[1] for steps in handled.values())
        assert min(one, other) > (one + other) / 5
