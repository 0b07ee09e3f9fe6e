"""Renewing the prefilter of a table of counters once most of its mass belongs to forgotten items.

An item that is forgotten without a row leaves its mass in the prefilter, whose noise would follow all that
was ever inserted. So the table looks now and then at how much light mass is still alive, and once most of
the prefilter's is not, it takes a new one. From then on a coin stands beside the prefilter: it gives a row
to a sample of the insertions and holds those rows against eviction. That finds an item which is too slow for
any one prefilter, and bounds what the dropped prefilters held of any item.

*Light mass* is the sum of all counts, each taken only up to the prefilter's threshold.
"""

import math
from collections.abc import Iterator

import numpy as np

from beam_sketches.model.contractions import Contraction
from beam_sketches.model.operations import Op
from beam_sketches.sketches.common.coin import RATES
from beam_sketches.sketches.counters import upkeep
from beam_sketches.sketches.counters.eviction import BudgetedRows
from beam_sketches.sketches.counters.layout import MOST_MASS
from beam_sketches.sketches.counters.loop import ADMISSION_RISK

#: The prefilter is renewed when it has taken this many times the light mass that may still be alive.
_STALE = 2.5
#: A table with fewer bits has no room for the coin.
_LEAST_BITS = 4096
#: The fewest events from one review to the next.
_SHORTEST_PERIOD = 2048
#: A count so large that rounding does not show in what a scale makes of it.
_HUGE_COUNT = 2**60
#: Stands for the factor of a scale by 0, which has no logarithm.
_LEAST_FACTOR = 2.0**-64
#: An upper estimate allows for so many more sampled terms than were seen.
_EXTRA_TERMS = 4


def periods(clock: int, count: int, width: int) -> Iterator[tuple[int, int, bool]]:
    """Cut a batch of `count` events where a table whose prefilter has this `width` is reviewed.

    Yields each run's first event, the event that it stops before, and whether a review is due then. Reviews
    follow the clock alone, so they do not depend on how the events were cut into batches.
    """
    period = max(2 * width, _SHORTEST_PERIOD)
    first = 0
    while first < count:
        next_review = first + period - (clock + first) % period
        yield first, min(next_review, count), next_review <= count
        first = next_review


def _upper_estimate(total: float, squares: float, weight: float) -> float:
    """An estimated sum, plus two standard deviations and four more sampled terms of this weight.

    `squares` is the sum of the squared terms, which stands for the variance.
    """
    return total + 2 * math.sqrt(squares) + _EXTRA_TERMS * weight


def _light_mass_by_coin(table: BudgetedRows) -> float:
    """An upper estimate of the light mass that is alive, from the rows that the coin holds."""
    rows_by_held = np.zeros(len(RATES) + 1, np.int64)
    upkeep.count_held_rows(table.store, rows_by_held)
    rows_by_step = rows_by_held[1:]  # `held` is 1 + the step, and 0 for a row that is not held
    weights = 1 / RATES
    total = float(rows_by_step @ weights)
    squares = float(rows_by_step @ weights**2)
    return _upper_estimate(total, squares, weights[table["step"]])


def _light_mass_by_theta(table: BudgetedRows, sample: BudgetedRows) -> float:
    """An upper estimate of the table's live light mass, from the exact rows below a sample's theta."""
    weight = table["limit"] / max(sample["theta"], 1)
    threshold = float(math.ceil(2**table.prefilter.log_threshold))
    total, squares = upkeep.light_mass(sample.store, threshold)
    return _upper_estimate(total * weight, squares * weight**2, weight)


def review(table: BudgetedRows, sample: BudgetedRows, clock: int) -> None:
    """Renew the table's prefilter if most of its mass is dead.

    `sample` counts exactly below its theta. It may be the table itself, whose coin then serves once it has
    one.
    """
    if not table["has_removals"] or table["budget"] < _LEAST_BITS:
        return
    if table is sample and table["aged"]:
        alive = _light_mass_by_coin(table)
    else:
        alive = _light_mass_by_theta(table, sample)
    if table["deposited"] > _STALE * alive:
        renew(table, clock, by_coin=bool(table["aged"]))


def renew(table: BudgetedRows, clock: int, by_coin: bool = False) -> None:
    """Take an empty prefilter, start the coin's rate again, and allow for the mass that was dropped.

    `by_coin` says that the coin was in use beside the old prefilter, and so bounds that mass too.
    """
    prefilter = table.prefilter
    most_per_item = math.ceil(np.abs(prefilter.masses).max() + prefilter.margin(ADMISSION_RISK))
    table.scalars["step"] = 0
    table.scalars["deposited"] = 0
    prefilter.fill([], 0)
    allow_for_loss(table, most_per_item, clock, by_coin)


def allow_for_loss(table: BudgetedRows, mass: int, clock: int, by_coin: bool = False) -> None:
    """Note that the prefilter may lack so much of any item's mass.

    `by_coin` says that the coin was in use when that mass came, and so bounds it too.
    """
    table.scalars["lost"] = min(table["lost"] + mass, MOST_MASS)
    if not by_coin:
        table.scalars["lost_early"] = min(table["lost_early"] + mass, MOST_MASS)
    # An aged table stores more scalars and one more field of each row, so it may no longer fit.
    table.scalars["aged"] = True
    table.set_budget()
    table.tidy()
    if table.fill > 1:
        table.make_room(clock)


def contract_prefilter(table: BudgetedRows, by: Contraction) -> None:
    """Follow a contraction of all counts. A scale acts on the cells too; any other leaves them as bounds."""
    table.scalars["has_removals"] = True
    if by.op != Op.SCALE:
        return
    factor = by(_HUGE_COUNT) / _HUGE_COUNT
    prefilter = table.prefilter
    least_log_threshold = prefilter.scalars["least_log_threshold"].item() + math.log2(
        max(factor, _LEAST_FACTOR)
    )
    prefilter.fill([prefilter.masses * factor], max(least_log_threshold, 0))
    if factor < 1:
        for name in ("deposited", "lost_early", "lost"):
            table.scalars[name] = math.ceil(table[name] * factor)
