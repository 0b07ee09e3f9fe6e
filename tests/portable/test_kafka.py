"""The streaming job between real Kafka topics, on Flink with checkpoints: `make test-kafka`."""

import json
import logging
import time
from contextlib import closing
from pathlib import Path

import apache_beam as beam
import kafka
import pytest

import beam_sketches as bs
from beam_sketches.ingest.iterables import batches
from beam_sketches.transforms.kafka import Broker, Properties, connector, read_properties
from beam_sketches.transforms.kafka.broker import Rest
from pipelines import streaming_job
from tests.formats.feeds import START, numbered, orders
from tests.portable import secured
from tests.portable.cluster import until
from tests.portable.servers import PARTITIONS
from tests.portable.topics import EVERY, Topics, job_flags

pytestmark = [
    pytest.mark.portable,
    pytest.mark.filterwarnings("ignore::pytest.PytestUnhandledThreadExceptionWarning"),
]

MALFORMED = [
    *(
        b"\xff{",
        b'{"user": "x"}',
        b'{"item": "x", "op": "explode"}',
        b'{"item": 2.5}',
        b'{"item": "\\ud800"}',
    ),
    *(b"\xff" * (256 << 10), b'{"item": ' + b"[" * 800 + b"]" * 800 + b"}"),
]
_result_json = streaming_job.result_json


def test_kafka_to_flink_gives_the_local_answers_across_a_worker_failure(
    broker, broker_folder, expansion, flink, tmp_path, tmp_path_factory, monkeypatch, caplog
):
    """The job has only the listener that demands SASL over SSL.

    One partition of events is empty throughout, and the erasures' topic until after a long silence.
    """
    order, failure = str(tmp_path / "fail"), str(tmp_path / "failed")

    def failing_once(sketches, top, timestamp=beam.DoFn.TimestampParam, **limit):
        if Path(order).exists() and not Path(failure).exists():
            Path(failure).touch()
            raise RuntimeError("the worker fails, as the test asked")
        return _result_json(sketches, top, timestamp, **limit)

    def wait_for(condition):
        topics.wait_for(condition, lambda: job.state not in ("FAILED", "DONE"))

    monkeypatch.setattr(streaming_job, "result_json", failing_once)
    topics, checkpoints = Topics(broker, "kafka-"), tmp_path / "checkpoints"
    results, start = topics.results[""], int(time.time()) // EVERY * EVERY - 60
    last = topics.send(start, 15, seed=0)
    for message in MALFORMED:
        topics.put("events", message, last - 1, key=None, headers=[("empty", b"")])
    topics.put("events", None, last - 1)
    topics.abort(["aborted-1", "aborted-2", "aborted-3"], start + 1)
    caplog.set_level(logging.DEBUG, "kafka")
    pipeline = streaming_job.build(
        [
            *job_flags(secured.ADDRESS, expansion, "kafka-"),
            f"--kafka-config={broker_folder}/client.properties",
            *("--erasures=kafka-erasures", "--remember=3600", *flink),
            *("--checkpointing_interval=1000", "--number_of_execution_retries=1"),
            *("--execution_retry_delay=100", "--state_backend=filesystem"),
            f"--state_backend_storage_path=file://{checkpoints}",
        ]
    )
    job = pipeline.run()
    try:
        wait_for(lambda: last in results)
        # Were the watermark to pass it, this item would be missing from some ticks.
        with topics.transaction(["committed"], int(time.time()) + 3, partition=1):
            silent_until = time.time() + 4 * EVERY
            wait_for(lambda: time.time() > silent_until)
        topics.add_partitions("erasures", PARTITIONS + 1)
        topics.add_partitions("events", 2 * PARTITIONS + 1)
        topics.abort(["aborted-4"], int(time.time()) + 3, partition=PARTITIONS)
        last = topics.erase("item-1", int(time.time()) + 3, partition=PARTITIONS)
        topics.put("erasures", b"no JSON", last - 1, partition=1)
        wait_for(lambda: last in results)
        topics.put("events", b'{"item": "item-1", "value": 1000}', start)  # late, and erased since
        last, before = topics.send(int(time.time()) + 10, 10, seed=1, partitions=7), newest(checkpoints)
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
    assert {fault["message"][:8] for fault in topics.faults if "cut" in fault} == {"\\xff\\xff"}

    steps = pipeline.to_runner_api().components.transforms.values()
    shown = b"".join(item.payload for step in steps for item in step.display_data)
    logs = b"".join(log.read_bytes() for log in tmp_path_factory.getbasetemp().glob("*/*.log"))
    assert b"read_committed" in shown and b"ConsumerConfig values" in logs
    assert b"hunter2" not in shown + logs + caplog.text.encode()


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


def test_only_an_open_transaction_is_waited_for(broker):
    def read(offset=0, most=10):
        records, offset, rest = topic.read(0, offset, most)
        return [json.loads(value)["item"] for _, _, value in records], offset, rest

    with closing(Topics(broker, "transactions-")) as topics:
        topic = Broker(broker, "transactions-events")
        with topics.transaction(["a", "b"], 1):
            assert read() == ([], 0, Rest.OPEN_TRANSACTION)
        topics.abort(["c"], 2)
        until(lambda: read() == (["a", "b"], 5, Rest.NOTHING), 30)  # The broker writes its markers later.
        assert read(most=1) == (["a"], 1, Rest.MORE_RECORDS)
        assert read(2) == read(5) == ([], 5, Rest.NOTHING)
        assert read(99) == read(), "a topic that was made anew is read from its start"
        with topics.transaction(["d"], 3):
            assert read(1) == (["b"], 5, Rest.OPEN_TRANSACTION)
    with closing(kafka.KafkaAdminClient(bootstrap_servers=broker)) as admin, closing(topic):
        until(lambda: read(5) == (["d"], 7, Rest.NOTHING), 30)
        admin.delete_records({kafka.TopicPartition("transactions-events", 0): 7})
        assert read() == ([], 7, Rest.NOTHING)


def test_a_plain_login_works_and_a_wrong_password_does_not(broker, broker_folder, monkeypatch):
    def login(password):
        jaas = f"{secured.PLAIN_LOGIN} username='job' password='{password}';"
        changes = {"sasl.mechanism": "PLAIN", "sasl.jaas.config": jaas}
        return Properties(read_properties(broker_folder / "client.properties") | changes)

    Topics(broker, "plain-").close()
    with closing(Broker(secured.ADDRESS, "plain-events", login(secured.PASSWORD))) as topic:
        assert topic.partition_count() == PARTITIONS
    monkeypatch.setattr("beam_sketches.transforms.kafka.broker._REQUEST_TIMEOUT_MS", 2000)
    with pytest.raises(ConnectionError, match="or refuses the login"):
        Broker(secured.ADDRESS, "plain-events", login("wrong"))


def test_a_drainable_job_takes_its_topics_kind_of_time(broker, caplog):
    with closing(kafka.KafkaAdminClient(bootstrap_servers=broker)) as admin:
        admin.create_topics(
            {"stamped": {"configs": {"message.timestamp.type": "LogAppendTime"}}, "usual": {}}
        )
    until(lambda: connector.timestamp_policy(broker, "stamped", Properties()) == "LogAppendTime", 30)
    caplog.clear()
    assert connector.timestamp_policy(broker, "usual", Properties()) == "CreateTime" and not caplog.text
    assert connector.timestamp_policy(broker, "missing", Properties()) == "CreateTime"
    assert "could not be asked" in caplog.text


def newest(checkpoints):
    """The number of the last checkpoint that was completed."""
    return max((int(path.parent.name[4:]) for path in checkpoints.glob("*/chk-*/_metadata")), default=0)
