"""The watermark that the streaming job keeps for a Kafka partition, with a broker that the test plays."""

from types import SimpleNamespace
from unittest.mock import Mock

import pytest
from apache_beam.utils.timestamp import Timestamp
from kafka.errors import KafkaTimeoutError

from beam_sketches.transforms import kafka
from tests.streams.snapshots import FOLDER

NOW = 1_790_000_000


class Partition:
    """Partition 2 of the topic "events", on a clock that the test moves."""

    def __init__(self, monkeypatch, end, resumed=False):
        self.now, self.held, self.stored, self.lags = NOW, None, None, {}
        self.broker = Mock(end=lambda _: end, has_more=lambda _, offset: offset < end)
        monkeypatch.setattr(kafka, "Broker", lambda *_: self.broker)
        monkeypatch.setattr(Timestamp, "now", lambda: Timestamp(self.now))
        gauge = lambda _, name: SimpleNamespace(set=lambda value: self.lags.update({name: value}))  # noqa: E731
        monkeypatch.setattr(kafka.Metrics, "gauge", gauge)
        self.step = kafka._HoldWatermark("broker", "events", resumed)
        assert self.take(None) == []

    def read(self):
        return self.stored

    def write(self, value):
        self.stored = value

    def take(self, record):
        return [(one.value, one.timestamp) for one in self.step.process((2, record), self, Mock(), Mock())]

    def after(self, seconds):
        """The watermark once the step has looked again."""
        self.now, look, hold = self.now + seconds, Mock(), Mock()
        self.step._look(2, self, look, hold)
        spares = [call for call in look.set.call_args_list if call.kwargs]
        assert spares and look.set.call_count - len(spares) + hold.set.call_count == 1
        self.held = hold.set.call_args.args[0] if hold.set.called else self.held
        return self.held


def test_an_empty_partition_follows_the_clock(monkeypatch):
    partition = Partition(monkeypatch, end=0)
    assert [partition.after(1) for _ in range(3)] == [None, NOW + 2, NOW + 3]


def test_a_backlog_holds_the_watermark_at_its_records_and_is_named(monkeypatch, caplog):
    partition = Partition(monkeypatch, end=3)
    assert [partition.after(1), partition.after(1)] == [None, None] and not caplog.text
    assert partition.take((0, 1000 * (NOW - 500), b"first")) == [(b"first", NOW - 500)]
    assert partition.take((1, 1000 * (NOW - 600), None)) == []
    assert [partition.after(1), partition.after(1)] == [NOW - 500] * 2
    assert partition.lags == {"seconds_behind_events_2": 504}
    assert caplog.text.count("partition 2 of the topic 'events' holds results back by 503 seconds") == 1
    partition.take((2, 1000 * (NOW + 9999), b"from the future"))
    assert [partition.after(1), partition.after(1)] == [NOW + 5, NOW + 6]


@pytest.mark.parametrize("cause", ["has not read", "does not answer"])
def test_a_partition_that_cannot_be_read_holds_the_watermark_and_says_why(monkeypatch, caplog, cause):
    partition = Partition(monkeypatch, end=1)
    if cause == "does not answer":
        partition.broker.has_more = Mock(side_effect=KafkaTimeoutError())
    assert [partition.after(1), partition.after(kafka.COMPLAIN_AFTER)] == [
        None,
        None,
    ] and cause in caplog.text


def test_a_job_from_before_this_step_is_not_held_by_records_that_it_has_read(monkeypatch):
    partition = Partition(monkeypatch, end=7, resumed=True)
    assert [partition.after(1), partition.after(1)] == [None, NOW + 2]


def test_stored_state_is_continued(monkeypatch):
    """The partition was read up to offset 7, and held the watermark 500 seconds ago."""
    partition = Partition(monkeypatch, end=8)
    partition.stored = bytes.fromhex((FOLDER / "version-3-partition.hex").read_text())
    assert partition.after(1) is None and partition.lags == {"seconds_behind_events_2": 501}
    partition.take((7, 1000 * NOW, b""))
    assert partition.after(1) == NOW
