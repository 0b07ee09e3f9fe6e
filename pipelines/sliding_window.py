"""Counts distinct items over a sliding window of any length, in one sketch.

Beam's sliding windows need a sketch for each open window. Here each insertion brings its own prefix
deletion, `length` seconds later, so the result at T covers exactly the times from T - length to T.
In a stream those deletions wait in state until they are due.

Each line of the input is "SECONDS ITEM".
"""

import argparse
from collections.abc import Iterator
from typing import Any

import apache_beam as beam
from apache_beam.options.pipeline_options import PipelineOptions

import beam_sketches as bs
from beam_sketches import transforms


def with_expiry(line: str, length: float) -> Iterator[bs.Event]:
    seconds, item = line.split(maxsplit=1)
    time = float(seconds)
    yield bs.insert(item, time=time)
    yield bs.delete_prefix(item, through=time, time=time + length)


def describe(distinct: bs.Estimate, timestamp: Any = beam.DoFn.TimestampParam) -> str:
    return f"{float(timestamp):.0f}\t{distinct}"


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("log")
    parser.add_argument("--length", type=float, default=3600, help="the window's length in seconds")
    parser.add_argument("--every", type=int, default=60, help="seconds between results")
    args, beam_options = parser.parse_known_args(argv)

    with beam.Pipeline(options=PipelineOptions(["--runner=FnApiRunner", *beam_options])) as pipeline:
        (
            pipeline
            | beam.io.ReadFromText(args.log)
            | beam.FlatMap(with_expiry, args.length)
            | transforms.EstimateDistinct.Globally(history=True, every=args.every)
            | beam.Map(describe)
            | beam.Map(print)
        )


if __name__ == "__main__":
    main()
