"""The streaming job between real Kafka topics, on Flink with checkpoints: `make test-kafka`."""

import json
import time
from contextlib import closing
from pathlib import Path

import apache_beam as beam
import kafka
import pytest

import beam_sketches as bs
from beam_sketches.ingest.iterables import batches
from beam_sketches.transforms.kafka import Broker
from pipelines import streaming_job
from tests.formats.feeds import START, numbered, orders
from tests.portable.topics import EVERY, Topics, job_flags

pytestmark = [
    pytest.mark.portable,
    pytest.mark.filterwarnings("ignore::pytest.PytestUnhandledThreadExceptionWarning"),
]

MALFORMED = [b"\xff{", b'{"user": "x"}', b'{"item": "x", "op": "explode"}', b'{"item": 2.5}']
_result_json = streaming_job.result_json


def test_kafka_to_flink_gives_the_local_answers_across_a_worker_failure(
    broker, expansion, flink, tmp_path, monkeypatch
):
    """One partition of events is empty throughout, and the erasures' topic until after a long silence."""
    order, failure = str(tmp_path / "fail"), str(tmp_path / "failed")

    def failing_once(sketches, top, timestamp=beam.DoFn.TimestampParam):
        if Path(order).exists() and not Path(failure).exists():
            Path(failure).touch()
            raise RuntimeError("the worker fails, as the test asked")
        return _result_json(sketches, top, timestamp)

    def wait_for(condition):
        topics.wait_for(condition, lambda: job.state not in ("FAILED", "DONE"))

    monkeypatch.setattr(streaming_job, "result_json", failing_once)
    topics, checkpoints = Topics(broker, "kafka-"), tmp_path / "checkpoints"
    results, start = topics.results[""], int(time.time()) // EVERY * EVERY - 60
    last = topics.send(start, 15, seed=0)
    for message in [*MALFORMED, None]:
        topics.put("events", message, last - 1)
    job = streaming_job.build(
        [
            *(
                *job_flags(broker, expansion, "kafka-"),
                "--erasures=kafka-erasures",
                "--remember=3600",
                *flink,
            ),
            *("--checkpointing_interval=1000", "--number_of_execution_retries=1"),
            *("--execution_retry_delay=100", "--state_backend=filesystem"),
            f"--state_backend_storage_path=file://{checkpoints}",
        ]
    ).run()
    try:
        wait_for(lambda: last in results)
        silent_until = time.time() + 4 * EVERY
        wait_for(lambda: time.time() > silent_until)
        last = topics.erase("item-1", int(time.time()) + 3)
        topics.put("erasures", b"no JSON", last - 1, partition=1)
        wait_for(lambda: last in results)
        topics.put("events", b'{"item": "item-1", "value": 1000}', start)  # late, and erased since
        last, before = topics.send(int(time.time()) + 10, 10, seed=1), newest(checkpoints)
        topics.erase("item-2", last - EVERY - 1)
        wait_for(lambda: newest(checkpoints) >= before + 2)
        Path(order).touch()
        wait_for(lambda: last in results)
        last = topics.send(int(time.time()) + 10, 5, seed=2)
        wait_for(lambda: last in results)
    finally:
        job.cancel()
        topics.close()

    assert Path(failure).exists() and len(results[start + EVERY]) == 1, "it did not resume from a checkpoint"
    topics.check_job(range(start + EVERY, last + 1, EVERY))
    assert len({fault["message"] for fault in topics.faults}) == len(MALFORMED) + 1


def test_a_change_feed_gives_the_local_answers_at_every_tick(broker, expansion, flink, tmp_path):
    """The rows' changes lie in two partitions, and the last of them come twice."""
    topics, start = Topics(broker, "feed-"), int(time.time()) // EVERY * EVERY - 60
    changes = [(start - START + at, *rows) for at, *rows in orders(9000, customers=10**30, seconds=20)[0]]
    messages, last = numbered(changes), start + 20 + EVERY
    stamped = [(message, message["source"]["ts_ms"] / 1000) for message in messages]
    for message, seconds in stamped + [(message, last - 1) for message in messages[-500:]]:
        topics.put(
            "events", json.dumps(message).encode(), seconds, (message["after"] or message["before"])["id"] % 2
        )
    (final,) = numbered([(last - 1 - START, None, {"id": -1, "customer": "c1", "amount": 1})], first=10**6)
    for message in final, {"status": "END"}, {"op": "d", "before": None}:
        topics.put("events", json.dumps(message).encode(), last - 1)
    (tmp_path / "feed").write_text("\n".join(map(json.dumps, [*messages, final])))
    tables = bs.read(tmp_path / "feed", format="debezium", item="customer", value="amount", deletes="retract")
    topics.events = [batch.event(row) for batch in batches(tables) for row in range(len(batch))]
    flags = ["--debezium=customer", "--value=amount", "--deletes=retract"]
    job = streaming_job.build([*job_flags(broker, expansion, "feed-"), *flags, *flink]).run()
    try:
        topics.wait_for(lambda: last in topics.results[""] and topics.faults, lambda: job.state != "FAILED")
    finally:
        job.cancel()
        topics.close()
    topics.check_job(range(start + EVERY, last + 1, EVERY))
    assert ["REPLICA IDENTITY" in fault["error"] for fault in topics.faults] == [True]


def test_the_end_of_a_transaction_is_no_record_to_wait_for(broker):
    with closing(kafka.KafkaProducer(bootstrap_servers=broker, transactional_id="test")) as producer:
        producer.init_transactions()
        producer.begin_transaction()
        producer.send("transactions", b"value", partition=0)
        producer.commit_transaction()
    with closing(Broker(broker, "transactions")) as topic:
        deadline = time.monotonic() + 30
        while topic.end(0) < 2:  # the broker writes the marker after it has answered
            assert time.monotonic() < deadline
        assert [topic.has_more(0, 0), topic.has_more(0, 1), topic.has_more(1, 0)] == [True, False, False]


def newest(checkpoints):
    """The number of the last checkpoint that was completed."""
    return max((int(path.parent.name[4:]) for path in checkpoints.glob("*/chk-*/_metadata")), default=0)
