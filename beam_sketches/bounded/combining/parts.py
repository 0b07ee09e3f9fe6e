"""What some events of one segment come to, in a form that adds up in any order and any grouping.

Events arrive with their forgets applied: an insertion that was erased has the count 0, so no forget has
anything left to do within its segment. Insertions stay a list until they are worth a sketch, since even the
smallest sketch takes as long to make as thousands of them take to list.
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
#: A fold adds segments to a large sketch, which takes a list at once but needs a whole union for a sketch.
#: So there a list may have one insertion for so many bytes of `memory`.
_BYTES_PER_LISTED = 256
#: A list is not worth opening stored sketches for while they take this many times its bytes.
_STORED_BYTES_PER_LISTED = 4
#: Sketches are added so many at a time, or fewer if they would take more than `_HELD_BYTES`.
_FAN_IN = 16
_HELD_BYTES = 8 << 20

#: Parts with the same items in the same order would flip the same coins, and a union's estimates would
#: then be biased. So each adder starts its coins from a number of its own, its salt.
salts: random.Random = random.SystemRandom()
SALT_BITS = 60

#: Packed insertions, and how many they are.
_PackedList = tuple[bytes, int]


class SegmentPart(NamedTuple):
    """What some of a segment's events come to. It is stored and shuffled, so its fields keep their order."""

    #: How many events there were of each kind, the erased ones included, and the latest time of any.
    insertions: int = 0
    forgets: int = 0
    last_time: int = NO_TIME
    #: Of the insertions that survive, `size` are packed in `listed`, and the rest are in `sketches`.
    size: int = 0
    listed: bytes = b""
    sketches: Sequence[bytes] = ()
    #: The `hashes_of` the items that earlier segments must forget.
    forgotten: bytes = b""
    #: Whether the part calls for the result that covers it, as all do but those that only carry requests.
    due: bool = True


def _listable(plan: Plan, events: Batch) -> Batch:
    """The events with nothing that the sketches do not need."""
    zeros = constant(len(events), 0)
    times = events.time if any(map(engine.keeps_times, plan.templates)) else zeros
    if plan.needs_text:
        return replace(events, time=times, seq=zeros, extra={})
    no_kinds = constant(len(events), 0, np.uint8)
    return replace(events.without_text(plan.seeds), kind=no_kinds, time=times, seq=zeros)


def hashes_of(plan: Plan, events: Batch) -> np.ndarray:
    """A line for each event, with its item's hash under each of the plan's seeds."""
    return np.stack([events.hashes(seed) for seed in plan.seeds], axis=1)


def _events_of(hashes: np.ndarray, seeds: Sequence[int], op: int) -> Batch:
    """The inverse of `hashes_of`: a forget or a single insertion for each line."""
    size = len(hashes)
    zeros = constant(size, 0)
    return Batch(
        data=NO_EVENTS.data,
        start=zeros,
        end=zeros,
        kind=constant(size, 0, np.uint8),
        op=constant(size, op, np.uint8),
        value=constant(size, 1 if op == INSERT else 0),
        time=zeros,
        seq=zeros,
        extra={seed: frozen(hashes[:, place].copy()) for place, seed in enumerate(seeds)},
        nameless=True,
    )


def part_of_hashes(plan: Plan, hashes: np.ndarray) -> SegmentPart:
    """One insertion with no time for each hash, where the plan has one seed and needs no text."""
    events = _events_of(hashes[:, np.newaxis], plan.seeds, INSERT)
    (listed,) = pack(events, [np.arange(len(hashes))])
    return SegmentPart(insertions=len(hashes), size=len(hashes), listed=listed)


def listed_parts(plan: Plan, events: Batch, runs: Sequence[np.ndarray]) -> Iterator[SegmentPart]:
    """For each run of row numbers, a part that lists its surviving insertions. No run may be empty."""
    rows = np.concatenate(runs)
    starts = np.cumsum([0, *map(len, runs[:-1])])
    is_forget = events.op == FORGET
    survives = events.value > 0
    forget_counts = np.add.reduceat(is_forget[rows], starts, dtype=np.int64).tolist()
    last_times = np.maximum.reduceat(events.time[rows], starts).tolist()
    survivors = runs if survives.all() else [run[survives[run]] for run in runs]
    # Only a fold has earlier segments that need to know what was forgotten.
    hashes = hashes_of(plan, events) if plan.folds and any(forget_counts) else None
    lists = pack(_listable(plan, events), survivors)
    for number, run in enumerate(runs):
        forgets = forget_counts[number]
        forgotten = b""
        if forgets and hashes is not None:
            forgotten = hashes[run[is_forget[run]]].tobytes()
        yield SegmentPart(
            insertions=len(run) - forgets,
            forgets=forgets,
            last_time=last_times[number],
            size=len(survivors[number]),
            listed=lists[number],
            forgotten=forgotten,
        )


class Adder:
    """Adds up parts and events of one segment, or of segments that have applied each other's forgets.

    It holds lists and stored sketches as they come, and opens them only when they are many.
    """

    def __init__(self, plan: Plan, templates: list[Sketch] | None = None, salt: int | None = None) -> None:
        """By default the templates are the plan's, and the salt is random."""
        self._plan = plan
        self._templates = templates or plan.templates
        self._salt = salt
        # These are as in a `SegmentPart`.
        self._insertions = 0
        self._forgets = 0
        self._last_time = NO_TIME
        self._due = False
        self.forgotten: list[bytes] = []
        # Each surviving insertion is in one of four places: a list, stored sketches, other adders' sketches,
        # which this one must not change, or its own open sketches.
        self._lists: list[_PackedList] = []
        self._stored: list[Sequence[bytes]] = []
        self._borrowed: list[list[Sketch]] = []
        self._open: list[Sketch] = []
        self._listed_count = 0
        self.listed_bytes = 0
        self.stored_bytes = 0

    @property
    def is_open(self) -> bool:
        """Whether it has sketches in their working form, which takes ten times their stored bytes."""
        return bool(self._open)

    def _count(self, insertions: int, forgets: int, last_time: int, due: bool = True) -> None:
        self._insertions += insertions
        self._forgets += forgets
        self._last_time = max(self._last_time, last_time)
        self._due = self._due or due

    def add(self, part: SegmentPart) -> None:
        """Take a part."""
        self._count(part.insertions, part.forgets, part.last_time, part.due)
        if part.forgotten:
            self.forgotten.append(part.forgotten)
        lists = [(part.listed, part.size)] if part.size else []
        stored = [part.sketches] if part.sketches else []
        self._hold(lists, stored)

    def add_all_of(self, other: "Adder") -> None:
        """Take what another adder has, but for its `forgotten`. It must not change while this one is used."""
        self._count(other._insertions, other._forgets, other._last_time, other._due)
        if other._open:
            self._borrowed.append(other._open)
        self._borrowed += other._borrowed
        self._hold(other._lists, other._stored)

    def add_sketches(self, sketches: list[Sketch]) -> None:
        """Take the sketches of an earlier run."""
        tally = engine.tally(sketches[0])
        self._count(tally.insertions, tally.forgets, engine.last_time(sketches))
        self._borrowed.append(sketches)

    def add_events(self, events: Batch) -> None:
        """Take events whose forgets have been applied, and sketch them now."""
        forgets = events[events.op == FORGET]
        self._count(len(events) - len(forgets), len(forgets), int(events.time.max()))
        if self._plan.folds and len(forgets):
            self.forgotten.append(hashes_of(self._plan, forgets).tobytes())
        self._open_all()
        self._insert(events)

    def _hold(self, lists: list[_PackedList], stored: list[Sequence[bytes]]) -> None:
        """Keep lists and sets of stored sketches as they are, unless too much is then held."""
        self._lists += lists
        for listed, size in lists:
            self.listed_bytes += len(listed)
            self._listed_count += size
        self._stored += stored
        self.stored_bytes += sum(len(data) for sketches in stored for data in sketches)
        sets_waiting = len(self._stored) + len(self._borrowed)
        held_bytes = self.listed_bytes
        if sets_waiting > 1:  # a single set would only grow by being opened
            held_bytes += self.stored_bytes
        if sets_waiting >= _FAN_IN or held_bytes > _HELD_BYTES:
            self._open_all()

    def _take_listed(self) -> Iterator[Batch]:
        """Give up the listed insertions, in batches that each end once they have `SLICE` events."""
        seeds = () if self._plan.needs_text else self._plan.seeds
        lists = self._lists
        self._lists = []
        self.listed_bytes = 0
        self._listed_count = 0
        begin = 0
        events = 0
        for end, (_, size) in enumerate(lists, 1):
            events += size
            if events >= SLICE or end == len(lists):
                runs, sizes = zip(*lists[begin:end], strict=True)
                yield unpack(runs, sizes, seeds, nameless=bool(seeds))
                begin = end
                events = 0

    def _open_all(self) -> None:
        """Bring all that is held into one open set of sketches."""
        if self._stored or self._borrowed:
            sets = [self._open] if self._open else []
            sets += self._borrowed
            for stored in self._stored:
                sets.append(list(map(from_bytes, stored)))
            self._open = union_each(sets, [template.memory for template in self._templates])
            self._stored = []
            self._borrowed = []
            self.stored_bytes = 0
        if not self._open:
            self._open = list(map(engine.empty_like, self._templates))
        for events in self._take_listed():
            self._insert(events)

    def _insert(self, batch: Batch) -> None:
        """Apply events to the open sketches.

        A sketch mixes times into its coins, so one that keeps no times is given the salt as every time.
        """
        if self._salt is None:
            self._salt = salts.getrandbits(SALT_BITS)
        for events in slices(batch.hashed(self._plan.seeds)):
            # A forget has the value 0, so it adds nothing as an insertion.
            ops = constant(len(events), INSERT, np.uint8)
            salted = replace(events, op=ops, time=np.full(len(events), self._salt))
            for sketch in self._open:
                engine.apply(sketch, in_order(events) if engine.keeps_times(sketch) else salted)

    def forget(self, forgotten: Sequence[bytes]) -> None:
        """Erase the items that later segments forgot, given their `forgotten`."""
        if not forgotten:
            return
        seeds = self._plan.seeds
        hashes = np.frombuffer(b"".join(forgotten), np.int64).reshape(-1, len(seeds))
        if self._open or self._stored or self._borrowed:
            self._open_all()
            forgets = _events_of(hashes, seeds, FORGET)
            for sketch in self._open:
                engine.apply_erasures(sketch, forgets)
            return
        # Lists alone stay lists. The hash under the first seed is enough to tell the items apart.
        for events in list(self._take_listed()):
            kept = np.flatnonzero(~np.isin(events.hashes(seeds[0]), hashes[:, 0]))
            (listed,) = pack(events, [kept])
            if listed:
                self._hold([(listed, len(kept))], [])

    def close(self) -> None:
        """Take as little memory as is worth the time: sketch a long list, and keep sketches as bytes."""
        longest_list = SHORT_LIST
        if self._plan.folds:
            longest_list = max(SHORT_LIST, self._templates[0].memory // _BYTES_PER_LISTED)
        list_is_long = self._listed_count > longest_list
        list_matters = self.listed_bytes * _STORED_BYTES_PER_LISTED > self.stored_bytes
        if (list_is_long and list_matters) or self._open or self._borrowed or len(self._stored) > 1:
            self._open_all()
            stored = [sketch.to_bytes() for sketch in self._open]
            self._open = []
            self._stored = [stored]
            self.stored_bytes = sum(map(len, stored))

    def part(self) -> SegmentPart:
        """All that was added, as one part."""
        self.close()
        size = self._listed_count
        if len(self._lists) > 1:
            events = Batch.concat(list(self._take_listed()))
            (joined,) = pack(events, [np.arange(size)])
            self._hold([(joined, size)], [])
        # There is now at most one list, and at most one set of stored sketches.
        listed = b""
        if size:
            listed, _ = self._lists[0]
        return SegmentPart(
            insertions=self._insertions,
            forgets=self._forgets,
            last_time=self._last_time,
            size=size,
            listed=listed,
            sketches=self._stored[0] if self._stored else (),
            forgotten=self._forgotten_once_each() if self.forgotten else b"",
            due=self._due,
        )

    def _forgotten_once_each(self) -> bytes:
        """All of `forgotten` joined, without the items that repeat."""
        hashes = np.frombuffer(b"".join(self.forgotten), np.int64).reshape(-1, len(self._plan.seeds))
        _, first_lines = np.unique(hashes[:, 0], return_index=True)
        return hashes[first_lines].tobytes()

    def sketches(self, copy: bool = False) -> list[Sketch]:
        """All that was added, as sketches. Without `copy`, they change if more is added."""
        self._open_all()
        for sketch in self._open:
            engine.recount(sketch, self._insertions, self._forgets, self._last_time)
        return deepcopy(self._open) if copy else self._open
