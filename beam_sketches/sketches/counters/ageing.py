"""Keeping a table of counters young.

An item that is forgotten without a row leaves its mass in the gate, whose noise would follow all that
was ever inserted. So the table looks now and then at how much light mass is still alive, and once most of
the gate's is not, it takes a new gate. From then on a coin stands beside the gate: it gives a row to a
sample of the insertions and holds those rows against eviction. That finds an item which is too slow for
any one gate, and bounds what the dropped gates held of any item.
"""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from beam_sketches.model.contractions import Contraction
from beam_sketches.model.operations import Op
from beam_sketches.sketches.coin import LAST_STEP, RATES
from beam_sketches.sketches.counters import upkeep
from beam_sketches.sketches.counters.loop import ADMISSION_RISK

#: The gate is renewed when it has taken this many times the light mass that may still be alive.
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


def _alive(table: Any, sample: Any) -> float:
    """An upper estimate of the light mass that is alive, from the coin or from a table's exact rows."""
    if table is sample and table.dial("aged"):
        counts, weights = np.zeros(LAST_STEP + 2, np.int64), 1 / RATES
        upkeep.held_rows(table.store, counts)
        total, squares = float(counts[1:] @ weights), float(counts[1:] @ weights**2)
        unseen = weights[table.dial("step")]
    else:
        unseen = table.dial("limit") / max(sample.dial("door"), 1)
        total, squares = upkeep.light_mass(sample.store, float(math.ceil(2**table.gate.log_bar)))
        total, squares = total * unseen, squares * unseen**2
    return total + 2 * math.sqrt(squares) + 4 * unseen


def review(table: Any, sample: Any, clock: int) -> None:
    """Renew the table's gate if most of its mass is dead. `sample` counts exactly below its door."""
    if not table.dial("touched") or table.dial("budget") < _LEAST_BITS:
        return
    if table.dial("deposited") <= _STALE * _alive(table, sample):
        return
    most = math.ceil(np.abs(table.gate.masses).max() + table.gate.margin(ADMISSION_RISK))
    dials = table.dials
    dials["lost"] = min(table.dial("lost") + most, _MOST_MASS)
    if not table.dial("aged"):
        dials["lost_early"] = dials["lost"]
    dials["aged"], dials["step"], dials["deposited"] = True, 0, 0
    table.gate.fill([], 0)
    table.set_budget()
    table.tidy()
    if table.fill > 1:
        table.make_room(clock)


def hold(table: Any, bits: np.ndarray, clock: int) -> np.ndarray:
    """Lower the coin's rate until its rows fit their share, and return which of all the rows it holds."""
    seeds, step = np.empty(len(bits)), table.dial("step")
    upkeep.coin_seeds(table.rows, clock, seeds)
    # A row's `held` takes more bits as the rate falls.
    while step < LAST_STEP and (bits + 16.0) @ (seeds < RATES[step]) > _HELD_SHARE * table.dial("budget"):
        step += 1
    held, marks = seeds < RATES[step], table.column("held")
    marks[:] = np.where(held, np.maximum(marks, step + 1), 0)
    bits += 16 * held
    table.dials["step"], table.dials["last_step"] = step, max(step, table.dial("last_step"))
    return held


def shrink(table: Any, by: Contraction) -> None:
    """Follow a contraction of all counts. A scale acts on the cells too; any other leaves them as bounds."""
    table.dials["touched"] = True
    if by.op == Op.SCALE:
        factor = by(2**60) / 2**60
        floor = max(table.gate.dials["floor"].item() + math.log2(max(factor, 2.0**-64)), 0)
        table.gate.fill([table.gate.masses * factor], floor)
        for name in ("deposited", "lost_early", "lost"):
            table.dials[name] = math.ceil(table.dial(name) * factor) if factor < 1 else table.dial(name)
