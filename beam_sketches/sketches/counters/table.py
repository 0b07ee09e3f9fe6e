"""A table of counters as the state of a shard: applying events, answering for it, and storing it."""

from typing import NamedTuple

import numpy as np

from beam_sketches.jit import frozen
from beam_sketches.model.contractions import Contraction, contracted, look_up
from beam_sketches.model.hash_index import are_among
from beam_sketches.model.hashing import key_of
from beam_sketches.model.items import Item, decode_item
from beam_sketches.model.operations import Op
from beam_sketches.sketches.common.prefilter import BYTES_PER_COLUMN
from beam_sketches.sketches.counters import ageing, codec, erasing, layout, loop, upkeep
from beam_sketches.sketches.counters.eviction import BudgetedRows
from beam_sketches.sketches.counters.spec import CounterShape
from beam_sketches.sketches.shard import ExactKeys, Presence, ShardEvents, State
from beam_sketches.sketches.stored import Stored, require

#: Up to so many rows, plain Python reads a table faster than NumPy does.
_FEW_ROWS = 128
#: The chance that an item has lost more mass with dropped prefilters than `unseen` allows for.
_UNSEEN_RISK = 0.05


class Uncounted(NamedTuple):
    """For each of some keys, what the prefilter knows of the insertions that no row counted."""

    estimates: np.ndarray
    ceilings: np.ndarray


class Counters(BudgetedRows, State):
    """A table of counters behind a prefilter."""

    # Reading.

    def lost_mass(self, risk: float) -> float:
        """A bound, which fails with this risk, on the mass that an item had in dropped prefilters."""
        if not self["aged"]:
            return 0.0
        return loop.lost_mass(self.scalars.view(np.recarray)[0], risk)

    @property
    def unseen(self) -> float:
        """About the largest count that an item without a row may have."""
        if not self.prefilter.is_open:
            return 0.0
        return 2**self.prefilter.log_threshold + self.lost_mass(_UNSEEN_RISK)

    @property
    def is_small_and_exact(self) -> bool:
        """Whether `counted_items` is the quick way to read the table."""
        return len(self.rows) <= _FEW_ROWS and not (self.prefilter.is_open or self.spec.history)

    def counted_items(self) -> list[tuple[Item, int]]:
        """Each named item, with what its row has counted."""
        rows = self.rows[: self["rows"]]
        columns = zip(rows["label"].tolist(), rows["text_at"].tolist(), rows["low"].tolist(), strict=True)
        return [(decode_item(*self.spelling(label, at)), low) for label, at, low in columns if label]

    def consult(self, keys: np.ndarray, risk: float) -> Uncounted:
        """The prefilter's estimates of these keys' uncounted insertions, and upper bounds at this risk."""
        estimates = np.zeros(len(keys))
        ceilings = np.zeros(len(keys))
        if self.prefilter.is_open:
            upkeep.consult(self.store, frozen(np.array(keys)), risk, estimates, ceilings)
        return Uncounted(estimates, np.minimum(ceilings, self["inserted"]))

    def holds(self, hashes: np.ndarray) -> np.ndarray:
        """Which of these items have been counted since they were last forgotten."""
        counted_keys = self.column("key")[self.column("low") > 0]
        return are_among(key_of(hashes, layout.KEY_BITS), counted_keys)

    def exact_keys(self) -> ExactKeys | None:
        # Only a table that keeps a sample of its items can be sure that it lacks one.
        if self.prefilter.is_open or not self.spec.theta_share or self["theta"] < layout.ALL_KEYS:
            return None
        return ExactKeys(self.column("key")[self.live()], layout.KEY_BITS)

    def presence(self) -> Presence:
        """The sample of the items that are below theta, and the number of all items that it gives."""
        rows = self.by_key()
        is_sampled = rows["key"] < self["theta"]
        counts = rows["low"] + rows["guess"]
        is_present = is_sampled & (counts > 0)
        is_inexact = is_sampled & (rows["slack"] > 0)
        present = int(is_present.sum())
        maybe_absent = float(np.count_nonzero(is_inexact & (rows["low"] == 0)))

        items_per_row = layout.ALL_KEYS / max(self["theta"], 1)
        items = present * items_per_row
        variance = items * (items_per_row - 1) + maybe_absent * items_per_row**2
        inexact_items = np.count_nonzero(is_inexact) * items_per_row
        return Presence(
            keys=rows["key"][is_present],
            counts=counts[is_present],
            bits=layout.KEY_BITS,
            theta=self["theta"],
            best=(items, variance, np.ones(present)),
            doubt=inexact_items**2,
        )

    # Applying events.

    def apply(self, events: ShardEvents, clock: int) -> None:
        """Take the events in order, and after each period renew the prefilter if most of its mass is dead.

        Event i draws its coins from `clock + i`. A sampler's table, which has a `spec.p`, skips that review.
        """
        for first, stop, review_is_due in ageing.periods(clock, len(events.op), self.shape.width):
            self.feed(events, clock, first, stop)
            if review_is_due and not self.spec.p:
                ageing.review(self, sample=self, clock=clock + stop)

    def feed(self, events: ShardEvents, clock: int, first: int, stop: int) -> None:
        """Apply the events from `first` to before `stop`, making room as need be."""
        while first < stop:
            first = self.run(events, first, clock, stop)
            if self.fill > 1:
                self.make_room(clock + first)

    def run(self, events: ShardEvents, at: int, clock: int, stop: int) -> int:
        """Apply events from `at` until `stop` or until the table is over its budget. Returns the next one."""
        if not len(self.rows):
            self.tidy(coming=stop - at)
        while True:
            at = loop.apply(self.store, self.points, events, at, stop, clock)
            if at == stop or self.fill > 1:
                return at
            # The compiled loop stopped before an event that needs Python.
            if events.op[at] == Op.CUSTOM:
                contraction = look_up(Op.CUSTOM, int(events.value[at]))
                number = self.row_of(int(events.hash[at]))
                self._contract(contraction, np.array([number]))
                at += 1
                if self.fill > 1:
                    return at
            else:
                self.extend_for(events, at)

    def extend_for(self, events: ShardEvents, at: int) -> None:
        """Make the arrays fit for the insertion that a loop stopped before."""
        item_bytes = int(events.end[at] - events.start[at])
        self.extend(coming=len(events.op) - at, count=int(events.value[at]), item_bytes=item_bytes)

    def _contract(self, by: Contraction, numbers: np.ndarray) -> None:
        """Contract the low, likely and high counts of the rows with these numbers."""
        rows = self.take(numbers)
        low = rows["low"]
        high = rows["low"] + rows["slack"]
        mass = rows["low"] + rows["extra_mass"]
        if by.function is None:
            low = contracted(by, low)
            high = contracted(by, high)
            mass = contracted(by, mass)
        else:
            # A user's function may fall as well as rise, so its extremes may lie inside the interval.
            intervals = zip(low.tolist(), high.tolist(), strict=True)
            images = [by.image(least, most) for least, most in intervals]
            low, high = np.array(images, np.int64).reshape(-1, 2).T
        likely = np.clip(contracted(by, rows["low"] + rows["guess"]), low, high)
        loop.contract_rows(self.store, self.points, numbers, np.stack([low, likely, high, mass]))

    def contract_rows(self, by: Contraction) -> None:
        """Contract every row, and the prefilter as far as it can follow. The table may be left too full."""
        self._contract(by, self.live())
        if self.prefilter.is_open:
            ageing.contract_prefilter(self, by)

    def contract_all(self, by: Contraction, clock: int) -> None:
        """Contract every count, evict rows if the table is then over budget, and review the prefilter.

        Random choices draw their coins from `clock`.
        """
        self.contract_rows(by)
        if self.fill > 1:
            self.make_room(clock)
        ageing.review(self, sample=self, clock=clock)

    def remove_traces(self, hashes: np.ndarray, clock: int) -> None:
        """Make the forgotten items with these hashes look unseen, unless this is a sampler's table.

        Random choices draw their coins from `clock`.
        """
        if not self.spec.p:  # a sampler's estimator needs the rows of forgotten items
            erasing.remove_traces(self, hashes, clock)

    # The stored form.

    def dump(self) -> Stored:
        return codec.dump(self, self.code, self.prefilter, list(self.shape))

    def load(self, stored: Stored) -> None:
        """Turn this new table into the one that was dumped, and check that it fits its budget.

        `stored.shape` is None in version 1 of the stored form.
        """
        if stored.shape is not None:
            # Start again as an empty table of the stored shape, which may not be the one that the spec gives.
            BudgetedRows.__init__(self, self.spec, CounterShape(*stored.shape))
            has_prefilter = self.shape.width > 0
            needs_prefilter = bool(self.spec.prefilter_share)
            require(self.shape.width >= 0 and has_prefilter == needs_prefilter, "the prefilter")
        contents = codec.load(stored, self.scalars, self.code, self.timeline, self.prefilter)
        self.set_budget()
        prefilter_bits = 8 * BYTES_PER_COLUMN * self.shape.width
        require(self["budget"] > 0 and self.shape.bits > prefilter_bits, "the table's size")
        self.take_in(contents)
        require(self.fill <= 1, "the table is over its budget")
