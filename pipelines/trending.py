"""Lists the items that are most active of late. Every count halves at a steady pace, so old activity fades.

The input has the columns time, item and optionally op, as `beam-sketches demo` writes them.
"""

import argparse
from typing import Any

import apache_beam as beam
from apache_beam.options.pipeline_options import PipelineOptions
from apache_beam.utils.timestamp import Timestamp

from beam_sketches import transforms

DAY = 86_400  # seconds


def describe(top: list[Any], timestamp: Timestamp = beam.DoFn.TimestampParam) -> str:
    """A line with a result's time in seconds, and its `top` items with their faded counts."""
    items = ", ".join(f"{item!r} ({count.value})" for item, count in top)
    return f"{float(timestamp):.0f}\t{items}"


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("events", help="the file of events to read")
    parser.add_argument("--every", type=int, default=DAY, help="seconds between results")
    parser.add_argument("--half-life", type=int, default=DAY, help="seconds between halvings")
    args, beam_options = parser.parse_known_args(argv)
    # A --runner on the command line comes later, and so overrides this one.
    options = PipelineOptions(["--runner=FnApiRunner", *beam_options])

    with beam.Pipeline(options=options) as pipeline:
        (
            pipeline
            | transforms.ReadEvents(args.events)
            | transforms.FindHeavyHitters.Globally(k=3, every=args.every, halve_every=args.half_life)
            | beam.Map(describe)
            | beam.Map(print)
        )


if __name__ == "__main__":
    main()
