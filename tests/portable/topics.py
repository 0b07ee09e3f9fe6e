"""The other end of a job on Kafka: writes its events and requests, and keeps what it has published."""

import json
import time
from collections import defaultdict
from contextlib import closing, contextmanager

import kafka

import beam_sketches as bs
from pipelines.streaming_job import result_json
from tests.portable.cluster import PATIENCE_SECONDS, until
from tests.portable.servers import PARTITIONS
from tests.transforms.harness import history

EVERY, SHARDS, MEMORY = 5, 2, "8KB"
LAST = 2**63 - 1


def job_flags(broker, expansion, name=""):
    """Those of the streaming job, for the topics whose names begin with `name`."""
    return [
        *(f"--topic={name}events", f"--results={name}results", f"--dead-letters={name}faults"),
        *(f"--bootstrap-servers={broker}", f"--expansion-service={expansion}"),
        *(f"--every={EVERY}", f"--shards={SHARDS}", f"--memory={MEMORY}", "--wait=2"),
        *("--runner=PortableRunner", "--finish_bundle_before_checkpointing"),
    ]


class Topics:
    """The last partition of the events stays empty. `results` are by case and tick; the job's case is ""."""

    def __init__(self, broker, name=""):
        self._name, self._broker, self._former_producers = name, broker, []
        self._producer = kafka.KafkaProducer(bootstrap_servers=broker)
        for topic in ("events", "erasures", "more-erasures", "results", "faults"):
            assert len(self._producer.partitions_for(name + topic)) == PARTITIONS
        self._consumer = kafka.KafkaConsumer(
            name + "results", name + "faults", bootstrap_servers=broker, auto_offset_reset="earliest"
        )
        self.events, self.requests = [], defaultdict(list)
        self.results, self.faults = defaultdict(lambda: defaultdict(list)), []

    def send(self, start, seconds, seed, size=3000, partitions=PARTITIONS - 1):
        """Events from `start` on, and their last tick. Times to come are not late however slow a test is."""
        events = history(size, items=30_000, seconds=seconds, seed=seed, start=start)
        for event in events:
            fields = {"item": event.item, "op": event.op.name.lower(), "seq": event.seq}
            self.put("events", json.dumps(fields).encode(), event.time, event.seq % partitions)
        self.events += events
        return self._flushed(events[-1].time)

    def erase(self, item, time, topic="erasures", partition=0):
        """A request, and its tick."""
        self.put(topic, json.dumps({"item": item}).encode(), time, partition)
        self.requests[topic].append(bs.forget(item, time=time, seq=LAST))
        return self._flushed(time)

    def put(self, topic, message, seconds, partition=0, **more):
        milliseconds = round(seconds * 1000)
        record = {"key": b"key", "partition": partition, "timestamp_ms": milliseconds} | more
        self._producer.send(self._name + topic, message, **record)

    def add_partitions(self, topic, count):
        """Give the topic this many partitions in all. From here on, records are compressed."""
        with closing(kafka.KafkaAdminClient(bootstrap_servers=self._broker)) as admin:
            admin.create_partitions({self._name + topic: count})
            until(lambda: len(admin.describe_topics([self._name + topic])[0]["partitions"]) == count)
        self._producer.flush()
        self._former_producers.append(self._producer)  # Another thread may still be using it.
        self._producer = kafka.KafkaProducer(bootstrap_servers=self._broker, compression_type="snappy")

    @contextmanager
    def transaction(self, items, seconds, partition=0, commit=True):
        """A transaction that inserts the items, and is open while the block runs."""
        producer = kafka.KafkaProducer(bootstrap_servers=self._broker, transactional_id=self._name + items[0])
        with closing(producer):
            producer.init_transactions()
            producer.begin_transaction()
            for item in items:
                message = json.dumps({"item": item, "value": 10_000}).encode()
                producer.send(
                    self._name + "events", message, partition=partition, timestamp_ms=seconds * 1000
                )
            producer.flush()
            yield
            if commit:
                producer.commit_transaction()
                self.events += [bs.insert(item, 10_000, time=seconds, seq=0) for item in items]
            else:
                producer.abort_transaction()

    def abort(self, items, seconds, partition=0):
        """Insertions that must never count."""
        with self.transaction(items, seconds, partition, commit=False):
            pass

    def _flushed(self, time):
        self._producer.flush()
        return int(time // EVERY + 1) * EVERY

    def wait_for(self, condition, is_running, seconds=PATIENCE_SECONDS):
        deadline = time.monotonic() + seconds
        while not condition():
            assert time.monotonic() < deadline and is_running()
            for record in (one for some in self._consumer.poll(500).values() for one in some):
                value = json.loads(record.value)
                if record.topic.endswith("faults"):
                    self.faults.append(value)
                else:
                    self.results[value.pop("case", "")][value["time"]].append(value)

    def close(self):
        for client in (*self._former_producers, self._producer, self._consumer):
            client.close()

    def in_order(self, topic):
        """The events, with the requests of a topic."""
        return sorted(self.events + self.requests[topic], key=lambda event: (event.time, event.seq))

    def check_job(self, ticks, topic="erasures", case=""):
        """Each tick has been published, each time with the local sketches' answers."""
        sketches = [family(memory=MEMORY, shards=SHARDS) for family in (bs.Summary, bs.HeavyHitters)]
        results, events, done = self.results[case], self.in_order(topic), float("-inf")
        assert sorted(results) == list(ticks), case
        for tick in ticks:
            for sketch in sketches:
                sketch.update([event for event in events if done <= event.time < tick])
            expected, done = json.loads(result_json(sketches, 10, tick)), tick
            assert results[tick] == [expected] * len(results[tick]), (case, expected, results[tick])
        assert not expected["distinct"]["exact"]
