"""Lists the items that are most active of late. Every count halves at a steady pace, so old activity fades.

The input has the columns time, item and optionally op, as `beam-sketches demo` writes them.
"""

import argparse
from typing import Any

import apache_beam as beam
from apache_beam.options.pipeline_options import PipelineOptions

from beam_sketches import transforms


def describe(top: list[Any], timestamp: Any = beam.DoFn.TimestampParam) -> str:
    return f"{float(timestamp):.0f}\t" + ", ".join(f"{item!r} ({count.value})" for item, count in top)


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("events")
    parser.add_argument("--every", type=int, default=86_400, help="seconds between results")
    parser.add_argument("--half-life", type=int, default=86_400, help="seconds between halvings")
    args, beam_options = parser.parse_known_args(argv)

    with beam.Pipeline(options=PipelineOptions(["--runner=FnApiRunner", *beam_options])) as pipeline:
        (
            pipeline
            | transforms.ReadEvents(args.events)
            | transforms.FindHeavyHitters.Globally(k=3, every=args.every, halve_every=args.half_life)
            | beam.Map(describe)
            | beam.Map(print)
        )


if __name__ == "__main__":
    main()
