"""How the streaming job follows a Kafka topic's partitions, with a broker that the test plays."""

from types import SimpleNamespace
from unittest.mock import Mock

import pytest
from apache_beam.utils.timestamp import Timestamp
from kafka.errors import KafkaTimeoutError

from beam_sketches.transforms.kafka import Properties, topic
from beam_sketches.transforms.kafka.broker import Reading, Rest
from tests.streams.snapshots import FOLDER

NOW = 1_790_000_000


class Broker:
    """`logs` has each partition's records as (seconds, value). A transaction is open in those of `open`."""

    def __init__(self, records):
        self.logs, self.open = [[], [], list(records)], set()

    def partition_count(self):
        return len(self.logs)

    def end(self, number):
        return len(self.logs[number])

    def read(self, number, offset, most):
        log = [(place, 1000 * seconds, value) for place, (seconds, value) in enumerate(self.logs[number])]
        records = log[offset : offset + most]
        rest = Rest.OPEN_TRANSACTION if number in self.open else Rest.NOTHING
        return Reading(records, offset + len(records), Rest.MORE_RECORDS if log[offset + most :] else rest)


class Key:
    """The key of partition 2 of the three of the topic "events", on a clock that the test moves."""

    def __init__(self, monkeypatch, records=(), resumed=False):
        self.now, self.held, self.stored, self.lags, self.values = NOW, None, None, {}, []
        self.broker = Broker(records)
        monkeypatch.setattr(topic, "Broker", lambda *_: self.broker)
        monkeypatch.setattr(Timestamp, "now", lambda: Timestamp(self.now))
        gauge = lambda _, name: SimpleNamespace(set=lambda value: self.lags.update({name: value}))  # noqa: E731
        monkeypatch.setattr(topic.Metrics, "gauge", gauge)
        self.step = topic._HoldWatermark("broker", "events", Properties(), resumed)
        assert self.take(3) == []

    def read(self):
        return self.stored

    def write(self, value):
        self.stored = value

    def take(self, record):
        outputs = self.step.process((2, record), self, Mock(), Mock())
        return [(output.value, output.timestamp) for output in outputs]

    def after(self, seconds):
        """The watermark once the step has looked again. What it reads itself goes into `values`."""
        self.now, look, hold = self.now + seconds, Mock(), Mock()
        self.values += [(output.value, output.timestamp) for output in self.step._look(2, self, look, hold)]
        backups = [call for call in look.set.call_args_list if call.kwargs]
        assert backups and look.set.call_count - len(backups) + hold.set.call_count == 1
        self.held = hold.set.call_args.args[0] if hold.set.called else self.held
        return self.held


def test_an_empty_partition_follows_the_clock(monkeypatch):
    key = Key(monkeypatch)
    assert [key.after(1) for _ in range(3)] == [None, NOW + 2, NOW + 3]


def test_a_backlog_holds_the_watermark_at_its_records_and_is_named(monkeypatch, caplog):
    key = Key(monkeypatch, [(0, b"")] * 3)
    assert [key.after(1), key.after(1)] == [None, None] and not caplog.text
    assert key.take((0, 1000 * (NOW - 500), b"first")) == [(b"first", NOW - 500)]
    assert key.take((1, 1000 * (NOW - 600), None)) == []
    assert [key.after(1), key.after(1)] == [NOW - 500] * 2
    assert key.lags == {"seconds_behind_events_2": 504}
    assert caplog.text.count("partition 2 of the topic 'events' holds results back by 503 seconds") == 1
    key.take((2, 1000 * (NOW + 9999), b"from the future"))
    assert [key.after(1), key.after(1)] == [NOW + 5, NOW + 6] and not key.values


@pytest.mark.parametrize("cause", ["has not read", "does not answer", "transaction open"])
def test_a_partition_that_cannot_be_read_holds_the_watermark_and_says_why(monkeypatch, caplog, cause):
    key = Key(monkeypatch, [(0, b"")] if cause == "has not read" else [])
    key.broker.open = {2}
    if cause == "does not answer":
        key.broker.read = Mock(side_effect=KafkaTimeoutError())
    assert [key.after(1), key.after(topic.COMPLAIN_AFTER)] == [None, None] and cause in caplog.text


@pytest.mark.parametrize("milliseconds", [-1, 10**6 * NOW, 2**63 - 1])
def test_a_record_whose_time_cannot_be_true_gets_that_of_the_clock(monkeypatch, milliseconds):
    assert Key(monkeypatch).take((0, milliseconds, b"request")) == [(b"request", NOW)]


def test_added_partitions_are_read_once_from_their_start_and_hold_the_watermark(monkeypatch, caplog):
    monkeypatch.setattr(topic, "_MOST_RECORDS", 2)
    key = Key(monkeypatch)
    assert [key.after(1), key.after(1)] == [None, NOW + 2]
    of_others = [(NOW, b"another key's")]
    key.broker.logs += [of_others, of_others, [(NOW + 3, b"a"), (NOW + 4, None), (NOW + 5, b"b")]]
    assert [key.after(10), key.after(1), key.after(1)] == [NOW + 4, NOW + 5, NOW + 14]
    key.broker.logs += [of_others, of_others, [(NOW + 20, b"c")]]
    key.broker.open = {8}
    assert [key.after(10), key.after(100)] == [NOW + 20] * 2
    assert "partition 8 of the topic 'events' holds results back" in caplog.text
    assert "partition 5" not in caplog.text

    read, key.broker.read = key.broker.read, Mock(side_effect=KafkaTimeoutError())
    assert key.after(1) == NOW + 20
    key.broker.read, key.broker.open = read, set()
    assert key.after(1) == key.now
    assert key.values == [(b"a", NOW + 3), (b"b", NOW + 5), (b"c", NOW + 20)]


def test_a_job_from_before_this_step_is_not_held_by_records_that_it_has_read(monkeypatch, caplog):
    key = Key(monkeypatch, [(0, b"")] * 7, resumed=True)
    assert "does not say how far partition 2 of the topic 'events' was read" in caplog.text
    assert [key.after(1), key.after(1)] == [None, NOW + 2]
    assert key.take((5, 1000, b"not yet read after all")) and not key.values


def test_with_state_of_version_3_the_step_reads_on_itself(monkeypatch):
    """The partition was read up to offset 7, and held the watermark 500 seconds ago."""
    key = Key(monkeypatch, [(0, b"read")] * 7 + [(NOW - 400, b"committed")])
    key.stored = bytes.fromhex((FOLDER / "version-3-partition.hex").read_text())
    assert key.take((7, 1000 * NOW, b"perhaps aborted")) == []
    assert [key.after(1), key.after(1)] == [NOW - 400, NOW + 2]
    key.broker.logs += [[], [], [(NOW + 2, b"added")]]
    key.after(1)
    assert key.values == [(b"committed", NOW - 400), (b"added", NOW + 2)]


def test_state_of_version_4_is_continued(monkeypatch):
    """The source has read the partition up to offset 7, and the step has read one record of partition 5."""
    key = Key(monkeypatch, [(0, b"read")] * 8)
    key.broker.logs += [[], [], [(0, b"read"), (NOW, b"new")]]
    key.stored = bytes.fromhex((FOLDER / "version-4-partition.hex").read_text())
    assert key.after(1) is None and key.lags["seconds_behind_events_2"] == 501
    assert key.take((7, 1000 * NOW, b"")) and key.after(1) == NOW
    assert key.values == [(b"new", NOW)]
