"""Keeping a table of counters within its budget, by merging checkpoints and by evicting rows."""

import math
from functools import lru_cache

import numpy as np

from beam_sketches.sketches.common.coin import LAST_STEP, RATES
from beam_sketches.sketches.common.packing import KeyCode
from beam_sketches.sketches.common.prefilter import Prefilter
from beam_sketches.sketches.counters import codec, history, layout, upkeep
from beam_sketches.sketches.counters.rows import RowArrays
from beam_sketches.sketches.counters.spec import CounterShape, CounterSpec, shape_for

_PREFILTER_SIGMAS = 3.0
#: A sampler's prefilter opens with a unit that is so many halvings below its threshold.
_BITS_BELOW_THRESHOLD = 8

_FILL_AFTER_EVICTION = 0.7
_FILL_AFTER_MERGING = _FILL_AFTER_EVICTION + 0.1
#: Time is coarsened while the excess of long chains is more than this share of the checkpoints that fit.
_SHARE_OF_LONG_CHAINS = 0.25
_MOST_GRAIN = 2**61

#: The share of the budget that rows may take which the coin holds against eviction.
_HELD_SHARE = 0.3
#: The most bits that a row's `held` gains as the coin's rate falls.
_HELD_BITS = 16
#: The share of the room that each guess at a cut aims to fill.
_AIMED_FILL = 0.99


def _bits_of(chosen: np.ndarray, bits: np.ndarray) -> np.int64:
    """The sum of the chosen rows' bits. Multiplying by the mask avoids a branch for each row."""
    return (bits * chosen).sum(dtype=np.int64)


def cut_for(sizes: np.ndarray, bits: np.ndarray, room: float) -> float:
    """A finite size such that the rows above it fit in `room` bits, and nearly fill it.

    `sizes` and `bits` have an entry for each row.
    """
    staying = len(sizes)
    taken = bits.sum(dtype=np.int64)
    while True:
        # Aim a little under the room, as if all rows took the same bits, and drop at least one more row.
        staying = min(int(staying * _AIMED_FILL * room / taken), staying - 1)
        largest_leaving = -staying - 1
        cut = np.partition(sizes, largest_leaving)[largest_leaving]
        taken = _bits_of(sizes > cut, bits)
        if taken <= room:
            break
    if cut < math.inf:
        return float(cut)
    return float(sizes[sizes < math.inf].max(initial=0))


@lru_cache(maxsize=64)
def _first_scalars(spec: CounterSpec, shape: CounterShape) -> bytes:
    """The scalars of an empty table, as bytes for each new table to copy."""
    scalars = np.zeros(1, layout.SCALARS)
    scalars["theta"] = layout.ALL_KEYS
    scalars["limit"] = layout.ALL_KEYS
    scalars["free_checkpoint"] = layout.NONE
    scalars["most"] = layout.NARROW_COUNT
    scalars["longest_item"] = layout.NARROW_ITEM
    scalars["budget"] = shape.bits
    scalars["key_cost"] = KeyCode(layout.KEY_BITS, shape.spread).per_key
    scalars["named"] = spec.named
    scalars["history"] = spec.history
    scalars["p"] = spec.p
    return scalars.tobytes()


class BudgetedRows(RowArrays):
    """Rows within a budget of stored bits, and the prefilter that takes the mass of evicted rows."""

    def __init__(self, spec: CounterSpec, shape: CounterShape | None = None) -> None:
        self._set_spec(spec, shape)
        scalars = np.frombuffer(bytearray(_first_scalars(spec, self.shape)), layout.SCALARS)
        super().__init__(scalars, chained=spec.history)

    def _set_spec(self, spec: CounterSpec, shape: CounterShape | None = None) -> None:
        """Take a spec, with the keys' code and a closed prefilter to match."""
        self.spec = spec
        self.shape = shape or shape_for(spec)
        self.code = KeyCode(layout.KEY_BITS, self.shape.spread)
        self.prefilter = Prefilter(self.shape.width, _PREFILTER_SIGMAS)

    def reconfigure(self, spec: CounterSpec) -> None:
        """Go on under another spec, from a table that never overflowed. That may leave it too full."""
        old_key_bits = self.code.per_key
        self._set_spec(spec)
        live_rows = np.count_nonzero(self.column("key") != layout.NONE)
        self.scalars["used"] += live_rows * (self.code.per_key - old_key_bits)
        self.scalars["key_cost"] = self.code.per_key
        self.scalars["p"] = spec.p
        self.set_budget()

    @property
    def store(self) -> layout.CounterArrays:
        """All the arrays, as the compiled loops take them."""
        return layout.CounterArrays(
            self.scalars,
            self.slots,
            self.rows,
            self.text,
            self.checkpoints,
            self.timeline.scalars,
            self.prefilter.scalars,
            self.prefilter.cells,
        )

    def set_budget(self) -> None:
        """Set the rows' budget to what the shape leaves beside the prefilter and the scalars in use."""
        other_bytes = self.prefilter.cells.nbytes
        if self["aged"]:
            other_bytes += codec.AGE_BYTES
        self.scalars["budget"] = self.shape.bits - 8 * other_bytes

    def make_room(self, clock: int) -> None:
        """If the table is over its budget, merge checkpoints or else evict rows."""
        if self.merge_checkpoints():
            return
        if not self.prefilter.is_open:
            self.prefilter.open()
        if not self.spec.p:
            self.scalars["keeps_first"] = True
        self.set_budget()
        leaving = self.sorted(self._choose_leaving(clock))
        upkeep.evict(self.store, leaving, clock)
        self.tidy(coming=self["rows"])

    def merge_checkpoints(self) -> bool:
        """Coarsen time while long chains hold much of an overfull table. Returns whether the table fits."""
        if self.fill <= 1:
            return True
        if not self.spec.history:
            return False
        while True:
            excess = history.coarsen(self.scalars, self.rows, self.checkpoints)
            if self.fill <= _FILL_AFTER_MERGING:
                return True
            # A merged checkpoint has two timestamps.
            checkpoints_that_fit = self["stamps"] / max(self.fill, 1) / 2
            if excess <= _SHARE_OF_LONG_CHAINS * checkpoints_that_fit or self["grain"] >= _MOST_GRAIN:
                return False
            self.scalars["grain"] = max(2 * self["grain"], 2)

    def _choose_leaving(self, clock: int) -> np.ndarray:
        """The numbers of the rows to evict. Lowers theta and raises the prefilter's threshold to match.

        The smallest rows go. Those below the new theta and those that the coin holds count as infinitely
        large.
        """
        bits = self.bits()
        log_sizes = np.empty(len(bits))
        upkeep.weigh(self.store, log_sizes)
        theta = self._theta_that_fits(bits)
        log_sizes[np.flatnonzero(self.column("key") < theta)] = math.inf
        if self["aged"]:
            log_sizes[self._hold_by_coin(bits, clock)] = math.inf
        cut = cut_for(log_sizes, bits, _FILL_AFTER_EVICTION * self["budget"])

        if not self.spec.p:
            least_log_threshold = max(cut, 0)
        elif self["theta"]:
            # This is a sampler's first eviction, which shows how large its scaled counts are.
            self.prefilter.open(math.floor(cut) - _BITS_BELOW_THRESHOLD)
            least_log_threshold = cut
        else:
            # A sampler's estimates need a threshold that only rises.
            cut = max(cut, self.prefilter.scalars["least_log_threshold"][0])
            least_log_threshold = cut
        self.prefilter.scalars["least_log_threshold"] = least_log_threshold
        self.scalars["theta"] = theta
        return np.flatnonzero(log_sizes <= cut)

    def _theta_that_fits(self, bits: np.ndarray) -> int:
        """Theta, halved until the rows below it fit their share of the budget. `bits` has each row's."""
        if not self.spec.theta_share:
            return 0
        keys = self.column("key")
        room = self.spec.theta_share * self["budget"]
        theta = self["theta"]
        while _bits_of(keys < theta, bits) > room:
            theta //= 2
        return theta

    def _hold_by_coin(self, bits: np.ndarray, clock: int) -> np.ndarray:
        """Lower the coin's rate until its rows fit their share, and return a mask of the rows that it holds.

        `bits` has each row's stored bits. Those of the held rows are raised by what their `held` may gain.
        """
        least_rates = np.empty(len(bits))
        upkeep.least_coin_rates(self.rows, clock, least_rates)
        room = _HELD_SHARE * self["budget"]
        step = self["step"]
        while step < LAST_STEP and (bits + float(_HELD_BITS)) @ (least_rates < RATES[step]) > room:
            step += 1
        is_held = least_rates < RATES[step]
        held = self.column("held")
        held[:] = np.where(is_held, np.maximum(held, step + 1), 0)
        bits[is_held] += _HELD_BITS
        self.scalars["step"] = step
        self.scalars["last_step"] = max(step, self["last_step"])
        return is_held
