"""A job to leave running: JSON events from Kafka or Pub/Sub in, running statistics as JSON out.

A message is an object with "item" and optionally "op", "value" and "seq"; its time is its timestamp.
One on the erasure topic needs only "item". Messages that are not such events go to a dead-letter topic.
With --debezium COLUMN the events are Debezium's changes of a table. Late events are applied on arrival;
with --remember, a late insertion is dropped if its item was erased since.
"""

import argparse
import json
from bisect import bisect_right
from dataclasses import asdict
from typing import Any

import apache_beam as beam
from apache_beam.options.pipeline_options import PipelineOptions, PortableOptions
from apache_beam.utils.timestamp import Timestamp

import beam_sketches as bs
from beam_sketches import transforms
from beam_sketches.transforms.kafka import Properties, ReadTopic, connector, read_properties

EVENT_FIELDS = ("item", "op", "value", "seq")
DAY = 86_400  # seconds
#: The largest message that Kafka takes by default, and that Pub/Sub takes.
KAFKA_BYTES = connector.largest_value(Properties())
PUBSUB_BYTES = 9_000_000
#: A dead letter's error is cut to so many characters.
ERROR_CHARACTERS = 500


# From messages to results. This part is the same for Kafka and Pub/Sub.


def parse(message: bytes) -> Any:
    """A JSON message as a `beam.Row` of those fields of an event that it has."""
    fields = json.loads(message)
    if not isinstance(fields, dict):
        raise ValueError("a message must be a JSON object")
    event = {name: fields[name] for name in EVENT_FIELDS if name in fields}
    for name, value in event.items():
        if isinstance(value, dict | list):  # Beam would fail on one that is nested too deeply to pickle.
            raise ValueError(f"the field {name!r} must be text or a number")
    return beam.Row(**event)


def largest_message(args: argparse.Namespace) -> int:
    """The most bytes that the sinks take. One message of more would make the job fail again and again."""
    return connector.largest_value(args.kafka_config) if args.topic else PUBSUB_BYTES


def cut_to_fit(fields: dict, name: str, most_bytes: int) -> bytes:
    """The fields as JSON. If that is too long, the list or text `name` loses its end, and "cut" says so."""
    message = json.dumps(fields).encode()
    if len(message) <= most_bytes:
        return message
    whole = fields[name]

    def with_length(length: int) -> bytes:
        return json.dumps(fields | {name: whole[:length], "cut": len(whole) - length}).encode()

    lengths = range(1, min(len(whole), most_bytes))
    longest = bisect_right(lengths, most_bytes, key=lambda length: len(with_length(length)))
    return with_length(longest)


def result_json(
    sketches: list, top: int, timestamp: Timestamp = beam.DoFn.TimestampParam, most_bytes: int = KAFKA_BYTES
) -> bytes:
    """The message for one result, from a `Summary` and a `HeavyHitters`. Each estimate has its interval."""
    summary, hitters = sketches
    result = {
        "time": round(float(timestamp)),
        "events": summary.events,
        "distinct": asdict(summary.distinct()),
        "total": asdict(summary.total()),
        "entropy": asdict(summary.entropy()),
        "top": [{"item": item} | asdict(count) for item, count in hitters.top(top)],
    }
    return cut_to_fit(result, "top", most_bytes)


def fault_json(element: Any, error: tuple, most_bytes: int = KAFKA_BYTES) -> bytes:
    """The dead letter for an element and its error, as `with_exception_handling` gives them."""
    _error_type, error_text, _traceback = error
    text = element.decode(errors="backslashreplace") if isinstance(element, bytes) else repr(element)
    return cut_to_fit({"message": text, "error": error_text[:ERROR_CHARACTERS]}, "message", most_bytes)


def event_parser(args: argparse.Namespace) -> beam.PTransform:
    """The transform that turns the bytes of messages into events."""
    if not args.debezium:
        return beam.Map(parse)
    return transforms.ParseChanges(
        "debezium",
        item=args.debezium,
        value=args.value,
        table=args.table,
        deletes=args.deletes,
        replays_within=args.replays_within,
    )


def statistics(
    messages: beam.PCollection,
    args: argparse.Namespace,
    requests: beam.PCollection | None = None,
    most_bytes: int = KAFKA_BYTES,
) -> tuple[beam.PCollection, beam.PCollection]:
    """The results and the dead letters, both as JSON, for messages of events and of erasure `requests`."""
    # With exception handling, a step hands over the elements that it cannot take, and the job goes on.
    events, unreadable_events = messages | event_parser(args).with_exception_handling()
    faults = [unreadable_events]

    erasures = None
    if requests is not None:
        parse_erasures = beam.Map(parse).with_exception_handling()
        erasures, unreadable_requests = requests | "ParseErasures" >> parse_erasures
        faults.append(unreadable_requests)

    summary = bs.Summary(memory=args.memory, shards=args.shards)
    hitters = bs.HeavyHitters(memory=args.memory, shards=args.shards)
    build_sketches = transforms.BuildSketch.Globally(
        [summary, hitters],
        every=args.every,
        wait=args.wait,
        erasures=erasures,
        remember=args.remember,
        bounded=False,  # because Beam takes the tagged outputs of some endless sources for bounded
    )
    sketches, refused_events = events | build_sketches.with_exception_handling()
    faults.append(refused_events)

    dead_letters = tuple(faults) | beam.Flatten() | beam.MapTuple(fault_json, most_bytes=most_bytes)
    results = sketches | beam.Map(result_json, args.top, most_bytes=most_bytes)
    return results, dead_letters


# Reading and writing messages.


def payload(record: tuple[bytes | None, bytes | None]) -> list[bytes]:
    """A Kafka record's value. A tombstone has none, and is only there for Kafka's compaction."""
    _key, value = record
    return [] if value is None else [value]


def with_key(message: bytes) -> tuple[bytes, bytes]:
    """A message as a Kafka record with an empty key."""
    return b"", message


@beam.ptransform_fn
def FromKafka(begin: Any, topic: str, args: argparse.Namespace) -> Any:
    """Reads the bytes of a topic's messages, with Beam's own watermark."""
    source = connector.Source(
        args.bootstrap_servers,
        topic,
        args.kafka_config,
        # Under this policy an idle partition follows the clock, once it has had a record.
        timestamp_policy=connector.timestamp_policy(args.bootstrap_servers, topic, args.kafka_config),
        expansion_service=args.expansion_service,
    )
    return begin | "Read" >> source | beam.FlatMap(payload)


@beam.ptransform_fn
def ToKafka(messages: Any, topic: str, args: argparse.Namespace) -> Any:
    """Publishes bytes to a topic."""
    sink = connector.Sink(
        args.bootstrap_servers, topic, args.kafka_config, expansion_service=args.expansion_service
    )
    return messages | beam.Map(with_key) | "Write" >> sink


def read(name: str, args: argparse.Namespace) -> beam.PTransform:
    """A transform that gives the bytes of the messages of a Kafka topic or a Pub/Sub subscription."""
    if not args.topic:
        return beam.io.ReadFromPubSub(subscription=name, timestamp_attribute=args.timestamp_attribute)
    if args.drainable:
        return FromKafka(name, args)
    return ReadTopic(args.bootstrap_servers, name, args.expansion_service, args.kafka_config)


def write(topic: str, args: argparse.Namespace) -> beam.PTransform:
    """A transform that publishes bytes: to Kafka if the events come from there, and else to Pub/Sub."""
    if args.topic:
        return ToKafka(topic, args)
    return beam.io.WriteToPubSub(topic)


# The command line.


def add_topic_flags(parser: argparse.ArgumentParser) -> None:
    """Add the flags that say where messages come from and go to."""
    source = parser.add_mutually_exclusive_group(required=True)
    source.add_argument("--subscription", help="Pub/Sub's projects/PROJECT/subscriptions/NAME")
    source.add_argument("--topic", help="Kafka's topic of events")
    parser.add_argument("--erasures", help="a subscription or topic of requests to erase an item")
    parser.add_argument("--results", required=True, help="a topic; in Pub/Sub, projects/PROJECT/topics/NAME")
    parser.add_argument("--dead-letters", required=True, help="a topic")
    parser.add_argument(
        "--timestamp-attribute", help="Pub/Sub's attribute with the time (default: publish time)"
    )
    parser.add_argument("--bootstrap-servers", help="Kafka's HOST:PORT,...")
    parser.add_argument(
        "--kafka-config", metavar="FILE", help="the properties of Kafka's Java client, as for SASL and SSL"
    )
    parser.add_argument(
        "--expansion-service", help="HOST:PORT of Beam's service for Kafka (default: download it)"
    )
    parser.add_argument(
        "--drainable",
        action="store_true",
        help="take Kafka's watermark from Beam: the job can be drained, but an empty partition stalls it, "
        "an added one is never read, and Flink's stop with a savepoint loses its state",
    )


def add_debezium_flags(parser: argparse.ArgumentParser) -> None:
    """Add the flags for events that are the changes of a table."""
    parser.add_argument("--debezium", metavar="COLUMN", help="read a change feed, and count this column")
    parser.add_argument("--value", metavar="COLUMN", help="with --debezium, what each row counts for")
    parser.add_argument("--table", help="with --debezium, the table to take; may be a glob")
    parser.add_argument(
        "--deletes", choices=("forget", "retract"), default="forget", help="retract counts live rows"
    )
    parser.add_argument(
        "--replays-within", type=int, default=DAY, help="seconds to know a repeated change for"
    )


def add_sketch_flags(parser: argparse.ArgumentParser) -> None:
    """Add the flags for the sketches and their results."""
    parser.add_argument("--every", type=int, default=60, help="seconds between results")
    parser.add_argument("--wait", type=int, default=0, help="seconds to hold events beyond the watermark")
    parser.add_argument("--remember", type=int, help="seconds for which an erasure stops late insertions")
    parser.add_argument("--memory", default="1MB", help="the size of each of the two sketches")
    parser.add_argument("--shards", type=int, default=8, help="how many parts each sketch is built in")
    parser.add_argument("--top", type=int, default=10, help="how many of the heaviest items a result lists")


def parse_arguments(argv: list[str] | None) -> tuple[argparse.Namespace, list[str]]:
    """The job's own arguments, and the remaining flags, which are Beam's."""
    parser = argparse.ArgumentParser(description=__doc__, allow_abbrev=False)
    add_topic_flags(parser)
    add_debezium_flags(parser)
    add_sketch_flags(parser)
    parser.add_argument("--runner", required=True, help="such as FlinkRunner or DataflowRunner")
    args, beam_options = parser.parse_known_args(argv)
    if args.kafka_config and not args.topic:
        parser.error("--kafka-config is for --topic")
    try:
        args.kafka_config = read_properties(args.kafka_config) if args.kafka_config else Properties()
    except (OSError, ValueError) as error:
        parser.error(f"--kafka-config: {error}")
    args.bootstrap_servers = args.bootstrap_servers or args.kafka_config.get("bootstrap.servers")
    if bool(args.topic) != bool(args.bootstrap_servers):
        parser.error("--topic and --bootstrap-servers go together")
    if not args.debezium and (args.value or args.table or args.deletes != "forget"):
        parser.error("--value, --table and --deletes are for --debezium")
    return args, beam_options


# The job.


def build(argv: list[str] | None = None) -> beam.Pipeline:
    """The whole pipeline, not yet run. A running job is updated by the names of its steps, so keep them."""
    args, beam_options = parse_arguments(argv)
    pipeline = beam.Pipeline(options=PipelineOptions(beam_options, runner=args.runner, streaming=True))
    if args.topic:
        messages = pipeline | "Events" >> read(args.topic, args)
    else:
        messages = pipeline | read(args.subscription, args)
    requests = None
    if args.erasures:
        requests = pipeline | "Erasures" >> read(args.erasures, args)

    results, dead_letters = statistics(messages, args, requests, largest_message(args))
    results | "Results" >> write(args.results, args)
    dead_letters | "DeadLetters" >> write(args.dead_letters, args)
    return pipeline


def runs_in_this_process(pipeline: beam.Pipeline) -> bool:
    """Whether this process does the job's work, and so must not end once the job is submitted."""
    is_direct_runner = "Direct" in type(pipeline.runner).__name__
    environment = pipeline.options.view_as(PortableOptions).environment_type
    return is_direct_runner or environment == "LOOPBACK"


def main(argv: list[str] | None = None) -> None:
    pipeline = build(argv)
    job = pipeline.run()
    if runs_in_this_process(pipeline):
        job.wait_until_finish()


if __name__ == "__main__":
    main()
