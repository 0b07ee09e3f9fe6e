"""The streaming lane's invariants, on a store of plain lists and with no Beam."""

from types import SimpleNamespace

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

import beam_sketches as bs
from beam_sketches.lanes.packing import pack
from beam_sketches.lanes.plan import END, GLOBAL, Plan
from beam_sketches.lanes.records import Address, Chunk, events_of
from beam_sketches.lanes.stream import Visit
from beam_sketches.model.encoding import encode_objects
from beam_sketches.model.quantities import MICROS

PLAN = Plan("test", [bs.Summary()], every=10 * MICROS, bounded=False)
METER = SimpleNamespace(count=lambda *_: None, record_state=lambda _: None)


class Bag(list):
    add, read = list.append, list.copy


class Store:
    def __init__(self):
        self.cursor, self.sketches, self.pending, self.alarms = None, Bag(), Bag(), {}

    def wake_for(self, tick):
        self.alarms[tick] = tick

    def fold_at(self, time):
        self.alarms["fold"] = time


@settings(deadline=None, derandomize=True)
@given(st.lists(st.integers(0, 60) | st.lists(st.integers(0, 60), min_size=1, max_size=5), max_size=20))
def test_the_invariants_hold_after_every_visit(steps):
    """A number moves the watermark, and a list is the times of a chunk's events."""
    store, sent, ticks = Store(), 0, []
    for step in steps:
        if isinstance(step, list):
            batch, _ = encode_objects([bs.insert("a", time=time) for time in step])
            (packed,) = pack(batch, [np.arange(len(step))])
            chunk = Chunk(GLOBAL, PLAN.ticks_of(batch.time, GLOBAL), False, len(step), packed)
            assert list(Visit(PLAN, Address(b""), store, METER).receive(chunk)) == []
            sent += len(step)
        else:
            while due := [name for name, time in store.alarms.items() if time <= step * MICROS]:
                passed = store.alarms.pop(due[-1])
                ticks += [result.tick for result in Visit(PLAN, Address(b""), store, METER).fire(passed)]
        if sent:
            pending, ((_, first, last),) = events_of(store.pending), store.cursor.owed
            applied = sum(bs.from_bytes(saved.sketches[0]).events for saved in store.sketches)
            assert applied + len(pending) == sent and np.all(pending.time >= store.cursor.frontier)
            assert END in store.alarms and (first > last or any(t <= last for t in store.alarms.values()))
            assert not len(pending) or min(store.alarms.values()) < END
            assert not ticks or ticks == list(range(ticks[0], first, PLAN.every))
