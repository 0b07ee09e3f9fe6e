"""Beam's state and timers, holding records."""

import uuid
from collections import defaultdict
from collections.abc import Iterable, Iterator
from typing import Any, TypeAlias

import apache_beam as beam
from apache_beam.transforms import userstate
from apache_beam.transforms.timeutil import TimeDomain
from apache_beam.transforms.userstate import BagStateSpec, ReadModifyWriteStateSpec, TimerSpec
from apache_beam.utils.timestamp import Timestamp

from beam_sketches.lanes.plan import END
from beam_sketches.sketches.stored import FormatError
from beam_sketches.streaming.journal import Bag
from beam_sketches.transforms.common.records import Fragment, dump, load
from beam_sketches.transforms.common.windows import just_before

#: A record of more bytes than this is stored in pieces.
LONGEST_VALUE = 4 << 20
_BYTES = beam.coders.BytesCoder()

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


def alarm(time: int, wait: int) -> Timestamp:
    """When a timer fires for the watermark to be `wait` past a time. Runners keep it to the millisecond."""
    return just_before(-(-time // 1000) * 1000 + wait)


def passed(timestamp: Timestamp, wait: int) -> int:
    """The inverse of `alarm`."""
    return END if timestamp.micros > END else (timestamp.micros // 1000 + 1) * 1000 - wait


class Records:
    """A bag of bytes as a bag of records."""

    def __init__(self, bag: BagState) -> None:
        self._bag = bag

    def read(self) -> Iterator[Any]:
        pieces: dict[bytes, dict[int, bytes]] = defaultdict(dict)
        for record in map(load, self._bag.read()):
            if not isinstance(record, Fragment):
                yield record
                continue
            pieces[record.name][record.place] = record.data
            if len(pieces[record.name]) == record.pieces:
                yield load(b"".join(data for _, data in sorted(pieces.pop(record.name).items())))
        if pieces:
            raise FormatError("the pipeline's state is damaged: a long record lacks some of its pieces")

    def add(self, record: Any) -> None:
        data = dump(record)
        if len(data) <= LONGEST_VALUE:
            self._bag.add(data)
            return
        name, starts = uuid.uuid4().bytes, range(0, len(data), LONGEST_VALUE)
        for place, start in enumerate(starts):
            self._bag.add(dump(Fragment(name, place, len(starts), data[start : start + LONGEST_VALUE])))

    def clear(self) -> None:
        self._bag.clear()


def bags(handles: Iterable[BagState]) -> list[Bag]:
    """Beam's bags as bags of records."""
    return [Records(handle) for handle in handles]
