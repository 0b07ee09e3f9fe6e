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

# Makes git print "STATUS\0PATH\0" for each file that each commit changed.
LOG = [
    "log",
    "--first-parent",
    "-m",  # a merge has the changes that it brought in
    "--root",  # the first commit adds its files
    "--reverse",  # the oldest commit comes first
    "--no-renames",  # a rename is a deletion and an addition
    "--name-status",
    "-z",
    "--format=",
]
DELETED = b"D"
ROWS_PER_TABLE = 100_000


def read_changes(repository: str) -> Iterator[pa.Table]:
    """The repository's changes of files, as tables of events.

    They are ordered by a number, `seq`, and not by a time, because the dates of commits may run backward.
    """
    log = subprocess.run(["git", "-C", repository, *LOG], capture_output=True)
    if log.returncode:
        raise ValueError(f"git cannot read {repository}: {log.stderr.decode(errors='replace').strip()}")
    fields = log.stdout.split(b"\0")
    fields.pop()  # the empty field after the last "\0"
    statuses = fields[0::2]
    paths = fields[1::2]
    changes = (
        {"item": path, "op": "forget" if status == DELETED else "insert", "seq": seq}
        for seq, (status, path) in enumerate(zip(statuses, paths, strict=True))
    )
    while rows := list(islice(changes, ROWS_PER_TABLE)):
        yield pa.Table.from_pylist(rows)


def shown(item: object) -> str:
    """An item as text that is safe to print. Control characters, which steer a terminal, are escaped."""
    text = str(item)
    return text if text.isprintable() else repr(item)


def describe(sketches: list, top: int) -> str:
    """The report from a `Summary` and a `HeavyHitters`, with the `top` most changed paths."""
    summary, hitters = sketches
    lines = [
        f"paths:   {summary.distinct()}",
        f"changes: {summary.total()}",
        f"entropy: {summary.entropy()}",
    ]
    for path, count in hitters.top(top):
        name = shown(path.decode(errors="replace"))
        lines.append(f"{count.value:8,.0f}  {name}")
    return "\n".join(lines)


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("repository", help="the repository's folder")
    parser.add_argument("--top", type=int, default=10, help="how many of the most changed paths to list")
    args, beam_options = parser.parse_known_args(argv)
    # A --runner on the command line comes later, and so overrides this one.
    options = PipelineOptions(["--runner=FnApiRunner", *beam_options])

    with beam.Pipeline(options=options) as pipeline:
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
