"""Reads a Kafka topic with a watermark that no empty partition stalls and no stop sends to the end of time.

Beam's own watermark for record times stands still until every partition has had a record
(apache/beam#20908). And when Flink stops a job for a savepoint, Beam's source sends the end of time, which
clears all state after it. So here the source's watermark is only the clock. Each partition's records then
pass a step that holds the watermark back itself: at the newest record's time, or at the last moment at which
the broker had nothing more.

Python cannot place a hold directly. A timer on the clock holds the timestamp of the call that set it, and a
timer on the watermark is called with its own time. So `look` finds the time to hold and sets `hold` for it,
which sets `look` again. Flink lets go of a timer's hold as soon as it fires, before the next one is set, so
each `hold` also sets `anchor`, which lies too far ahead to fire. A timer on the clock that fires while a stop
is under way is dropped, so `look` also has backup settings, which restart it once the job is resumed.
"""

import logging
import time
from collections.abc import Iterator
from contextlib import closing
from typing import Any

import apache_beam as beam
from apache_beam.io.kafka import ReadFromKafka
from apache_beam.metrics import Metrics
from apache_beam.pvalue import PBegin, PCollection
from apache_beam.transforms.timeutil import TimeDomain
from apache_beam.transforms.userstate import BaseTimer, TimerSpec, on_timer
from apache_beam.transforms.window import TimestampedValue
from apache_beam.utils.timestamp import Timestamp
from kafka import KafkaConsumer, TopicPartition
from kafka.errors import KafkaError

from beam_sketches.model.quantities import MICROS
from beam_sketches.transforms.common import metrics
from beam_sketches.transforms.common.records import Partition, dump
from beam_sketches.transforms.common.surroundings import is_resumed
from beam_sketches.transforms.streaming import state
from beam_sketches.transforms.streaming.state import ValueState
from beam_sketches.transforms.streaming.step_ids import keep_step_ids

#: A partition that holds the watermark so many seconds behind the clock is named in the log, this often.
COMPLAIN_AFTER = 60
#: Seconds between two checks of a partition.
_LOOK_EVERY = 1
#: Seconds after which the backup settings of `look` fire.
_BACKUP_LOOKS_AFTER = (20, 300)
#: The seconds in a hundred years.
_NEVER = 100 * 365 * 86_400
_REQUEST_TIMEOUT_MS = 15_000
_POLL_TIMEOUT_MS = 500
_MICROS_PER_MS = 1000

_LOGGER = logging.getLogger("beam_sketches")
_PARTITION = state.value_param("partition")
_HOLD = state.timer_param("hold")
_LOOK = beam.DoFn.TimerParam(TimerSpec("look", TimeDomain.REAL_TIME))
_ANCHOR = beam.DoFn.TimerParam(TimerSpec("anchor", TimeDomain.REAL_TIME))

#: A record's offset, its time in milliseconds and its value. A tombstone has no value.
_Record = tuple[int, int, bytes | None]


class Broker:
    """Asks how far a topic's partitions go. It joins no group and writes nothing."""

    def __init__(self, servers: str, topic: str) -> None:
        self._topic = topic
        self._consumer = KafkaConsumer(
            bootstrap_servers=servers, request_timeout_ms=_REQUEST_TIMEOUT_MS, allow_auto_create_topics=False
        )

    def partitions(self) -> list[int]:
        """The numbers of the topic's partitions, in order."""
        numbers = self._consumer.partitions_for_topic(self._topic)
        if not numbers:
            raise ValueError(f"Kafka has no topic {self._topic!r}")
        return sorted(numbers)

    def end(self, partition: int) -> int:
        """The offset after the partition's last record."""
        (offset,) = self._consumer.end_offsets([TopicPartition(self._topic, partition)]).values()
        return int(offset)

    def has_more(self, partition: int, offset: int) -> bool:
        """Whether there is a record from this offset on. Transactions leave offsets that have none."""
        consumer = self._consumer
        topic_partition = TopicPartition(self._topic, partition)
        end = self.end(partition)
        if offset >= end:
            return False
        # The broker may have deleted the records at this offset.
        beginning = consumer.beginning_offsets([topic_partition])[topic_partition]
        offset = max(offset, beginning)
        if offset >= end:
            return False
        consumer.assign([topic_partition])
        consumer.seek(topic_partition, offset)
        records = consumer.poll(_POLL_TIMEOUT_MS, max_records=1)
        return bool(records) or consumer.position(topic_partition) < end

    def close(self) -> None:
        """Close the connection."""
        self._consumer.close()


def _openings(_: object, servers: str, topic: str) -> list[tuple[int, None]]:
    """An element with no record for each partition, so that an empty one holds the watermark too."""
    with closing(Broker(servers, topic)) as broker:
        return [(partition, None) for partition in broker.partitions()]


def _by_partition(record: Any) -> tuple[int, _Record]:
    return record.partition, (record.offset, record.timestamp, record.value)


def _set_backup_looks(look: BaseTimer) -> None:
    for seconds in _BACKUP_LOOKS_AFTER:
        look.set(Timestamp.now() + seconds, dynamic_timer_tag=str(seconds))


class _HoldWatermark(beam.DoFn):
    """Gives a partition's values at their records' times. An element with no record opens the partition."""

    def __init__(self, servers: str, topic: str, resumed: bool) -> None:
        self._servers = servers
        self._topic = topic
        self._resumed = resumed
        self._open_broker: Broker | None = None
        #: When each partition was last named in the log, in seconds since 1970.
        self._complained_at: dict[int, float] = {}

    def _broker(self) -> Broker:
        """The connection to the broker, which is opened on first use."""
        if self._open_broker is None:
            self._open_broker = Broker(self._servers, self._topic)
        return self._open_broker

    def teardown(self) -> None:
        if self._open_broker is not None:
            self._open_broker.close()

    def process(
        self,
        element: tuple[int, _Record | None],
        stored: ValueState = _PARTITION,
        look: BaseTimer = _LOOK,
        anchor: BaseTimer = _ANCHOR,
    ) -> Iterator[Any]:
        number, record = element
        partition = state.read_value(stored)
        if record is None:
            if partition is None:
                # A resumed job with no state here began without this step. Its source has read an unknown
                # part of the partition, and has its own watermark.
                partition = Partition(offset=self._broker().end(number) if self._resumed else 0)
            stored.write(dump(partition._replace(opened_at=Timestamp.now().micros)))
            self._hold(look, anchor)
            return
        if partition is None:
            partition = Partition(offset=0)
        offset, milliseconds, value = record
        micros = milliseconds * _MICROS_PER_MS
        partition = partition._replace(offset=offset + 1, newest=max(partition.newest, micros))
        stored.write(dump(partition))
        if value is not None:
            yield TimestampedValue(value, Timestamp(micros=micros))

    @on_timer(_LOOK.timer_spec)
    def _look(
        self,
        number: int = beam.DoFn.KeyParam,
        stored: ValueState = _PARTITION,
        look: BaseTimer = _LOOK,
        hold: BaseTimer = _HOLD,
    ) -> None:
        """Check a partition. Move the hold if the watermark may advance, and else check again soon."""
        partition = state.read_value(stored)
        now = Timestamp.now().micros
        complete_until, cause = self._complete_until(number, partition, now)
        watermark = max(complete_until, partition.watermark)
        stored.write(dump(partition._replace(checked_offset=partition.offset, watermark=watermark)))

        behind_since = watermark or partition.opened_at  # The watermark is 0 until it first moves.
        self._report_lag(number, (now - behind_since) // MICROS, cause)
        _set_backup_looks(look)
        if watermark > partition.watermark:
            hold.set(Timestamp(micros=watermark // _MICROS_PER_MS * _MICROS_PER_MS))
        else:
            look.set(Timestamp.now() + _LOOK_EVERY)

    def _complete_until(self, number: int, partition: Partition, now: int) -> tuple[int, str]:
        """The time up to which a partition's records have been read, and why, should that be long ago.

        The broker is asked only if no record has come since the last check.
        """
        newest = min(partition.newest, now)
        usual_cause = "its records are that old, or the job is catching up"
        if partition.offset != partition.checked_offset:
            return newest, usual_cause
        try:
            has_more = self._broker().has_more(number, partition.offset)
        except KafkaError as error:
            return newest, f"its broker does not answer ({error!r})"
        if has_more:
            return newest, "it has records that the job has not read"
        return now, usual_cause

    @on_timer(_HOLD.timer_spec)
    def _hold(self, look: BaseTimer = _LOOK, anchor: BaseTimer = _ANCHOR) -> None:
        """Set the timers on the clock, which hold the watermark at the timestamp of this call."""
        look.set(Timestamp.now() + _LOOK_EVERY)
        _set_backup_looks(look)
        anchor.set(Timestamp.now() + _NEVER)

    @on_timer(_ANCHOR.timer_spec)
    def _never(self) -> None:
        """Beam wants a method for each timer."""

    def _report_lag(self, number: int, seconds: int, cause: str) -> None:
        """Set the partition's gauge, and now and then log a long lag with its cause."""
        Metrics.gauge(metrics.NAMESPACE, f"seconds_behind_{self._topic}_{number}").set(seconds)
        next_complaint = self._complained_at.get(number, 0) + COMPLAIN_AFTER
        if seconds >= COMPLAIN_AFTER and time.time() >= next_complaint:
            self._complained_at[number] = time.time()
            message = "partition %d of the topic %r holds results back by %d seconds: %s"
            _LOGGER.warning(message, number, self._topic, seconds, cause)


@beam.ptransform_fn
def ReadTopic(begin: PBegin, servers: str, topic: str, expansion_service: str | None) -> PCollection:
    """The values of a topic's records from its start, each stamped with its record's time."""
    keep_step_ids(begin.pipeline)
    config = {"bootstrap.servers": servers, "auto.offset.reset": "earliest"}
    source = ReadFromKafka(config, [topic], with_metadata=True, expansion_service=expansion_service)
    keyed = beam.typehints.KV[int, Any]
    records = begin | "Read" >> source
    keyed_records = records | "ByPartition" >> beam.Map(_by_partition).with_output_types(keyed)
    start = begin | "Start" >> beam.Impulse()
    openings = start | "Open" >> beam.FlatMap(_openings, servers, topic).with_output_types(keyed)
    hold = _HoldWatermark(servers, topic, is_resumed(begin.pipeline))
    both = (keyed_records, openings) | "Partitions" >> beam.Flatten()
    return both | "HoldWatermark" >> beam.ParDo(hold).with_output_types(bytes)
