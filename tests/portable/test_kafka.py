"""The streaming job between real Kafka topics, on Flink with checkpoints: `make test-kafka`."""

import json
import subprocess
import time
from collections import defaultdict
from pathlib import Path

import apache_beam as beam
import pytest

import beam_sketches as bs
from pipelines import streaming_job
from tests.portable.conftest import free_port, installed, java, serving
from tests.transforms.harness import history

pytestmark = [
    pytest.mark.portable,
    pytest.mark.filterwarnings("ignore::pytest.PytestUnhandledThreadExceptionWarning"),
]

PARTITIONS, EVERY, SHARDS, MEMORY = 3, 5, 2, "8KB"
MALFORMED = [b"\xff{", b'{"user": "x"}', b'{"item": "x", "op": "explode"}', b'{"item": 2.5}']
_result_json = streaming_job.result_json


@pytest.fixture(scope="module")
def broker(tmp_path_factory):
    jars, directory = installed("KAFKA_JARS", "test-kafka"), tmp_path_factory.mktemp("kafka")
    port, controller = free_port(), free_port()
    settings = {
        "process.roles": "broker,controller",
        "node.id": 1,
        "controller.quorum.voters": f"1@127.0.0.1:{controller}",
        "controller.listener.names": "CONTROLLER",
        "listeners": f"PLAINTEXT://127.0.0.1:{port},CONTROLLER://127.0.0.1:{controller}",
        "log.dirs": directory / "data",
        "num.partitions": PARTITIONS,
        "offsets.topic.replication.factor": 1,
    }
    config = directory / "server.properties"
    config.write_text("".join(f"{name}={value}\n" for name, value in settings.items()))
    format_ = java(jars, directory, "kafka.tools.StorageTool", "format", "-t", "A" * 21 + "Q", "-c", config)
    subprocess.run(format_, check=True, capture_output=True)
    with serving(java(jars, directory, "kafka.Kafka", config), port, directory / "kafka.log") as endpoint:
        yield endpoint


@pytest.fixture(scope="module")
def expansion(tmp_path_factory):
    """The connector runs inside Flink, as one of its own sources, so it needs no container and no staging."""
    directory, port = tmp_path_factory.mktemp("expansion"), free_port()
    (directory / "nothing.jar").write_bytes(b"PK\x05\x06" + bytes(18))
    command = java(
        *(installed("FLINK_JARS", "test-kafka"), directory),
        *(
            "org.apache.beam.sdk.expansion.service.ExpansionService",
            port,
            "--defaultEnvironmentType=EMBEDDED",
        ),
        *("--experiments=use_deprecated_read", f"--filesToStage={directory}/nothing.jar"),
    )
    with serving(command, port, directory / "expansion.log") as endpoint:
        yield endpoint


class Topics:
    """Writes the events and requests, and keeps what the job has published."""

    def __init__(self, broker):
        import kafka  # which only `make test-kafka` installs

        self._producer = kafka.KafkaProducer(bootstrap_servers=broker)
        for topic in ("events", "erasures", "results", "faults"):
            assert len(self._producer.partitions_for(topic)) == PARTITIONS
        self._consumer = kafka.KafkaConsumer(
            "results", "faults", bootstrap_servers=broker, auto_offset_reset="earliest"
        )
        self.events, self.results, self.faults = [], defaultdict(list), []

    def send(self, start, seconds, seed):
        """Events of times to come, so that none is late however slow the job is. Returns their last tick."""
        events = history(3000, items=30_000, seconds=seconds, seed=seed, start=start)
        requests = [bs.forget(f"item-{n}", time=start + n * seconds / 4, seq=2**63 - 1) for n in (1, 2, 3)]
        for event in events:
            fields = {"item": event.item, "op": event.op.name.lower(), "seq": event.seq}
            self._put("events", json.dumps(fields).encode(), event.time, event.seq)
        for number, request in enumerate(requests):
            self._put("erasures", json.dumps({"item": request.item}).encode(), request.time, number)
        for number, message in enumerate([*MALFORMED, None]):
            self._put("events", message, events[-1].time, number)
        self._put("erasures", b"no JSON", requests[-1].time, 2)
        self._producer.flush()
        self.events += sorted(events + requests, key=lambda event: (event.time, event.seq))
        return int(events[-1].time // EVERY + 1) * EVERY

    def _put(self, topic, message, seconds, number):
        self._producer.send(
            topic, message, b"key", partition=number % PARTITIONS, timestamp_ms=round(seconds * 1000)
        )

    def wait_for(self, condition, job):
        deadline = time.monotonic() + 300
        while not condition():
            assert time.monotonic() < deadline and job.state not in ("FAILED", "DONE"), job.state
            for record in (one for some in self._consumer.poll(500).values() for one in some):
                value = json.loads(record.value)
                (self.faults if record.topic == "faults" else self.results[value["time"]]).append(value)

    def close(self):
        self._producer.close()
        self._consumer.close()

    def expected(self, tick):
        sketches = [family(memory=MEMORY, shards=SHARDS) for family in (bs.Summary, bs.HeavyHitters)]
        events = [event for event in self.events if event.time < tick]
        return json.loads(_result_json([sketch.update(events) for sketch in sketches], 10, tick))


def test_kafka_to_flink_gives_the_local_answers_across_a_worker_failure(
    broker, expansion, flink, tmp_path, monkeypatch
):
    order, failure = str(tmp_path / "fail"), str(tmp_path / "failed")

    def failing_once(sketches, top, timestamp=beam.DoFn.TimestampParam):
        if Path(order).exists() and not Path(failure).exists():
            Path(failure).touch()
            raise RuntimeError("the worker fails, as the test asked")
        return _result_json(sketches, top, timestamp)

    monkeypatch.setattr(streaming_job, "result_json", failing_once)
    topics, checkpoints = Topics(broker), tmp_path / "checkpoints"
    start = int(time.time()) // EVERY * EVERY
    last = topics.send(start, 15, seed=0)
    job = streaming_job.build(
        [
            *("--topic=events", "--erasures=erasures", "--results=results", "--dead-letters=faults"),
            *(f"--bootstrap-servers={broker}", f"--expansion-service={expansion}"),
            *(f"--every={EVERY}", f"--shards={SHARDS}", f"--memory={MEMORY}", "--wait=2"),
            *("--runner=PortableRunner", *flink, "--checkpointing_interval=1000"),
            *("--finish_bundle_before_checkpointing", "--number_of_execution_retries=1"),
            *("--execution_retry_delay=100", "--state_backend=filesystem"),
            f"--state_backend_storage_path=file://{checkpoints}",
        ]
    ).run()
    try:
        topics.wait_for(lambda: last in topics.results, job)
        last, before = topics.send(int(time.time()) + 10, 10, seed=1), newest(checkpoints)
        topics.wait_for(lambda: newest(checkpoints) >= before + 2, job)
        Path(order).touch()
        topics.wait_for(lambda: last in topics.results, job)
        last = topics.send(int(time.time()) + 10, 5, seed=2)
        topics.wait_for(lambda: last in topics.results, job)
    finally:
        job.cancel()
        topics.close()

    assert Path(failure).exists() and len(topics.results[start + EVERY]) == 1, (
        "it did not resume from a checkpoint"
    )
    assert sorted(topics.results) == list(range(start + EVERY, last + 1, EVERY))
    for tick, results in topics.results.items():
        assert results == [topics.expected(tick)] * len(results)
    assert not topics.results[last][0]["distinct"]["exact"]
    letters = [fault["message"] for fault in topics.faults]
    assert len(set(letters)) == len(MALFORMED) + 1 and all(letters.count(one) >= 3 for one in letters)


def newest(checkpoints):
    """The number of the last checkpoint that was completed."""
    return max((int(path.parent.name[4:]) for path in checkpoints.glob("*/chk-*/_metadata")), default=0)
