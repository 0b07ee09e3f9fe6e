"""A job to leave running: JSON events from Kafka or Pub/Sub in, running statistics as JSON out.

A message is an object with "item" and optionally "op", "value" and "seq"; its time is its timestamp.
One on the erasure topic needs only "item". Messages that are not such events go to a dead-letter topic.
With --debezium COLUMN the events are Debezium's changes of a table. Late events are applied on arrival;
with --remember, a late insertion is dropped if its item was erased since.
"""

import argparse
import json
from dataclasses import asdict
from typing import Any

import apache_beam as beam
from apache_beam.io.kafka import ReadFromKafka, WriteToKafka
from apache_beam.options.pipeline_options import PipelineOptions, PortableOptions

import beam_sketches as bs
from beam_sketches import transforms
from beam_sketches.transforms.kafka import ReadTopic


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


def statistics(messages: Any, args: argparse.Namespace, requests: Any = None) -> tuple[Any, Any]:
    """The results and the dead letters, both as JSON."""
    parser = beam.Map(parse)
    if args.debezium:
        changes = {name: getattr(args, name) for name in ("value", "table", "deletes", "replays_within")}
        parser = transforms.ParseChanges("debezium", item=args.debezium, **changes)
    rows, unreadable = messages | parser.with_exception_handling()
    erasures, bad = None, [unreadable]
    if requests is not None:
        erasures, unreadable = requests | "ParseErasures" >> beam.Map(parse).with_exception_handling()
        bad.append(unreadable)
    size = {"memory": args.memory, "shards": args.shards}
    # bounded=False, because Beam takes the tagged outputs of some endless sources for bounded.
    build = transforms.BuildSketch.Globally(
        [bs.Summary(**size), bs.HeavyHitters(**size)],
        every=args.every,
        wait=args.wait,
        erasures=erasures,
        remember=args.remember,
        bounded=False,
    )
    sketches, refused = rows | build.with_exception_handling()
    faults = (*bad, refused) | beam.Flatten() | beam.MapTuple(fault_json)
    return sketches | beam.Map(result_json, args.top), faults


def parse_arguments(argv: list[str] | None) -> tuple[argparse.Namespace, list[str]]:
    parser = argparse.ArgumentParser(description=__doc__, allow_abbrev=False)
    source = parser.add_mutually_exclusive_group(required=True).add_argument
    source("--subscription", help="Pub/Sub's projects/PROJECT/subscriptions/NAME")
    source("--topic", help="Kafka's topic of events")
    parser.add_argument("--debezium", metavar="COLUMN", help="read a change feed, and count this column")
    parser.add_argument("--value", metavar="COLUMN", help="with --debezium, what each row counts for")
    parser.add_argument("--table", help="with --debezium, the table to take; may be a glob")
    parser.add_argument(
        "--deletes", choices=("forget", "retract"), default="forget", help="retract counts live rows"
    )
    parser.add_argument(
        "--replays-within", type=int, default=86_400, help="seconds to know a repeated change for"
    )
    parser.add_argument("--erasures", help="a subscription or topic of requests to erase an item")
    parser.add_argument("--results", required=True, help="a topic; in Pub/Sub, projects/PROJECT/topics/NAME")
    parser.add_argument("--dead-letters", required=True, help="a topic")
    parser.add_argument(
        "--timestamp-attribute", help="Pub/Sub's attribute with the time (default: publish time)"
    )
    parser.add_argument("--bootstrap-servers", help="Kafka's HOST:PORT,...")
    parser.add_argument(
        "--expansion-service", help="HOST:PORT of Beam's service for Kafka (default: download it)"
    )
    parser.add_argument("--every", type=int, default=60, help="seconds between results")
    parser.add_argument("--wait", type=int, default=0, help="seconds to hold events beyond the watermark")
    parser.add_argument("--remember", type=int, help="seconds for which an erasure stops late insertions")
    parser.add_argument(
        "--drainable",
        action="store_true",
        help="take Kafka's watermark from Beam: the job can be drained, but an empty partition stalls it, "
        "and Flink's stop with a savepoint loses its state",
    )
    parser.add_argument("--memory", default="1MB", help="the size of each of the two sketches")
    parser.add_argument("--shards", type=int, default=8)
    parser.add_argument("--top", type=int, default=10)
    parser.add_argument("--runner", required=True, help="such as FlinkRunner or DataflowRunner")
    args, beam_options = parser.parse_known_args(argv)
    if bool(args.topic) != bool(args.bootstrap_servers):
        parser.error("--topic and --bootstrap-servers go together")
    if not args.debezium and (args.value or args.table or args.deletes != "forget"):
        parser.error("--value, --table and --deletes are for --debezium")
    return args, beam_options


def payload(record: tuple[bytes | None, bytes | None]) -> list[bytes]:
    """A tombstone, which has no value, is only there for Kafka's compaction."""
    return [] if record[1] is None else [record[1]]


def with_key(message: bytes) -> tuple[bytes, bytes]:
    return b"", message


@beam.ptransform_fn
def FromKafka(begin: Any, topic: str, args: argparse.Namespace) -> Any:
    config = {"bootstrap.servers": args.bootstrap_servers, "auto.offset.reset": "earliest"}
    # Under this policy an idle partition follows the clock, once it has had a record.
    policy = ReadFromKafka.create_time_policy
    source = ReadFromKafka(config, [topic], timestamp_policy=policy, expansion_service=args.expansion_service)
    return begin | "Read" >> source | beam.FlatMap(payload)


@beam.ptransform_fn
def ToKafka(messages: Any, topic: str, args: argparse.Namespace) -> Any:
    sink = WriteToKafka(
        {"bootstrap.servers": args.bootstrap_servers}, topic, expansion_service=args.expansion_service
    )
    return messages | beam.Map(with_key) | "Write" >> sink


def read(name: str, args: argparse.Namespace) -> Any:
    """A transform that gives the bytes of a topic's or a subscription's messages."""
    if args.topic and args.drainable:
        return FromKafka(name, args)
    if args.topic:
        return ReadTopic(args.bootstrap_servers, name, args.expansion_service)
    return beam.io.ReadFromPubSub(subscription=name, timestamp_attribute=args.timestamp_attribute)


def write(topic: str, args: argparse.Namespace) -> Any:
    """A transform that publishes bytes."""
    return ToKafka(topic, args) if args.topic else beam.io.WriteToPubSub(topic)


def build(argv: list[str] | None = None) -> beam.Pipeline:
    args, beam_options = parse_arguments(argv)
    pipeline = beam.Pipeline(options=PipelineOptions(beam_options, runner=args.runner, streaming=True))
    source = "Events" >> read(args.topic, args) if args.topic else read(args.subscription, args)
    messages = pipeline | source
    requests = pipeline | "Erasures" >> read(args.erasures, args) if args.erasures else None
    results, faults = statistics(messages, args, requests)
    results | "Results" >> write(args.results, args)
    faults | "DeadLetters" >> write(args.dead_letters, args)
    return pipeline


if __name__ == "__main__":
    pipeline = build()
    job = pipeline.run()
    workers = pipeline.options.view_as(PortableOptions).environment_type
    if "Direct" in type(pipeline.runner).__name__ or workers == "LOOPBACK":  # this process does the work
        job.wait_until_finish()
