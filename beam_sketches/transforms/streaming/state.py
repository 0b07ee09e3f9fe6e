"""Beam's state and timers, holding records."""

import uuid
from collections import defaultdict
from collections.abc import Iterator
from typing import Any, TypeAlias

import apache_beam as beam
from apache_beam.transforms import userstate
from apache_beam.transforms.timeutil import TimeDomain
from apache_beam.transforms.userstate import BagStateSpec, ReadModifyWriteStateSpec, TimerSpec
from apache_beam.utils.timestamp import Timestamp

from beam_sketches.lanes.plan import END
from beam_sketches.sketches.stored import FormatError
from beam_sketches.transforms.common.records import Fragment, dump, load
from beam_sketches.transforms.common.windows import just_before

#: A record of more bytes than this is stored in pieces.
LONGEST_VALUE = 4 << 20
_BYTES = beam.coders.BytesCoder()
_MILLISECOND = 1000

ValueState: TypeAlias = userstate.ReadModifyWriteRuntimeState
BagState: TypeAlias = userstate.BagRuntimeState


def value_param(name: str) -> beam.DoFn.StateParam:
    """A DoFn's parameter for one value."""
    return beam.DoFn.StateParam(ReadModifyWriteStateSpec(name, _BYTES))


def bag_param(name: str) -> beam.DoFn.StateParam:
    """A DoFn's parameter for a bag."""
    return beam.DoFn.StateParam(BagStateSpec(name, _BYTES))


def timer_param(name: str) -> beam.DoFn.TimerParam:
    """A DoFn's parameter for a timer on the watermark."""
    return beam.DoFn.TimerParam(TimerSpec(name, TimeDomain.WATERMARK))


def read_value(state: ValueState) -> Any:
    """The record in a value, or None."""
    stored = state.read()
    return load(stored) if stored else None


class WithCursor:
    """A store whose `cursor` is a record in one value, or None."""

    def __init__(self, cursor: ValueState) -> None:
        self._cursor = cursor

    @property
    def cursor(self) -> Any:
        return read_value(self._cursor)

    @cursor.setter
    def cursor(self, cursor: Any) -> None:
        if cursor is None:
            self._cursor.clear()
        else:
            self._cursor.write(dump(cursor))


def timer_timestamp(time: int, wait: int) -> Timestamp:
    """The timestamp of a timer that fires once the watermark, less `wait`, has reached a time.

    Runners keep a timer's timestamp to the millisecond, so the time is rounded up to one.
    """
    rounded_up = (time + _MILLISECOND - 1) // _MILLISECOND * _MILLISECOND
    return just_before(rounded_up + wait)


def time_passed(timestamp: Timestamp, wait: int) -> int:
    """The time that the watermark, less `wait`, has reached when a timer of this timestamp fires."""
    if timestamp.micros > END:
        return END
    next_millisecond = (timestamp.micros // _MILLISECOND + 1) * _MILLISECOND
    return next_millisecond - wait


class RecordBag:
    """A bag of bytes as a bag of records. A record that is too long for one value is stored in fragments."""

    def __init__(self, bag: BagState) -> None:
        self._bag = bag

    def read(self) -> Iterator[Any]:
        """The records, in no order."""
        # For each long record that is not yet whole, the bytes of its fragments by their place.
        incomplete: dict[bytes, dict[int, bytes]] = defaultdict(dict)
        for record in map(load, self._bag.read()):
            if not isinstance(record, Fragment):
                yield record
                continue
            pieces = incomplete[record.name]
            pieces[record.place] = record.data
            if len(pieces) == record.pieces:
                del incomplete[record.name]
                yield load(b"".join(pieces[place] for place in sorted(pieces)))
        if incomplete:
            raise FormatError("the pipeline's state is damaged: a long record lacks some of its pieces")

    def add(self, record: Any) -> None:
        """Store a record."""
        data = dump(record)
        if len(data) <= LONGEST_VALUE:
            self._bag.add(data)
            return
        name = uuid.uuid4().bytes
        starts = range(0, len(data), LONGEST_VALUE)
        for place, start in enumerate(starts):
            fragment = Fragment(name, place, pieces=len(starts), data=data[start : start + LONGEST_VALUE])
            self._bag.add(dump(fragment))

    def clear(self) -> None:
        """Drop all records."""
        self._bag.clear()
