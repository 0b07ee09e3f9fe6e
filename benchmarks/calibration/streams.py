"""The streams of the calibration suite. Their planted items are sized by the noise level of a sketch."""

from itertools import product
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from benchmarks.workloads import FORGET, INSERT, OPS, SUBTRACT, Workload, each

PLANTED = (1, 10, 100, 1000)
#: A planted item's count, over the noise level.
SIZES = (0.25, 0.5, 1, 2, 4)
#: Where the planted items' insertions lie among the others.
ORDERS = ("shuffled", "first", "last")
#: The share of the items that a stream with forgets chooses.
FORGOTTEN = 0.3


class Stream(NamedTuple):
    """The `shape` is "planted", "giant", "flat" or "zipf". The item 0 is a largest one."""

    shape: str
    forgets: bool
    planted: int = 0
    size: float = 0
    order: str = "shuffled"

    def __str__(self) -> str:
        planted = f"{self.planted} planted at {self.size:g}, {self.order}"
        return (planted if self.planted else self.shape) + ", forgets" * self.forgets

    def count(self, noise: float) -> int:
        """The count of a planted item."""
        return max(round(self.size * noise), 2)

    def workload(self, items: int, noise: float, removal: str = "forget") -> Workload:
        """The events, with so many light items.

        The `removal` "retract" takes insertions back one by one, and "purge" also forgets nine light items
        in ten at the end.
        """
        random = np.random.default_rng(0)
        inserted = self._insertions(items, noise, random)
        ops, places, taken = np.full(len(inserted), INSERT, np.int8), np.zeros(0, int), inserted[:0]
        if self.forgets and removal == "retract":
            rows = np.flatnonzero(random.random(len(inserted)) < FORGOTTEN)
            taken, places = inserted[rows], random.integers(rows + 1, len(inserted) + 1)
        elif self.forgets:
            # Half of the forgets come at a random moment, and half at the end.
            taken = chosen(np.unique(inserted))
            places = np.minimum(random.integers(0, 2 * len(inserted), len(taken)), len(inserted))
        ops = np.insert(ops, places, SUBTRACT if removal == "retract" else FORGET)
        workload = Workload(np.insert(inserted, places, taken), ops, np.ones(len(ops)))
        light = np.unique(inserted[inserted > self.planted])
        return workload.then(each(light[light % 10 > 0], FORGET)) if removal == "purge" else workload

    def _insertions(self, items: int, noise: float, random: np.random.Generator) -> np.ndarray:
        if self.shape == "flat":
            return random.permutation(np.arange(items).repeat(3))
        if self.shape == "zipf":
            weights = np.arange(1, 4 * items + 1) ** -1.1
            return random.choice(len(weights), 4 * items, p=weights / weights.sum())
        how_many, count = (1, items) if self.shape == "giant" else (self.planted, self.count(noise))
        planted, light = random.permutation(np.arange(how_many).repeat(count)), how_many + np.arange(items)
        both = np.concatenate([light, planted] if self.order == "last" else [planted, light])
        return random.permutation(both) if self.order == "shuffled" else both


def chosen(items: np.ndarray) -> np.ndarray:
    """The items that are forgotten: three of each ten."""
    return items[np.isin(items % 10, (1, 4, 7))]


def table_of(workload: Workload) -> pa.Table:
    """The events, with integers for items and their places for times."""
    ops = pa.DictionaryArray.from_arrays(workload.ops, OPS)
    columns = {"item": workload.items, "op": ops, "time": np.arange(len(workload))}
    return pa.table(columns | ({"value": workload.values.astype(int)} if SUBTRACT in workload.ops else {}))


def streams(forgets: tuple[bool, ...] = (False, True), orders: tuple[str, ...] = ORDERS) -> list[Stream]:
    """Every stream of the suite."""
    planted = [Stream("planted", *choice) for choice in product(forgets, PLANTED, SIZES, orders)]
    return planted + [Stream(*choice) for choice in product(("giant", "flat", "zipf"), forgets)]
