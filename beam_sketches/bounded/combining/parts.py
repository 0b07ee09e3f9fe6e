"""What some events of one pane come to, in a form that adds up in any order and any grouping.

Events arrive *sifted*: an insertion that was erased has the count 0, so no forget has anything left to do
within its pane. Insertions stay a list until they are worth a sketch, since even the smallest sketch takes
as long to make as thousands of them take to list.
"""

import random
from collections.abc import Iterator, Sequence
from copy import deepcopy
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from beam_sketches.jit import frozen
from beam_sketches.lanes.order import in_order, slices
from beam_sketches.lanes.packing import pack, unpack
from beam_sketches.lanes.plan import Plan
from beam_sketches.model.batch import NO_EVENTS, SLICE, Batch, constant
from beam_sketches.model.operations import FORGET, INSERT
from beam_sketches.model.quantities import NO_TIME
from beam_sketches.sketches import engine
from beam_sketches.sketches.base import Sketch, from_bytes
from beam_sketches.sketches.union import union_each

#: So many insertions are always better listed than sketched.
SHORT_LIST = 256
#: A fold adds panes to a large sketch, which takes a list at once but needs a whole union for a sketch. So
#: there a list may have one insertion for so many bytes of `memory`.
_BYTES_PER_LISTED = 256
#: Sketches are added so many at a time, or fewer if they would take more than `_HELD_BYTES`.
_FAN_IN, _HELD_BYTES = 16, 8 << 20

#: Parts with the same items in the same order would flip the same coins, and a union's estimates would
#: then be biased. So each adder starts its coins from a number of its own.
salts: random.Random = random.SystemRandom()


class Part(NamedTuple):
    """The counts of events, and the surviving insertions: `size` of them `listed`, the rest in `sketches`.

    `forgotten` has the hashes of the items that earlier panes must forget. A part that is `due` calls for
    the result that covers it, as all do but those that only carry requests.
    """

    insertions: int = 0
    forgets: int = 0
    last_time: int = NO_TIME
    size: int = 0
    listed: bytes = b""
    sketches: Sequence[bytes] = ()
    forgotten: bytes = b""
    due: bool = True


def _listable(plan: Plan, events: Batch) -> Batch:
    """The events with nothing that the sketches do not need."""
    zeros = constant(len(events), 0)
    times = events.time if any(map(engine.keeps_times, plan.templates)) else zeros
    if plan.needs_text:
        return replace(events, time=times, seq=zeros, extra={})
    return replace(
        events.without_text(plan.seeds), kind=constant(len(events), 0, np.uint8), time=times, seq=zeros
    )


def hashes_of(plan: Plan, events: Batch) -> np.ndarray:
    """A line for each event, with its item's hash under each of the plan's seeds."""
    return np.stack([events.hashes(seed) for seed in plan.seeds], axis=1)


def _events_of(hashes: np.ndarray, seeds: Sequence[int], op: int) -> Batch:
    """The inverse of `hashes_of`: a forget or a single insertion for each line."""
    size = len(hashes)
    zeros, kinds, ops = constant(size, 0), constant(size, 0, np.uint8), constant(size, op, np.uint8)
    extra: dict[int | str, np.ndarray] = {seed: frozen(hashes[:, at].copy()) for at, seed in enumerate(seeds)}
    return Batch(
        NO_EVENTS.data, zeros, zeros, kinds, ops, constant(size, op == INSERT), zeros, zeros, extra, True
    )


def part_of_hashes(plan: Plan, hashes: np.ndarray) -> Part:
    """One insertion with no time for each hash, where the plan has one seed and needs no text."""
    (listed,) = pack(_events_of(hashes[:, None], plan.seeds, INSERT), [np.arange(len(hashes))])
    return Part(len(hashes), size=len(hashes), listed=listed)


def listed_parts(plan: Plan, events: Batch, runs: Sequence[np.ndarray]) -> Iterator[Part]:
    """A part for each run of row numbers, none of which is empty."""
    rows, starts = np.concatenate(runs), np.cumsum([0, *map(len, runs[:-1])])
    forgetting, alive = events.op == FORGET, events.value > 0
    forgets = np.add.reduceat(forgetting[rows], starts, dtype=np.int64).tolist()
    last_times = np.maximum.reduceat(events.time[rows], starts).tolist()
    survivors = runs if alive.all() else [run[alive[run]] for run in runs]
    hashes = hashes_of(plan, events) if plan.folds and any(forgets) else None
    lists = pack(_listable(plan, events), survivors)
    for run, count, last_time, kept, listed in zip(runs, forgets, last_times, survivors, lists, strict=True):
        forgotten = hashes[run[forgetting[run]]].tobytes() if count and hashes is not None else b""
        yield Part(len(run) - count, count, last_time, len(kept), listed, (), forgotten)


class Adder:
    """Adds up parts and events of one pane, or of panes that no forget has left anything to do between.

    It holds lists and stored sketches as they come, and opens them only when they are many.
    """

    def __init__(self, plan: Plan, templates: list[Sketch] | None = None, salt: int | None = None) -> None:
        self._plan, self._templates, self._salt = plan, templates or plan.templates, salt
        self._insertions = self._forgets = 0
        self._last_time, self._due = NO_TIME, False
        self._lists: list[tuple[bytes, int]] = []
        self._stored: list[Sequence[bytes]] = []
        #: Other adders' sketches, which this one must not change.
        self._borrowed: list[list[Sketch]] = []
        self._open: list[Sketch] = []
        self.forgotten: list[bytes] = []
        self.listed_bytes = self.stored_bytes = self._listed = 0

    @property
    def is_open(self) -> bool:
        """Whether it has sketches in their working form, which takes ten times their stored bytes."""
        return bool(self._open)

    def _count(self, insertions: int, forgets: int, last_time: int, due: bool = True) -> None:
        self._insertions += insertions
        self._forgets += forgets
        self._last_time, self._due = max(self._last_time, last_time), self._due or due

    def add(self, part: Part) -> None:
        """Take a part."""
        self._count(part.insertions, part.forgets, part.last_time, part.due)
        if part.forgotten:
            self.forgotten.append(part.forgotten)
        self._hold([(part.listed, part.size)] if part.size else [], [part.sketches] if part.sketches else [])

    def add_all_of(self, other: "Adder") -> None:
        """Take what another adder has, but for its forgets. It must not change while this one is in use."""
        self._count(other._insertions, other._forgets, other._last_time, other._due)
        self._borrowed += filter(None, [other._open, *other._borrowed])
        self._hold(other._lists, other._stored)

    def add_sketches(self, sketches: list[Sketch]) -> None:
        """Take the sketches of an earlier run."""
        self._count(*engine.tally(sketches[0])[:2], engine.last_time(sketches))
        self._borrowed.append(sketches)

    def add_events(self, events: Batch) -> None:
        """Sketch sifted events now."""
        forgets = events[events.op == FORGET]
        self._count(len(events) - len(forgets), len(forgets), int(events.time.max()))
        if self._plan.folds and len(forgets):
            self.forgotten.append(hashes_of(self._plan, forgets).tobytes())
        self._gather()
        self._insert(events)

    def _hold(self, lists: list[tuple[bytes, int]], stored: list[Sequence[bytes]]) -> None:
        self._lists += lists
        self._stored += stored
        for listed, size in lists:
            self.listed_bytes, self._listed = self.listed_bytes + len(listed), self._listed + size
        self.stored_bytes += sum(len(data) for sketches in stored for data in sketches)
        waiting = len(self._stored) + len(self._borrowed)
        if waiting >= _FAN_IN or self.listed_bytes + self.stored_bytes * (waiting > 1) > _HELD_BYTES:
            self._gather()

    def _unlisted(self) -> Iterator[Batch]:
        """Give up the listed insertions, a batch at a time."""
        seeds = () if self._plan.needs_text else self._plan.seeds
        lists, self._lists, self.listed_bytes, self._listed = self._lists, [], 0, 0
        begin = rows = 0
        for end, (_, size) in enumerate(lists, 1):
            if (rows := rows + size) >= SLICE or end == len(lists):
                runs, sizes = zip(*lists[begin:end], strict=True)
                yield unpack(runs, sizes, seeds, nameless=bool(seeds))
                begin, rows = end, 0

    def _gather(self) -> None:
        """Bring all that is held into one open set of sketches."""
        if self._stored or self._borrowed:
            sets = [self._open] * self.is_open + self._borrowed
            sets += ([*map(from_bytes, stored)] for stored in self._stored)
            self._open = union_each(sets, [template.memory for template in self._templates])
            self._stored, self._borrowed, self.stored_bytes = [], [], 0
        self._open = self._open or [*map(engine.empty_like, self._templates)]
        for events in self._unlisted():
            self._insert(events)

    def _insert(self, events: Batch) -> None:
        """A sketch mixes times into its coins, so one that keeps no times is given the salt for them."""
        if self._salt is None:
            self._salt = salts.getrandbits(60)
        for some in slices(events.hashed(self._plan.seeds)):
            salted = replace(
                some, op=constant(len(some), INSERT, np.uint8), time=np.full(len(some), self._salt)
            )
            for sketch in self._open:
                engine.apply(sketch, in_order(some) if engine.keeps_times(sketch) else salted)

    def forget(self, forgotten: Sequence[bytes]) -> None:
        """Erase the items that later panes forgot."""
        if not forgotten:
            return
        seeds = self._plan.seeds
        hashes = np.frombuffer(b"".join(forgotten), np.int64).reshape(-1, len(seeds))
        if self._open or self._stored or self._borrowed:
            self._gather()
            forgets = _events_of(hashes, seeds, FORGET)
            for sketch in self._open:
                engine.apply_erasures(sketch, forgets)
            return
        for events in list(self._unlisted()):
            kept = np.flatnonzero(~np.isin(events.hashes(seeds[0]), hashes[:, 0]))
            self._hold([(listed, len(kept)) for listed in pack(events, [kept]) if listed], [])

    def close(self) -> None:
        """Take as little memory as is worth the time: sketch a long list, and keep sketches as bytes."""
        longest = max(SHORT_LIST, self._templates[0].memory // _BYTES_PER_LISTED * self._plan.folds)
        worthwhile = self._listed > longest and 4 * self.listed_bytes > self.stored_bytes
        if worthwhile or self._open or self._borrowed or len(self._stored) > 1:
            self._gather()
            self._stored, self._open = [[sketch.to_bytes() for sketch in self._open]], []
            self.stored_bytes = sum(map(len, self._stored[0]))

    def part(self) -> Part:
        """All that was added, as one part."""
        self.close()
        size, seeds = self._listed, len(self._plan.seeds)
        if len(self._lists) > 1:
            events = Batch.concat(list(self._unlisted()))
            self._hold([(*pack(events, [np.arange(size)]), size)], [])  # type: ignore[list-item]
        forgotten = b"".join(self.forgotten)
        if forgotten:
            hashes = np.frombuffer(forgotten, np.int64).reshape(-1, seeds)
            forgotten = hashes[np.unique(hashes[:, 0], return_index=True)[1]].tobytes()
        listed, stored = self._lists[0][0] if size else b"", self._stored[0] if self._stored else ()
        return Part(
            self._insertions, self._forgets, self._last_time, size, listed, stored, forgotten, self._due
        )

    def sketches(self, copy: bool = False) -> list[Sketch]:
        """All that was added, as sketches. Without `copy`, they change if more is added."""
        self._gather()
        for sketch in self._open:
            engine.recount(sketch, self._insertions, self._forgets, self._last_time)
        return deepcopy(self._open) if copy else self._open
