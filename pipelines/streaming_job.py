"""A job to leave running: JSON events from Pub/Sub in, running statistics as JSON out.

A message is an object with "item" and optionally "op", "value" and "seq"; its time is its timestamp.
Messages that are not such events go to a dead-letter topic. Late events are applied on arrival.
"""

import argparse
import json
from dataclasses import asdict
from typing import Any

import apache_beam as beam
from apache_beam.options.pipeline_options import PipelineOptions

import beam_sketches as bs
from beam_sketches import transforms


def parse(message: bytes) -> Any:
    fields = json.loads(message)
    return beam.Row(**{name: fields[name] for name in ("item", "op", "value", "seq") if name in fields})


def result_json(sketches: list, top: int, timestamp: Any = beam.DoFn.TimestampParam) -> bytes:
    summary, hitters = sketches
    result = {
        "time": round(float(timestamp)),
        "events": summary.events,
        "distinct": asdict(summary.distinct()),
        "total": asdict(summary.total()),
        "entropy": asdict(summary.entropy()),
        "top": [{"item": item} | asdict(count) for item, count in hitters.top(top)],
    }
    return json.dumps(result).encode()


def fault_json(element: Any, error: tuple) -> bytes:
    text = element.decode(errors="backslashreplace") if isinstance(element, bytes) else repr(element)
    return json.dumps({"message": text, "error": error[1]}).encode()


def statistics(messages: Any, args: argparse.Namespace) -> tuple[Any, Any]:
    """The results and the dead letters, both as JSON."""
    rows, unreadable = messages | beam.Map(parse).with_exception_handling()
    size = {"memory": args.memory, "shards": args.shards}
    build = transforms.BuildSketch.Globally(
        [bs.Summary(**size), bs.HeavyHitters(**size)], every=args.every, wait=args.wait
    )
    sketches, refused = rows | build.with_exception_handling()
    faults = (unreadable, refused) | beam.Flatten() | beam.MapTuple(fault_json)
    return sketches | beam.Map(result_json, args.top), faults


def parse_arguments(argv: list[str] | None) -> tuple[argparse.Namespace, list[str]]:
    parser = argparse.ArgumentParser(description=__doc__, allow_abbrev=False)
    parser.add_argument("--subscription", required=True, help="projects/PROJECT/subscriptions/NAME")
    parser.add_argument("--results", required=True, help="projects/PROJECT/topics/NAME")
    parser.add_argument("--dead-letters", required=True, help="projects/PROJECT/topics/NAME")
    parser.add_argument("--timestamp-attribute", help="the attribute with the time (default: publish time)")
    parser.add_argument("--every", type=int, default=60, help="seconds between results")
    parser.add_argument("--wait", type=int, default=0, help="seconds to hold events beyond the watermark")
    parser.add_argument("--memory", default="1MB", help="the size of each of the two sketches")
    parser.add_argument("--shards", type=int, default=8)
    parser.add_argument("--top", type=int, default=10)
    parser.add_argument("--runner", required=True, help="such as DataflowRunner")
    return parser.parse_known_args(argv)


def build(argv: list[str] | None = None) -> beam.Pipeline:
    args, beam_options = parse_arguments(argv)
    pipeline = beam.Pipeline(options=PipelineOptions(beam_options, runner=args.runner, streaming=True))
    read = beam.io.ReadFromPubSub(
        subscription=args.subscription, timestamp_attribute=args.timestamp_attribute
    )
    results, faults = statistics(pipeline | read, args)
    results | "Results" >> beam.io.WriteToPubSub(args.results)
    faults | "DeadLetters" >> beam.io.WriteToPubSub(args.dead_letters)
    return pipeline


if __name__ == "__main__":
    build().run()
