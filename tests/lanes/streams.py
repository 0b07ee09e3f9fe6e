"""A streaming job on plain lists, with no Beam, in which a test chooses the order of everything."""

from collections import Counter, defaultdict
from copy import deepcopy
from dataclasses import replace
from types import SimpleNamespace

import numpy as np

from beam_sketches.lanes.gathering import gather
from beam_sketches.lanes.journal import storable
from beam_sketches.lanes.lane import Aside
from beam_sketches.lanes.plan import END, GLOBAL, Plan
from beam_sketches.lanes.records import EVERYWHERE, Address, Chunk, Member, Report, chunk_of
from beam_sketches.lanes.roster import Roster, needed_until
from beam_sketches.lanes.stream import Visit
from beam_sketches.model.encoding import encode_objects
from beam_sketches.model.hashing import split_by_shard
from beam_sketches.model.operations import FORGET
from beam_sketches.model.quantities import MAX_COUNT, MICROS

KEYS = SimpleNamespace(decode=bytes.decode)


def weight(record):
    """About the bytes of a record."""
    if isinstance(record, tuple | list):
        return sum(map(weight, record))
    return len(record) if isinstance(record, bytes) else 4


class Bag(list):
    written = 0

    def add(self, record):
        self.append(record)
        self.written += weight(record)

    def read(self):
        return self[::-1]


class Store:
    """Its alarms are kept as a runner keeps them: as watermarks, under the `wait` of the time."""

    def __init__(self):
        self.cursor, self.sketches, self.pending, self.alarms, self.wait = None, Bag(), Bag(), {}, 0

    def wake_for(self, tick):
        self.alarms[tick] = min(tick + self.wait, END)

    def cancel(self, tick):
        del self.alarms[tick]

    def fold_at(self, time):
        self.alarms["fold"] = time + self.wait


class Job:
    """Options are in seconds. With `random`, work is retried and reports are overtaken."""

    def __init__(self, sketch, keyed=False, window=None, random=None, **options):
        self.plan = Plan("test", [sketch], KEYS if keyed else None, bounded=False, windowed=bool(window))
        self.update(**options)
        self.window, self.random = window, random
        self.stores, self.roster, self.listed = defaultdict(Store), (Bag(), Bag()), {}
        self.ledger, self.held, self.reports, self.shuffled = None, Bag(), [], 0
        self.results, self.asides, self.counts, self.remarks, self.largest_firing = [], [], Counter(), [], 0

    def update(self, **options):
        spans = {name: value * MICROS for name, value in options.items() if type(value) is int}
        self.plan = replace(self.plan, **options | spans)

    def count(self, name, how_many=1):
        self.counts[name] += how_many

    def record_state(self, size):
        pass

    def remark(self, message):
        self.remarks.append(message)

    def send(self, events, key=""):
        spans = defaultdict(list)
        for event in events:
            start = event.time // self.window * self.window if self.window else None
            spans[
                GLOBAL if start is None else (int(start) * MICROS, int(start + self.window) * MICROS)
            ].append(event)
        for span, some in spans.items():
            for lane, chunk in self._chunks(encode_objects(some)[0], span):
                self._visit(Address(key.encode(), lane), Visit.receive, chunk)
                until, known = needed_until(self.plan, chunk), self.listed.get(key)
                if self.plan.key_coder and (known is None or until > known):
                    self.listed[key] = until
                    self._spread(Member(key.encode(), until, known is not None))

    def beat(self, time):
        """What an empty table gives."""
        for lane in range(self.plan.lanes):
            self._visit(
                Address(b"", lane),
                Visit.receive,
                Chunk(GLOBAL, [self.plan.tick_after(time * MICROS, GLOBAL)]),
            )

    def erase(self, forgets):
        batch = replace(encode_objects(forgets)[0], seq=np.full(len(forgets), MAX_COUNT))
        for lane, chunk in self._chunks(batch, EVERYWHERE):
            if self.plan.key_coder:
                self._spread(chunk)
            else:
                self._visit(Address(b"", lane), Visit.receive, chunk)

    def _spread(self, record):
        for key, chunk in Roster(self.plan, *self.roster).receive(record):
            self._visit(Address(key), Visit.receive, chunk)

    def _chunks(self, batch, span):
        plan, shares = self.plan, split_by_shard(batch.hashes(0), self.plan.lanes)
        ticks = plan.ticks_of(batch.time, GLOBAL if span == EVERYWHERE else span)
        for lane in range(plan.lanes):
            share = batch[shares.get(lane, np.zeros(0, int))]
            chunk = (
                chunk_of(span, share.without_text(plan.seeds))
                if span == EVERYWHERE
                else storable(plan, span, share)
            )
            yield lane, chunk._replace(ticks=ticks, erases=FORGET in batch.op)

    def advance(self, watermark=None):
        """Fire the alarms up to a watermark, or to the end of time."""
        limit = END if watermark is None else int(watermark * MICROS)
        while due := [
            (time, address, str(name), name)
            for address, store in self.stores.items()
            for name, time in store.alarms.items()
            if time <= limit
        ]:
            time, address, _, name = self.random.choice(due) if self.random else min(due)
            del self.stores[address].alarms[name]
            self._visit(address, Visit.fire, END if time >= END else time - self.plan.wait)
        passed = limit - self.plan.wait
        Roster(self.plan, *self.roster).prune(passed)
        self.listed = {key: until for key, until in self.listed.items() if until > passed}
        self._gather(everything=True)

    def _visit(self, address, work, argument):
        store = self.stores[address]
        store.wait = self.plan.wait
        if self.random and self.random.random() < 0.1:
            quiet = SimpleNamespace(count=lambda *_: None, record_state=id, remark=id)
            list(work(Visit(self.plan, address, deepcopy(store), quiet), argument))
        outputs = list(work(Visit(self.plan, address, store, self), argument))
        self.largest_firing = max(self.largest_firing, len(outputs))
        for output in outputs:
            kinds = {Report: self.reports, Aside: self.asides}
            kinds.get(type(output), self.results).append(output)
        self._gather(everything=not self.random)

    def _gather(self, everything):
        while self.reports and (everything or self.random.random() < 0.7):
            report = self.reports.pop(self.random.randrange(len(self.reports)) if self.random else 0)
            self.shuffled += weight(report)
            self.results += self._joined(report)

    def _joined(self, report):
        self.ledger = yield from gather(self.plan, b"", report, self.ledger, self.held)

    def answers(self, ask=lambda sketch: sketch.total().value):
        """Each result's second and answer."""
        return [(one.tick / MICROS if one.tick < END else None, ask(one.value[0])) for one in self.results]

    @property
    def bags(self):
        return [
            self.held,
            *self.roster,
            *(bag for one in self.stores.values() for bag in (one.sketches, one.pending)),
        ]

    @property
    def written(self):
        return sum(bag.written for bag in self.bags)

    def holds(self, text):
        return text in repr(self.bags)
