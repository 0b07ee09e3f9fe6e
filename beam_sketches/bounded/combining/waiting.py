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


class WindowedEvents(NamedTuple):
    """Events that are all in these windows. With several keys, their `GROUP` column numbers each one's."""

    windows: Sequence[Span]
    keys: Sequence[bytes]
    batch: Batch


class PackedEvents(NamedTuple):
    """`WindowedEvents` as they wait for the second pass, key after key. They are all forgets, or none is.

    `seen` is what they add to the first pass's findings. With no events, this is a heartbeat at a time.
    """

    windows: Sequence[Span]
    keys: Sequence[bytes]
    sizes: Sequence[int] = ()
    events: bytes = b""
    seen: int = 0
    heartbeat: int = 0


def packed(plan: Plan, windows: Sequence[Span], events: Admitted) -> Iterator[PackedEvents]:
    """The forgets go apart, so that the first pass need not unpack the rest."""
    keys, runs = list(events.keys), list(events.keys.values())
    batch = events.batch if plan.needs_text else events.batch.without_text(plan.seeds)
    if not len(batch):
        yield PackedEvents(windows, keys, heartbeat=events.heartbeat)
    rows = np.concatenate(runs)
    owners = np.repeat(np.arange(len(keys)), [len(run) for run in runs]) if len(keys) > 1 else None
    forgetting, timeless = batch.op[rows] == FORGET, batch.time[rows] == NO_TIME
    for chosen, always, untimed in (
        (forgetting, Seen.FORGETS, Seen.TIMELESS_FORGETS),
        (~forgetting, Seen(0), Seen.TIMELESS_INSERTIONS),
    ):
        if size := int(np.count_nonzero(chosen)):
            without_time = np.count_nonzero(timeless & chosen)
            seen = always | untimed * bool(without_time) | Seen.TIMED_EVENTS * bool(without_time < size)
            sizes = [size] if owners is None else np.bincount(owners[chosen], minlength=len(keys)).tolist()
            yield PackedEvents(windows, keys, sizes, pack(batch, [rows[chosen]])[0], int(seen))


class Unpacker:
    """The inverse of `packed`. Small records are unpacked together, since each batch has a fixed cost."""

    def __init__(self, plan: Plan) -> None:
        self._seeds = () if plan.needs_text else plan.seeds
        self._waiting: dict[tuple[Span, ...], list[PackedEvents]] = defaultdict(list)
        self._size = 0

    def add(self, record: PackedEvents) -> Iterator[WindowedEvents]:
        """Take a record that has events, and give those that need not wait."""
        if (size := sum(record.sizes)) >= SLICE // 8:
            yield self._unpacked([record])
            return
        self._waiting[tuple(record.windows)].append(record)
        self._size += size + _RECORD_EVENTS
        if self._size >= 2 * SLICE:
            yield from self.flush()

    def flush(self) -> Iterator[WindowedEvents]:
        """Give all that waits."""
        self._size = 0
        while self._waiting:
            yield self._unpacked(self._waiting.popitem()[1])

    def _unpacked(self, records: list[PackedEvents]) -> WindowedEvents:
        runs, counts = [one.events for one in records], [sum(one.sizes) for one in records]
        batch, numbers = unpack(runs, counts, self._seeds, bool(self._seeds)), dict[bytes, int]()
        owners = [numbers.setdefault(key, len(numbers)) for one in records for key in one.keys]
        if len(numbers) > 1:
            batch = batch.with_column(GROUP, np.repeat(owners, [n for one in records for n in one.sizes]))
        return WindowedEvents(records[0].windows, list(numbers), batch)
