"""Keeping a table of counters young.

An item that is forgotten without a row leaves its mass in the prefilter, whose noise would follow all that
was ever inserted. So the table looks now and then at how much light mass is still alive, and once most of
the prefilter's is not, it takes a new one. From then on a coin stands beside the prefilter: it gives a row
to a sample of the insertions and holds those rows against eviction. That finds an item which is too slow for
any one prefilter, and bounds what the dropped prefilters held of any item.
"""

import math
from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np

from beam_sketches.model.contractions import Contraction
from beam_sketches.model.operations import Op
from beam_sketches.sketches.common.coin import LAST_STEP, RATES
from beam_sketches.sketches.counters import upkeep
from beam_sketches.sketches.counters.loop import ADMISSION_RISK

if TYPE_CHECKING:
    from beam_sketches.sketches.counters.table import Counters

#: The prefilter is renewed when it has taken this many times the light mass that may still be alive.
_STALE = 2.5
#: The share of the rows' bits that the coin may hold.
_HELD_SHARE = 0.3
#: A table with fewer bits has no room for the coin.
_LEAST_BITS = 4096
_MOST_MASS = 2**62


def periods(clock: int, count: int, width: int) -> Iterator[tuple[int, int, bool]]:
    """The bounds of runs of events, and whether a review is due after each. They follow the clock alone."""
    period, first = max(2 * width, 2048), 0
    while first < count:
        due = first + period - (clock + first) % period
        yield first, min(due, count), due <= count
        first = due


def _alive(table: "Counters", sample: "Counters") -> float:
    """An upper estimate of the light mass that is alive, from the coin or from a table's exact rows."""
    if table is sample and table["aged"]:
        counts, weights = np.zeros(LAST_STEP + 2, np.int64), 1 / RATES
        upkeep.held_rows(table.store, counts)
        total, squares = float(counts[1:] @ weights), float(counts[1:] @ weights**2)
        unseen = weights[table["step"]]
    else:
        unseen = table["limit"] / max(sample["theta"], 1)
        total, squares = upkeep.light_mass(sample.store, float(math.ceil(2**table.prefilter.log_threshold)))
        total, squares = total * unseen, squares * unseen**2
    return total + 2 * math.sqrt(squares) + 4 * unseen


def review(table: "Counters", sample: "Counters", clock: int) -> None:
    """Renew the table's prefilter if most of its mass is dead. `sample` counts exactly below its theta."""
    if not table["touched"] or table["budget"] < _LEAST_BITS:
        return
    if table["deposited"] > _STALE * _alive(table, sample):
        renew(table, clock, by_coin=bool(table["aged"]))


def renew(table: "Counters", clock: int, by_coin: bool = False) -> None:
    """Take a new prefilter."""
    most = math.ceil(np.abs(table.prefilter.masses).max() + table.prefilter.margin(ADMISSION_RISK))
    table.scalars["step"] = table.scalars["deposited"] = 0
    table.prefilter.fill([], 0)
    allow_for_loss(table, most, clock, by_coin)


def allow_for_loss(table: "Counters", mass: int, clock: int, by_coin: bool = False) -> None:
    """Note that the prefilter may lack so much of any item's mass. `by_coin`, if the coin bounds it too."""
    for name in ("lost", "lost_early")[: 2 - by_coin]:
        table.scalars[name] = min(table[name] + mass, _MOST_MASS)
    table.scalars["aged"] = True
    table.set_budget()
    table.tidy()
    if table.fill > 1:
        table.make_room(clock)


def hold(table: "Counters", bits: np.ndarray, clock: int) -> np.ndarray:
    """Lower the coin's rate until its rows fit their share, and return which of all the rows it holds."""
    seeds, step = np.empty(len(bits)), table["step"]
    upkeep.coin_seeds(table.rows, clock, seeds)
    # A row's `held` takes more bits as the rate falls.
    while step < LAST_STEP and (bits + 16.0) @ (seeds < RATES[step]) > _HELD_SHARE * table["budget"]:
        step += 1
    held, steps = seeds < RATES[step], table.column("held")
    steps[:] = np.where(held, np.maximum(steps, step + 1), 0)
    bits += 16 * held
    table.scalars["step"], table.scalars["last_step"] = step, max(step, table["last_step"])
    return held


def shrink(table: "Counters", by: Contraction) -> None:
    """Follow a contraction of all counts. A scale acts on the cells too; any other leaves them as bounds."""
    table.scalars["touched"] = True
    if by.op == Op.SCALE:
        factor = by(2**60) / 2**60
        floor = max(table.prefilter.scalars["floor"].item() + math.log2(max(factor, 2.0**-64)), 0)
        table.prefilter.fill([table.prefilter.masses * factor], floor)
        for name in ("deposited", "lost_early", "lost"):
            table.scalars[name] = math.ceil(table[name] * factor) if factor < 1 else table[name]
