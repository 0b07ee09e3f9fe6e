"""Reports on a git repository's first-parent history: a touched path is inserted, a deleted one forgotten."""

import argparse
import subprocess
from collections.abc import Iterator
from itertools import islice

import apache_beam as beam
import pyarrow as pa
from apache_beam.options.pipeline_options import PipelineOptions

import beam_sketches as bs
from beam_sketches import transforms

LOG = [
    "log",
    "--first-parent",
    "-m",
    "--root",
    "--reverse",
    "--no-renames",
    "--name-status",
    "-z",
    "--format=",
]


def read_changes(repository: str) -> Iterator[pa.Table]:
    """Tables of changes, numbered in the order of the commits, whose dates may run backward."""
    log = subprocess.run(["git", "-C", repository, *LOG], capture_output=True)
    if log.returncode:
        raise ValueError(f"git cannot read {repository}: {log.stderr.decode(errors='replace').strip()}")
    fields = log.stdout.split(b"\0")
    changes = (
        {"item": path, "op": "forget" if status == b"D" else "insert", "seq": seq}
        for seq, (status, path) in enumerate(zip(fields[:-1:2], fields[1::2], strict=True))
    )
    while rows := list(islice(changes, 100_000)):
        yield pa.Table.from_pylist(rows)


def shown(item: object) -> str:
    """An item that cannot steer a terminal."""
    return str(item) if str(item).isprintable() else repr(item)


def describe(sketches: list, top: int) -> str:
    summary, hitters = sketches
    lines = [
        f"paths:   {summary.distinct()}",
        f"changes: {summary.total()}",
        f"entropy: {summary.entropy()}",
        *(f"{count.value:8,.0f}  {shown(path.decode(errors='replace'))}" for path, count in hitters.top(top)),
    ]
    return "\n".join(lines)


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("repository")
    parser.add_argument("--top", type=int, default=10, help="how many of the most changed paths to list")
    args, beam_options = parser.parse_known_args(argv)

    with beam.Pipeline(options=PipelineOptions(["--runner=FnApiRunner", *beam_options])) as pipeline:
        (
            pipeline
            | beam.Create([args.repository])
            | beam.FlatMap(read_changes)
            | transforms.BuildSketch.Globally([bs.Summary(), bs.HeavyHitters()])
            | beam.Map(describe, args.top)
            | beam.Map(print)
        )


if __name__ == "__main__":
    main()
