"""The streams that tests and benchmarks share, each with its exact final counts.

At `scale=1` each has about 2 M events, shuffled. Operations hit uniformly chosen items at uniformly
chosen moments.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numba
import numpy as np
import pyarrow as pa

OPS = ["insert", "forget", "scale", "cap", "subtract", "power", "delete_prefix", "delete_suffix"]
INSERT, FORGET, SCALE, CAP, SUBTRACT, POWER, PREFIX, SUFFIX = range(8)


@numba.njit(cache=True)
def _replay(items: np.ndarray, ops: np.ndarray, values: np.ndarray, size: int) -> np.ndarray:
    """Exact counts. A time deletion walks the item's chain of live insertions; times are positions."""
    counts = np.zeros(size, np.int64)
    newest, older = np.full(size, -1), np.full(len(items), -1)
    for at in range(len(items)):
        item, op, value = items[at], ops[at], values[at]
        if op == INSERT:
            counts[item] += 1
            older[at], newest[item] = newest[item], at
        elif op == SUFFIX:
            while counts[item] and newest[item] + 1 >= value:
                newest[item] = older[newest[item]]
                counts[item] -= 1
        elif op == PREFIX:
            kept, link = 0, newest[item]
            while kept < counts[item] and link + 1 > value:
                kept, link = kept + 1, older[link]
            counts[item] = kept
        else:
            count = float(counts[item])
            after = (0.0, 0.0, count * value, min(count, value), count - value, count ** min(value, 1.0))
            counts[item] = max(int(after[op]), 0)
    return counts


@dataclass
class Workload:
    """Unit insertions and other operations on the items 0, 1, 2, ..., which are named "item-0" and so on."""

    items: np.ndarray
    ops: np.ndarray
    values: np.ndarray

    def __len__(self) -> int:
        return len(self.items)

    @cached_property
    def counts(self) -> np.ndarray:
        """The final count of each item, by its number."""
        return _replay(self.items, self.ops, self.values, self.items.max() + 1)

    @cached_property
    def table(self) -> pa.Table:
        """The events in order, with string items and no times."""
        names = pa.array([f"item-{number}" for number in range(self.items.max() + 1)])
        columns = {"item": names.take(self.items), "op": pa.DictionaryArray.from_arrays(self.ops, OPS)}
        return pa.table(columns | ({"value": self.values} if self.ops.max() > FORGET else {}))

    def moment(self, p: float) -> float:
        return float(np.sum(self.counts[self.counts > 0].astype(float) ** p))

    def entropy(self) -> float:
        shares = self.counts[self.counts > 0] / self.counts.sum()
        return float(-shares @ np.log2(shares))

    def with_operations(self, how_many: int, universe: int, op: int = FORGET, value: float = 0) -> "Workload":
        """This stream with operations mixed in."""
        random = np.random.default_rng([how_many, universe, op])
        places = np.sort(random.integers(0, len(self) + 1, how_many))
        return Workload(
            np.insert(self.items, places, random.integers(0, universe, how_many)),
            np.insert(self.ops, places, op),
            np.insert(self.values, places, value),
        )

    def with_time_deletions(self) -> "Workload":
        """This stream with about half its insertions deleted by time.

        Each item gets, at a moment in the last third, a prefix or a suffix deletion at a random time
        that takes about half the stream's length.
        """
        random = np.random.default_rng(5)
        items = random.permutation(np.unique(self.items))
        places = np.sort(random.integers(2 * len(self) // 3, len(self) + 1, len(items)))
        ops = random.choice([PREFIX, SUFFIX], len(items))
        now, share = places + np.arange(len(items)), random.uniform(0.4, 0.75, len(items))
        times = np.floor(now * np.where(ops == PREFIX, share, 1 - share))
        return Workload(
            np.insert(self.items, places, items),
            np.insert(self.ops, places, ops),
            np.insert(self.values, places, times),
        )

    def then(self, other: "Workload") -> "Workload":
        pairs = (self.items, other.items), (self.ops, other.ops), (self.values, other.values)
        return Workload(*map(np.concatenate, pairs))


def each(items: np.ndarray, op: int = INSERT) -> Workload:
    """One event for each of the items, shuffled."""
    items = np.random.default_rng(len(items)).permutation(items)
    return Workload(items, np.full(len(items), op, np.int8), np.ones(len(items)))


def zipf(scale: float = 1, op: int = FORGET, value: float = 0, operations: int = 150_000) -> Workload:
    """Exponent 1.1 over a million items."""
    universe = int(1_000_000 * scale)
    weights = np.arange(1, universe + 1) ** -1.1
    items = np.random.default_rng(1).choice(universe, int(2_000_000 * scale), p=weights / weights.sum())
    return each(items).with_operations(int(operations * scale), universe, op, value)


def uniform(scale: float = 1, op: int = FORGET, value: float = 0, operations: int = 200_000) -> Workload:
    """200,000 equally likely items."""
    universe = int(200_000 * scale)
    items = np.random.default_rng(2).integers(0, universe, int(2_000_000 * scale))
    return each(items).with_operations(int(operations * scale), universe, op, value)


def early_forget(scale: float = 1, before: int = 12, after: int = 28) -> Workload:
    """50,000 items come 12 times each, are all forgotten, and come 28 times more."""
    items = np.arange(int(50_000 * scale))
    return each(items.repeat(before)).then(each(items, FORGET)).then(each(items.repeat(after)))


def needles(how_many: int, scale: float = 1, count: int | None = None, forgets: int = 100_000) -> Workload:
    """2 M singletons, and needles (the first items) that together hold as much of F2."""
    singletons = int(2_000_000 * scale)
    repeats = count or round((singletons / how_many) ** 0.5)
    items = np.concatenate([np.arange(how_many).repeat(repeats), how_many + np.arange(singletons)])
    return each(items).with_operations(int(forgets * scale), singletons + how_many)


def lower_bound(alpha: float, block: int) -> Workload:
    """The paper's hard instance (§6.1): 1/(1 - alpha) blocks of items, all but one forgotten at the end."""
    items = np.arange(round(block / (1 - alpha)))
    return each(items).then(each(items[block:], FORGET))


def mostly_forgotten(scale: float = 1) -> Workload:
    """2 M items of 1 to 20 insertions, of which 95% are forgotten at the end."""
    random, items = np.random.default_rng(7), np.arange(int(2_000_000 * scale))
    return each(items.repeat(random.integers(1, 21, len(items)))).then(
        each(items[len(items) // 20 :], FORGET)
    )


MONTHS = ("zipf", "regulars", "log-normal", "slow needles")


def month(kind: str, scale: float = 1, days: int = 30) -> list[np.ndarray]:
    """The items of each day's 300,000 insertions."""
    random, size = np.random.default_rng(3), int(300_000 * scale)
    if kind == "regulars":
        return [random.integers(0, int(200_000 * scale), size) for _ in range(days)]
    if (
        kind == "slow needles"
    ):  # singletons, and 100 items that are light on each day and heavy over the month
        needles = max(int(100 * scale), 1)
        new = (np.arange(day * size, (day + 1) * size) + needles for day in range(days))
        return [random.permutation(np.append(items, np.arange(needles).repeat(15))) for items in new]
    if kind == "zipf":
        weights = np.arange(1, int(2_000_000 * scale) + 1) ** -1.1
    else:
        weights = random.lognormal(0, 2, int(1_000_000 * scale))
    return list(random.choice(len(weights), (days, size), p=weights / weights.sum()))


def _zipf_counts(random: np.random.Generator, size: int) -> np.ndarray:
    return np.minimum(random.zipf(2.2, size), 2000)


def turnover(turnovers: int, cohort: int = 20_000) -> Iterator[tuple[pa.Table, dict[int, np.ndarray]]]:
    """Each cohort's events, and the counts of the cohorts then alive by their first items.

    A cohort is forgotten while the fifth after it arrives, so five cohorts are one turnover.
    """
    random, alive = np.random.default_rng(4), {}
    for first in range(0, (5 * turnovers + 5) * cohort, cohort):
        alive[first] = _zipf_counts(random, cohort)
        inserted = np.arange(first, first + cohort).repeat(alive[first])
        forgotten = first - 5 * cohort + np.arange(len(alive.pop(first - 5 * cohort, ())))
        items = np.append(inserted, forgotten)
        order = random.permutation(len(items))
        ops = pa.DictionaryArray.from_arrays((order >= len(inserted)).astype(np.int8), OPS)
        yield pa.table({"item": items[order], "op": ops}), dict(alive)


def purge(scale: float = 1, survivors: float = 0, heavy: bool = False) -> Workload:
    """3 M items come twice and are forgotten. Then come 3,000 new ones, or 200,000 `heavy` ones."""
    old = np.arange(int(3_000_000 * scale))
    size = int((200_000 if heavy else 3000) * scale)
    counts = np.full(size, 100) if heavy else _zipf_counts(np.random.default_rng(5), size)
    new = (len(old) + np.arange(size)).repeat(counts)
    return each(old.repeat(2)).then(each(old[int(survivors * len(old)) :], FORGET)).then(each(new))


def flat_weights(size: int = 100_000) -> pa.Table:
    """Each item n is inserted once, with the count n."""
    items = np.random.default_rng(6).permutation(size) + 1
    return pa.table({"item": items, "value": items})


@numba.njit(cache=True)
def _churn(rows: int, places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The rows that the changes replace, and those that are left, numbered in the order of their creation."""
    table, replaced = np.arange(rows), np.empty(len(places), np.int64)
    for at, place in enumerate(places):
        replaced[at], table[place] = table[place], rows + at
    return replaced, table


def live_table(scale: float = 1, amounts: bool = False, turnovers: int = 20) -> tuple[pa.Table, np.ndarray]:
    """The events of `--deletes retract` for a table of 1 M rows, and each customer's final count.

    A change takes a random row back and adds a new one, as an update does, or a delete and a create.
    """
    random, rows = np.random.default_rng(0), int(1_000_000 * scale)
    weights = np.arange(1, rows + 1) ** -1.1
    customers = random.choice(rows, rows * (turnovers + 1), p=weights / weights.sum())
    values = random.integers(1, 100, len(customers)) if amounts else np.ones(len(customers), np.int64)
    replaced, left = _churn(rows, random.integers(0, rows, rows * turnovers))
    order = np.append(np.arange(rows), np.column_stack([replaced, np.arange(rows, len(customers))]))
    ops = np.append(np.full(rows, INSERT), np.tile([SUBTRACT, INSERT], len(replaced))).astype(np.int8)
    columns = {
        "item": customers[order],
        "op": pa.DictionaryArray.from_arrays(ops, OPS),
        "value": values[order],
    }
    return pa.table(columns), np.bincount(customers[left], values[left])
