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
is under way is dropped, so `look` also has spare settings, which start it again once the job is resumed.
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
_LOOK_EVERY, _NEVER = 1, 100 * 365 * 86_400
_SPARE_LOOKS = 20, 300

_LOGGER = logging.getLogger("beam_sketches")
_PARTITION, _HOLD = state.value_param("partition"), state.timer_param("hold")
_LOOK, _ANCHOR = (beam.DoFn.TimerParam(TimerSpec(name, TimeDomain.REAL_TIME)) for name in ("look", "anchor"))
#: A record's offset, its time in milliseconds and its value. A tombstone has no value.
_Record = tuple[int, int, bytes | None]


class Broker:
    """Asks how far a topic's partitions go. It joins no group and writes nothing."""

    def __init__(self, servers: str, topic: str) -> None:
        self._topic = topic
        self._consumer = KafkaConsumer(
            bootstrap_servers=servers, request_timeout_ms=15_000, allow_auto_create_topics=False
        )

    def partitions(self) -> list[int]:
        if not (numbers := self._consumer.partitions_for_topic(self._topic)):
            raise ValueError(f"Kafka has no topic {self._topic!r}")
        return sorted(numbers)

    def end(self, partition: int) -> int:
        """The offset after the partition's last record."""
        (offset,) = self._consumer.end_offsets([TopicPartition(self._topic, partition)]).values()
        return int(offset)

    def has_more(self, partition: int, offset: int) -> bool:
        """Whether there is a record from this offset on. Transactions leave offsets that have none."""
        consumer, place, end = self._consumer, TopicPartition(self._topic, partition), self.end(partition)
        if offset >= end or (offset := max(offset, consumer.beginning_offsets([place])[place])) >= end:
            return False
        consumer.assign([place])
        consumer.seek(place, offset)
        return bool(consumer.poll(500, max_records=1)) or consumer.position(place) < end

    def close(self) -> None:
        self._consumer.close()


def _openings(_: object, servers: str, topic: str) -> list[tuple[int, None]]:
    with closing(Broker(servers, topic)) as broker:
        return [(partition, None) for partition in broker.partitions()]


def _by_partition(record: Any) -> tuple[int, _Record]:
    return record.partition, (record.offset, record.timestamp, record.value)


def _set_spares(look: BaseTimer) -> None:
    for seconds in _SPARE_LOOKS:
        look.set(Timestamp.now() + seconds, dynamic_timer_tag=str(seconds))


class _HoldWatermark(beam.DoFn):
    """Gives a partition's values at their records' times. An element with no record opens the partition."""

    def __init__(self, servers: str, topic: str, resumed: bool) -> None:
        self._servers, self._topic, self._resumed = servers, topic, resumed
        self._opened: Broker | None = None
        self._complained: dict[int, float] = {}

    def _broker(self) -> Broker:
        self._opened = self._opened or Broker(self._servers, self._topic)
        return self._opened

    def teardown(self) -> None:
        if self._opened:
            self._opened.close()

    def process(
        self,
        element: tuple[int, _Record | None],
        stored: ValueState = _PARTITION,
        look: BaseTimer = _LOOK,
        anchor: BaseTimer = _ANCHOR,
    ) -> Iterator[Any]:
        (number, record), known = element, state.read_value(stored)
        if record is None:
            # The source of a job from before this step has read an unknown part, and has its own watermark.
            known = known or Partition(self._broker().end(number) if self._resumed else 0)
            stored.write(dump(known._replace(opened=Timestamp.now().micros)))
            self._hold(look, anchor)
            return
        offset, milliseconds, value = record
        known = known or Partition(0)
        stored.write(dump(known._replace(offset=offset + 1, reached=max(known.reached, milliseconds * 1000))))
        if value is not None:
            yield TimestampedValue(value, Timestamp(micros=milliseconds * 1000))

    @on_timer(_LOOK.timer_spec)
    def _look(
        self,
        number: int = beam.DoFn.KeyParam,
        stored: ValueState = _PARTITION,
        look: BaseTimer = _LOOK,
        hold: BaseTimer = _HOLD,
    ) -> None:
        known, now = state.read_value(stored), Timestamp.now().micros
        cause, held = "its records are that old, or the job is catching up", min(known.reached, now)
        if known.offset == known.looked_at:
            try:
                if self._broker().has_more(number, known.offset):
                    cause = "it has records that the job has not read"
                else:
                    held = now
            except KafkaError as error:
                cause = f"its broker does not answer ({error!r})"
        held = max(held, known.held)
        stored.write(dump(known._replace(looked_at=known.offset, held=held)))
        self._report(number, (now - (held or known.opened)) // MICROS, cause)
        _set_spares(look)
        if held > known.held:
            hold.set(Timestamp(micros=held // 1000 * 1000))
        else:
            look.set(Timestamp.now() + _LOOK_EVERY)

    @on_timer(_HOLD.timer_spec)
    def _hold(self, look: BaseTimer = _LOOK, anchor: BaseTimer = _ANCHOR) -> None:
        look.set(Timestamp.now() + _LOOK_EVERY)
        _set_spares(look)
        anchor.set(Timestamp.now() + _NEVER)

    @on_timer(_ANCHOR.timer_spec)
    def _never(self) -> None:
        """Beam wants a method for each timer."""

    def _report(self, number: int, seconds: int, cause: str) -> None:
        Metrics.gauge(metrics.NAMESPACE, f"seconds_behind_{self._topic}_{number}").set(seconds)
        if seconds >= COMPLAIN_AFTER and time.time() >= self._complained.get(number, 0) + COMPLAIN_AFTER:
            self._complained[number] = time.time()
            _LOGGER.warning(
                "partition %d of the topic %r holds results back by %d seconds: %s",
                *(number, self._topic, seconds, cause),
            )


@beam.ptransform_fn
def ReadTopic(begin: PBegin, servers: str, topic: str, expansion_service: str | None) -> PCollection:
    """The values of a topic's records from its start, each stamped with its record's time."""
    keep_step_ids(begin.pipeline)
    config = {"bootstrap.servers": servers, "auto.offset.reset": "earliest"}
    source = ReadFromKafka(config, [topic], with_metadata=True, expansion_service=expansion_service)
    keyed = beam.typehints.KV[int, Any]
    records = begin | "Read" >> source | "ByPartition" >> beam.Map(_by_partition).with_output_types(keyed)
    start = begin | "Start" >> beam.Impulse()
    openings = start | "Open" >> beam.FlatMap(_openings, servers, topic).with_output_types(keyed)
    hold = _HoldWatermark(servers, topic, is_resumed(begin.pipeline))
    both = (records, openings) | "Partitions" >> beam.Flatten()
    return both | "HoldWatermark" >> beam.ParDo(hold).with_output_types(bytes)
