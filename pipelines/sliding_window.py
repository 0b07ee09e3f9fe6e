"""Counts distinct items over a sliding window.

Beam's sliding windows apply each event once for every open window. With `retain` it is applied once, to
the sketch of its own tick, and the result at T adds up the ticks from T - length to T.

Each line of the input is "SECONDS ITEM".
"""

import argparse
import math
from typing import Any

import apache_beam as beam
from apache_beam.options.pipeline_options import PipelineOptions

import beam_sketches as bs
from beam_sketches import transforms


def to_event(line: str) -> bs.Event:
    seconds, item = line.split(maxsplit=1)
    return bs.insert(item, time=float(seconds))


def describe(distinct: bs.Estimate, timestamp: Any = beam.DoFn.TimestampParam) -> str:
    return f"{float(timestamp):.0f}\t{distinct}"


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("log")
    parser.add_argument("--length", type=float, default=3600, help="the window's length in seconds")
    parser.add_argument("--every", type=int, default=60, help="seconds between results")
    args, beam_options = parser.parse_known_args(argv)

    step = math.gcd(round(args.length * 1000), args.every * 1000) / 1000

    def is_wanted(_: bs.Estimate, timestamp: Any = beam.DoFn.TimestampParam) -> bool:
        return (timestamp.micros + 1) % (args.every * 10**6) == 0

    def closing(times: list[float]) -> list[bs.Event]:
        """An insertion of nothing, which calls for results until the window is empty again."""
        return [
            bs.insert("", 0, time=((t + args.length) // args.every + 1) * args.every - step) for t in times
        ]

    with beam.Pipeline(options=PipelineOptions(["--runner=FnApiRunner", *beam_options])) as pipeline:
        events = pipeline | beam.io.ReadFromText(args.log) | beam.Map(to_event)
        last = events | beam.Map(lambda event: event.time) | beam.combiners.Top.Of(1) | beam.FlatMap(closing)
        (
            (events, last)
            | beam.Flatten()
            | transforms.EstimateDistinct.Globally(every=step, retain=args.length, shards=1)
            | beam.Filter(is_wanted)
            | beam.Map(describe)
            | beam.Map(print)
        )


if __name__ == "__main__":
    main()
