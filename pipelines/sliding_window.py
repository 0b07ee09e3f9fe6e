"""Counts distinct items over a sliding window.

Beam's sliding windows apply each event once for every open window. With `retain` it is applied once, to
the sketch of its own tick, and the result at T adds up the ticks from T - length to T.

Each line of the input is "SECONDS ITEM".
"""

import argparse
import math

import apache_beam as beam
from apache_beam.options.pipeline_options import PipelineOptions
from apache_beam.utils.timestamp import Timestamp

import beam_sketches as bs
from beam_sketches import transforms

MILLIS_PER_SECOND = 1000
MICROS_PER_SECOND = 1_000_000


def to_event(line: str) -> bs.Event:
    """A line of the input as an insertion."""
    seconds, item = line.split(maxsplit=1)
    return bs.insert(item, time=float(seconds))


def tick_length(length: float, every: int) -> float:
    """The longest tick, in seconds, that divides both the window's length and the time between results."""
    millis = math.gcd(round(length * MILLIS_PER_SECOND), every * MILLIS_PER_SECOND)
    return millis / MILLIS_PER_SECOND


def closing(last_times: list[float], length: float, every: int) -> list[bs.Event]:
    """An insertion of nothing, late enough that the results go on until the window is empty again.

    Results end with the tick of the last event. `last_times` has that event's time, if there is one.
    """
    if not last_times:
        return []
    (last_time,) = last_times
    empty_after = last_time + length
    last_result = (empty_after // every + 1) * every
    return [bs.insert("", 0, time=last_result - tick_length(length, every))]


def is_wanted(_distinct: bs.Estimate, every: int, timestamp: Timestamp = beam.DoFn.TimestampParam) -> bool:
    """Whether a result is at a multiple of `every` seconds. The ticks may be closer together than that."""
    tick_micros = timestamp.micros + 1  # a result's timestamp is the last microsecond before its tick
    return tick_micros % (every * MICROS_PER_SECOND) == 0


def describe(distinct: bs.Estimate, timestamp: Timestamp = beam.DoFn.TimestampParam) -> str:
    """A line with a result's time in seconds, and its count."""
    return f"{float(timestamp):.0f}\t{distinct}"


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("log", help="the file to read")
    parser.add_argument("--length", type=float, default=3600, help="the window's length in seconds")
    parser.add_argument("--every", type=int, default=60, help="seconds between results")
    args, beam_options = parser.parse_known_args(argv)
    # A --runner on the command line comes later, and so overrides this one.
    options = PipelineOptions(["--runner=FnApiRunner", *beam_options])
    tick = tick_length(args.length, args.every)

    with beam.Pipeline(options=options) as pipeline:
        events = pipeline | beam.io.ReadFromText(args.log) | beam.Map(to_event)
        closing_event = (
            events
            | beam.Map(lambda event: event.time)
            | beam.combiners.Top.Of(1)
            | beam.FlatMap(closing, args.length, args.every)
        )
        (
            (events, closing_event)
            | beam.Flatten()
            | transforms.EstimateDistinct.Globally(every=tick, retain=args.length, shards=1)
            | beam.Filter(is_wanted, args.every)
            | beam.Map(describe)
            | beam.Map(print)
        )


if __name__ == "__main__":
    main()
