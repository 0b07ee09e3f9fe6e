"""Events as they wait on their worker between the two passes of a pipeline."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from beam_sketches.bounded.combining.cutoffs import Seen
from beam_sketches.lanes.chunks import Span
from beam_sketches.lanes.packing import pack, unpack
from beam_sketches.lanes.plan import Plan
from beam_sketches.lanes.routing import Admitted
from beam_sketches.model.batch import GROUP, SLICE, Batch
from beam_sketches.model.operations import FORGET
from beam_sketches.model.quantities import NO_TIME

#: A record that waits takes the memory of about so many more events.
_RECORD_EVENTS = 32
#: A record with so many events is unpacked at once, by itself.
_LARGE_RECORD = SLICE // 8
#: The smaller records are unpacked once they take the memory of so many events.
_MOST_WAITING = 2 * SLICE


class WindowedEvents(NamedTuple):
    """Events that are all in these windows. With several keys, their `GROUP` column numbers each one's."""

    windows: Sequence[Span]
    keys: Sequence[bytes]
    batch: Batch


class PackedEvents(NamedTuple):
    """`WindowedEvents` as they wait for the second pass, key after key. They are all forgets, or none is.

    `sizes` has each key's number of events, and `seen` has the flags of `Seen` that they add to the first
    pass's findings. With no events, this is a heartbeat for one key, at the time `heartbeat`.
    """

    windows: Sequence[Span]
    keys: Sequence[bytes]
    sizes: Sequence[int] = ()
    events: bytes = b""
    seen: int = 0
    heartbeat: int = 0


def packed(plan: Plan, windows: Sequence[Span], events: Admitted) -> Iterator[PackedEvents]:
    """The events as up to two records. The forgets go apart, so that the first pass need unpack no others."""
    keys = list(events.keys)
    if not len(events.batch):
        yield PackedEvents(windows, keys, heartbeat=events.heartbeat)
        return
    batch = events.batch if plan.needs_text else events.batch.without_text(plan.seeds)
    runs = list(events.keys.values())
    rows = np.concatenate(runs)
    key_numbers = np.repeat(np.arange(len(keys)), [len(run) for run in runs]) if len(keys) > 1 else None
    is_forget = batch.op[rows] == FORGET
    is_timeless = batch.time[rows] == NO_TIME
    for are_forgets in (True, False):
        chosen = is_forget if are_forgets else ~is_forget
        size = int(np.count_nonzero(chosen))
        if not size:
            continue
        timeless_count = np.count_nonzero(is_timeless & chosen)
        seen = Seen.FORGETS if are_forgets else Seen(0)
        if timeless_count:
            seen |= Seen.TIMELESS_FORGETS if are_forgets else Seen.TIMELESS_INSERTIONS
        if timeless_count < size:
            seen |= Seen.TIMED_EVENTS
        sizes = (
            [size] if key_numbers is None else np.bincount(key_numbers[chosen], minlength=len(keys)).tolist()
        )
        (data,) = pack(batch, [rows[chosen]])
        yield PackedEvents(windows, keys, sizes, data, int(seen))


class Unpacker:
    """The inverse of `packed`. Small records are unpacked together, since each batch has a fixed cost."""

    def __init__(self, plan: Plan) -> None:
        self._seeds = () if plan.needs_text else plan.seeds
        #: The records that wait, by their windows.
        self._waiting: dict[tuple[Span, ...], list[PackedEvents]] = defaultdict(list)
        self._waiting_events = 0

    def add(self, record: PackedEvents) -> Iterator[WindowedEvents]:
        """Take a record that has events, and give those that need not wait."""
        size = sum(record.sizes)
        if size >= _LARGE_RECORD:
            yield self._unpacked([record])
            return
        self._waiting[tuple(record.windows)].append(record)
        self._waiting_events += size + _RECORD_EVENTS
        if self._waiting_events >= _MOST_WAITING:
            yield from self.flush()

    def flush(self) -> Iterator[WindowedEvents]:
        """Give all that waits."""
        self._waiting_events = 0
        for windows in reversed(list(self._waiting)):
            yield self._unpacked(self._waiting.pop(windows))

    def _unpacked(self, records: list[PackedEvents]) -> WindowedEvents:
        """The events of records that have the same windows, as one batch."""
        runs = [record.events for record in records]
        counts = [sum(record.sizes) for record in records]
        batch = unpack(runs, counts, self._seeds, nameless=bool(self._seeds))
        # Keys are numbered as they are met. Each key of each record has a run of events in the batch.
        number_by_key: dict[bytes, int] = {}
        numbers = []
        sizes: list[int] = []
        for record in records:
            sizes += record.sizes
            for key in record.keys:
                numbers.append(number_by_key.setdefault(key, len(number_by_key)))
        if len(number_by_key) > 1:
            batch = batch.with_column(GROUP, np.repeat(numbers, sizes))
        return WindowedEvents(records[0].windows, list(number_by_key), batch)
