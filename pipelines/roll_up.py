"""Keeps a sketch for each day, erases a user from all of them, and answers for the whole range.

    python -m pipelines.roll_up clicks.csv days.avro --erase user-387421

The input has the columns time, item and optionally op, as `beam-sketches demo` writes them. The file of
days is also what `beam-sketches query --union time` reads.
"""

import argparse
from typing import Any

import apache_beam as beam
from apache_beam.options.pipeline_options import PipelineOptions

import beam_sketches as bs
from beam_sketches import transforms

DAY = 86_400  # seconds


def describe(sketches: list[Any]) -> str:
    """The report from a `Summary` and a `HeavyHitters`."""
    summary, hitters = sketches
    top = ", ".join(f"{user!r} ({count.value})" for user, count in hitters.top(3))
    return f"users: {summary.distinct()}\nclicks: {summary.total()}\nmost active: {top}"


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("clicks", help="the file of events to read")
    parser.add_argument("days", help="the file of daily sketches to write")
    parser.add_argument("--erase", action="append", default=[], metavar="USER", help="may be repeated")
    args, beam_options = parser.parse_known_args(argv)
    # A --runner on the command line comes later, and so overrides this one.
    options = PipelineOptions(["--runner=FnApiRunner", *beam_options])

    # First, each day's clicks become a pair of sketches.
    with beam.Pipeline(options=options) as pipeline:
        (
            pipeline
            | transforms.ReadEvents(args.clicks, window=DAY)
            | transforms.BuildSketch.Globally([bs.Summary(memory="64KB"), bs.HeavyHitters(memory="64KB")])
            | transforms.WriteSketches(args.days)
        )

    # Later the request arrives. It is applied to the saved sketches, and the clicks are not read again.
    with beam.Pipeline(options=options) as pipeline:
        days = pipeline | transforms.ReadSketches(args.days) | transforms.EraseFromSketches(args.erase)
        days | transforms.WriteSketches(args.days)
        # Each day's sketches are in that day's window. In one window, they can be added up.
        (
            days
            | beam.WindowInto(beam.window.GlobalWindows())
            | transforms.UnionSketches.Globally()
            | beam.Map(describe)
            | beam.Map(print)
        )


if __name__ == "__main__":
    main()
