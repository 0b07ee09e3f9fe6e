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
    """A request as an erasure: an event if it has "through", and else the record, which forgets its user."""
    request = json.loads(line)
    if "through" in request:
        return bs.delete_prefix(request["user"], request["through"], time=request["time"])
    return request


def shown(item: object) -> str:
    """An item as text that is safe to print. Control characters, which steer a terminal, are escaped."""
    text = str(item)
    return text if text.isprintable() else repr(item)


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("clicks", help="the file of clicks")
    parser.add_argument("requests", help="the file of erasure requests")
    args, beam_options = parser.parse_known_args(argv)
    # A --runner on the command line comes later, and so overrides this one.
    options = PipelineOptions(["--runner=FnApiRunner", *beam_options])

    with beam.Pipeline(options=options) as pipeline:
        clicks = pipeline | "Clicks" >> beam.io.ReadFromText(args.clicks) | beam.Map(json.loads)
        erasures = pipeline | "Requests" >> beam.io.ReadFromText(args.requests) | beam.Map(to_erasure)
        (
            clicks
            # history=True keeps the clicks' times, which a request with "through" needs.
            | transforms.FindHeavyHitters.Globally(k=10, history=True, item="user", erasures=erasures)
            | beam.FlatMap(lambda top: (f"{shown(user)}\t{count}" for user, count in top))
            | beam.Map(print)
        )


if __name__ == "__main__":
    main()
