"""Applies erasure requests to a click stream, and lists the most active users who remain.

Both files hold JSON lines with "user" and "time". A request erases the user's clicks so far or, if it
has "through", only those up to that time. The files need not be in order.
"""

import argparse
import json
from typing import Any

import apache_beam as beam
from apache_beam.options.pipeline_options import PipelineOptions

import beam_sketches as bs
from beam_sketches import transforms


def to_erasure(line: str) -> Any:
    request = json.loads(line)
    if "through" in request:
        return bs.delete_prefix(request["user"], request["through"], time=request["time"])
    return request


def shown(item: object) -> str:
    """An item that cannot steer a terminal."""
    return str(item) if str(item).isprintable() else repr(item)


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("clicks")
    parser.add_argument("requests")
    args, beam_options = parser.parse_known_args(argv)

    with beam.Pipeline(options=PipelineOptions(["--runner=FnApiRunner", *beam_options])) as pipeline:
        clicks = pipeline | "Clicks" >> beam.io.ReadFromText(args.clicks) | beam.Map(json.loads)
        erasures = pipeline | "Requests" >> beam.io.ReadFromText(args.requests) | beam.Map(to_erasure)
        (
            clicks
            | transforms.FindHeavyHitters.Globally(k=10, history=True, item="user", erasures=erasures)
            | beam.FlatMap(lambda top: (f"{shown(user)}\t{count}" for user, count in top))
            | beam.Map(print)
        )


if __name__ == "__main__":
    main()
