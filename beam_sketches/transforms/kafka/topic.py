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

Beam's source lists the partitions once, and Flink keeps that list and the source's settings in every
savepoint. So the step reads two kinds of partition itself: those that were added since, and those of a job
whose source is too old to leave out aborted records. With n partitions at the start, the key of partition k
also reads k + n, k + 2n and so on, and holds the watermark for them all.
"""

import logging
import time
from collections.abc import Iterator
from contextlib import closing
from typing import Any, NamedTuple

import apache_beam as beam
from apache_beam.metrics import Metrics
from apache_beam.pvalue import PBegin, PCollection
from apache_beam.transforms.timeutil import TimeDomain
from apache_beam.transforms.userstate import BaseTimer, TimerSpec, on_timer
from apache_beam.transforms.window import TimestampedValue
from apache_beam.utils.timestamp import Timestamp

from beam_sketches.model.quantities import MICROS
from beam_sketches.transforms.common import metrics
from beam_sketches.transforms.common.records import Partition, dump
from beam_sketches.transforms.common.surroundings import is_resumed
from beam_sketches.transforms.kafka import connector
from beam_sketches.transforms.kafka.broker import Broker, Record, Rest
from beam_sketches.transforms.kafka.security import check_early
from beam_sketches.transforms.kafka.settings import Properties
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
#: One check reads at most so many records of a partition.
_MOST_RECORDS = 50_000
#: A record's time is not believed if it is more than so many microseconds ahead of the clock.
_FURTHEST_AHEAD = 86_400 * MICROS
_MICROS_PER_MS = 1000

_UNKNOWN_PARTITION = (
    "the savepoint does not say how far partition %d of the topic %r was read; if that partition was added "
    "after an earlier release started this job, none of its records count, so start the job afresh"
)
_IS_BEHIND = "its records are that old, or the job is catching up"
_CAUSES = {
    Rest.NOTHING: _IS_BEHIND,
    Rest.MORE_RECORDS: "it has records that the job has not read",
    Rest.OPEN_TRANSACTION: "a producer has left a transaction open in it",
}

_LOGGER = logging.getLogger("beam_sketches")
_PARTITION = state.value_param("partition")
_HOLD = state.timer_param("hold")
_LOOK = beam.DoFn.TimerParam(TimerSpec("look", TimeDomain.REAL_TIME))
_ANCHOR = beam.DoFn.TimerParam(TimerSpec("anchor", TimeDomain.REAL_TIME))


class _Progress(NamedTuple):
    """What a check has found of one partition."""

    number: int
    #: The offset to go on from.
    offset: int
    #: The time up to which its records have been read, and why, should that be long ago.
    complete_until: int
    cause: str
    #: The values that the check itself has read.
    values: tuple[TimestampedValue, ...] = ()


def _openings(_: object, servers: str, topic: str, properties: Properties) -> list[tuple[int, int]]:
    """The number of partitions under the key of each, so that an empty one holds the watermark too."""
    with closing(Broker(servers, topic, properties)) as broker:
        count = broker.partition_count()
    return [(partition, count) for partition in range(count)]


def _by_partition(record: Any) -> tuple[int, Record]:
    return record.partition, (record.offset, record.timestamp, record.value)


def _time_of(milliseconds: int) -> int:
    """A record's time in microseconds, or the clock's if it has none that can be true.

    A request with its time in another unit would wait for ever, and erase nothing.
    """
    micros = milliseconds * _MICROS_PER_MS
    now = Timestamp.now().micros
    if 0 <= micros <= now + _FURTHEST_AHEAD:
        return micros
    metrics.count("restamped_records")
    return int(now)


def _set_backup_looks(look: BaseTimer) -> None:
    for seconds in _BACKUP_LOOKS_AFTER:
        look.set(Timestamp.now() + seconds, dynamic_timer_tag=str(seconds))


class _HoldWatermark(beam.DoFn):
    """Gives a partition's values at their records' times. An element from `_openings` opens the partition."""

    def __init__(self, servers: str, topic: str, properties: Properties, resumed: bool) -> None:
        self._servers = servers
        self._topic = topic
        self._properties = properties
        self._resumed = resumed
        self._open_broker: Broker | None = None
        #: How many partitions the topic had, and when, in microseconds.
        self._count = 0
        self._counted_at = 0
        #: When each partition was last named in the log, in seconds since 1970.
        self._complained_at: dict[int, float] = {}

    def _broker(self) -> Broker:
        """The connection to the broker, which is opened on first use."""
        if self._open_broker is None:
            self._open_broker = Broker(self._servers, self._topic, self._properties)
        return self._open_broker

    def teardown(self) -> None:
        if self._open_broker is not None:
            self._open_broker.close()

    def process(
        self,
        element: tuple[int, Record | int],
        stored: ValueState = _PARTITION,
        look: BaseTimer = _LOOK,
        anchor: BaseTimer = _ANCHOR,
    ) -> Iterator[Any]:
        number, record_or_count = element
        partition = state.read_value(stored)
        if isinstance(record_or_count, int):
            stored.write(dump(self._opened(number, partition, count=record_or_count)))
            self._hold(look, anchor)
            return
        if partition is None:
            partition = Partition(offset=0, is_from_source=True)
        if not partition.is_from_source:
            return
        offset, milliseconds, value = record_or_count
        micros = _time_of(milliseconds)
        partition = partition._replace(offset=offset + 1, newest=max(partition.newest, micros))
        stored.write(dump(partition))
        if value is not None:
            yield TimestampedValue(value, Timestamp(micros=micros))

    def _opened(self, number: int, partition: Partition | None, count: int) -> Partition:
        """The state of a partition that the job finds as it starts, in a topic that has `count` of them."""
        if partition is None:
            # A resumed job with no state here began without this step. Its source has read an unknown
            # part of the partition, and has its own watermark.
            offset = self._broker().end(number) if self._resumed else 0
            if offset:
                _LOGGER.warning(_UNKNOWN_PARTITION, number, self._topic)
            partition = Partition(offset, is_from_source=True)
        return partition._replace(opened_at=Timestamp.now().micros, stride=partition.stride or count)

    @on_timer(_LOOK.timer_spec)
    def _look(
        self,
        number: int = beam.DoFn.KeyParam,
        stored: ValueState = _PARTITION,
        look: BaseTimer = _LOOK,
        hold: BaseTimer = _HOLD,
    ) -> Iterator[TimestampedValue]:
        """Check a key's partitions. Move the hold if the watermark may advance, and else check again soon."""
        partition = state.read_value(stored)
        try:
            self._count_partitions()
            stride = partition.stride or self._count
            checked = self._check_all(number, partition._replace(stride=stride))
        except Exception as error:  # Besides its own errors, kafka-python raises those of its codecs.
            stride = partition.stride
            cause = f"its broker does not answer, or sends what Python cannot read ({error!r:.300})"
            checked = [_Progress(number, partition.offset, 0, cause)]
        for progress in checked:
            yield from progress.values

        own, *added = checked
        slowest = min(checked, key=lambda progress: progress.complete_until)
        watermark = max(slowest.complete_until, partition.watermark)
        updated = partition._replace(
            offset=own.offset,
            checked_offset=own.offset,
            watermark=watermark,
            stride=stride,
            added_offsets=(*(progress.offset for progress in added), *partition.added_offsets[len(added) :]),
        )
        stored.write(dump(updated))

        for progress in checked:
            # The watermark is 0 until it first moves.
            behind_since = max(progress.complete_until, watermark) or partition.opened_at
            self._report_lag(progress, (Timestamp.now().micros - behind_since) // MICROS)
        _set_backup_looks(look)
        if watermark > partition.watermark:
            hold.set(Timestamp(micros=watermark // _MICROS_PER_MS * _MICROS_PER_MS))
        else:
            look.set(Timestamp.now() + _LOOK_EVERY)

    def _count_partitions(self) -> None:
        """Ask how many partitions there are, unless that was just done for another key."""
        now = Timestamp.now().micros
        if now - self._counted_at >= _LOOK_EVERY * MICROS:
            self._count = self._broker().partition_count()
            self._counted_at = now

    def _check_all(self, number: int, partition: Partition) -> list[_Progress]:
        """The progress of a key's own partition, and then of those that were added."""
        if partition.is_from_source:
            checked = [self._check_source(number, partition)]
        else:
            checked = [self._read(number, partition.offset)]
        added_numbers = range(number + partition.stride, self._count, partition.stride)
        for place, added_number in enumerate(added_numbers):
            is_new = place >= len(partition.added_offsets)
            checked.append(self._read(added_number, 0 if is_new else partition.added_offsets[place]))
        return checked

    def _check_source(self, number: int, partition: Partition) -> _Progress:
        """How far Beam's source has come. The broker is asked only if no record came since the last check."""
        newest = min(partition.newest, self._counted_at)
        if partition.offset != partition.checked_offset:
            return _Progress(number, partition.offset, newest, _IS_BEHIND)
        reading = self._broker().read(number, partition.offset, most=1)
        if reading.records:
            return _Progress(number, partition.offset, newest, _CAUSES[Rest.MORE_RECORDS])
        complete_until = self._counted_at if reading.rest is Rest.NOTHING else newest
        return _Progress(number, reading.next_offset, complete_until, _CAUSES[reading.rest])

    def _read(self, number: int, offset: int) -> _Progress:
        """Read on in a partition whose records do not come from Beam's source."""
        reading = self._broker().read(number, offset, _MOST_RECORDS)
        newest = 0
        values = []
        for _offset, milliseconds, value in reading.records:
            micros = _time_of(milliseconds)
            newest = max(newest, micros)
            if value is not None:
                values.append(TimestampedValue(value, Timestamp(micros=micros)))
        # As with the source, a partition follows the clock only while no records come.
        is_idle = reading.rest is Rest.NOTHING and not reading.records
        complete_until = self._counted_at if is_idle else min(newest, self._counted_at)
        return _Progress(number, reading.next_offset, complete_until, _CAUSES[reading.rest], tuple(values))

    @on_timer(_HOLD.timer_spec)
    def _hold(self, look: BaseTimer = _LOOK, anchor: BaseTimer = _ANCHOR) -> None:
        """Set the timers on the clock, which hold the watermark at the timestamp of this call."""
        look.set(Timestamp.now() + _LOOK_EVERY)
        _set_backup_looks(look)
        anchor.set(Timestamp.now() + _NEVER)

    @on_timer(_ANCHOR.timer_spec)
    def _never(self) -> None:
        """Beam wants a method for each timer."""

    def _report_lag(self, progress: _Progress, seconds: int) -> None:
        """Set the partition's gauge, and now and then log a long lag with its cause."""
        number = progress.number
        Metrics.gauge(metrics.NAMESPACE, f"seconds_behind_{self._topic}_{number}").set(seconds)
        next_complaint = self._complained_at.get(number, 0) + COMPLAIN_AFTER
        if seconds >= COMPLAIN_AFTER and time.time() >= next_complaint:
            self._complained_at[number] = time.time()
            message = "partition %d of the topic %r holds results back by %d seconds: %s"
            _LOGGER.warning(message, number, self._topic, seconds, progress.cause)


@beam.ptransform_fn
def ReadTopic(
    begin: PBegin,
    servers: str,
    topic: str,
    expansion_service: str | None,
    properties: Properties | None = None,
) -> PCollection:
    """The values of a topic's committed records from its start, each stamped with its record's time.

    `properties` say how to connect, as with SASL and SSL.
    """
    if properties is None:
        properties = Properties()
    if not isinstance(properties, Properties):
        raise TypeError(
            "give ReadTopic the properties as Properties(...), since Beam displays a dict's values"
        )
    check_early(properties)
    keep_step_ids(begin.pipeline)
    source = connector.Source(
        servers, topic, properties, with_metadata=True, expansion_service=expansion_service
    )
    keyed = beam.typehints.KV[int, Any]
    records = begin | "Read" >> source
    keyed_records = records | "ByPartition" >> beam.Map(_by_partition).with_output_types(keyed)
    start = begin | "Start" >> beam.Impulse()
    open_all = beam.FlatMap(_openings, servers, topic, properties)
    openings = start | "Open" >> open_all.with_output_types(keyed)
    hold = _HoldWatermark(servers, topic, properties, is_resumed(begin.pipeline))
    both = (keyed_records, openings) | "Partitions" >> beam.Flatten()
    return both | "HoldWatermark" >> beam.ParDo(hold).with_output_types(bytes)
