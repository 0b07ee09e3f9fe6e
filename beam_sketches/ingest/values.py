"""The value column: the counts of insertions, and the arguments of the other operations."""

from collections.abc import Callable
from functools import partial

import numpy as np

from beam_sketches.ingest.columns import Column, read_rows
from beam_sketches.ingest.layout import Layout
from beam_sketches.ingest.numbers import Quantity, in_units, read_numbers
from beam_sketches.ingest.times import Clock
from beam_sketches.model.arrays import Rejects, plain, reject
from beam_sketches.model.contractions import BUILT_IN
from beam_sketches.model.events import check_count
from beam_sketches.model.notices import warn
from beam_sketches.model.operations import OP_NAMES, Op
from beam_sketches.model.quantities import MAX_COUNT, NO_TIME, whole_number


class ValueReader:
    """Reads the values of one source."""

    def __init__(self, layout: Layout, clock: Clock) -> None:
        self._unit, self._signed, self._clock = layout.counting.unit, bool(layout.negatives), clock
        count = self._in_units(self._count, -MAX_COUNT if self._signed else 0, NO_TIME if self._unit else 1)
        #: What the value of each operation is. A deletion's is a time, and a forget has none.
        self._quantities = {
            Op.INSERT: count,
            **{op: self._in_units(partial(_argument, op), 0, NO_TIME) for op in (Op.CAP, Op.SUBTRACT)},
            **{op: Quantity("value", partial(_argument, op), None, NO_TIME) for op in (Op.SCALE, Op.POWER)},
        }
        if layout.retracts:  # a row that is taken back counts as much as it did when it was inserted
            self._quantities[Op.SUBTRACT] = count
        self._counted = [op for op, quantity in self._quantities.items() if quantity is count]

    def _in_units(self, check: Callable[[float], int], least: int, absent: int) -> Quantity:
        unit = self._unit
        return Quantity(
            "value", (lambda one: check(in_units(one, unit))) if unit else check, least, absent, unit
        )

    def _count(self, number: float) -> int:
        try:
            return whole_number(number, "count", -MAX_COUNT) if self._signed else check_count(number)
        except ValueError as error:
            ways = ["--unit 0.01 reads amounts such as 19.99"] if float(number) % 1 > 0 else []
            if number == number and number < 0 and not self._signed:
                shown = number * self._unit if self._unit else number  # type: ignore[operator]
                error.args = (f"count must be 0 or more, not {shown}",)
                ways.append("--negatives subtract has a negative value subtract")
            error.args = ("; ".join([str(error), *ways]),)
            raise

    def read(
        self, ops: np.ndarray, column: Column | None, decimal: str | None, rejects: Rejects
    ) -> tuple[np.ndarray, np.ndarray]:
        """The operations, as negative values leave them, and their values. That of a forget is 0."""
        values, highest = (ops == Op.INSERT).astype(np.int64), int(ops.max(initial=Op.INSERT))
        if column is None and highest <= Op.FORGET and not self._unit:
            return ops, values
        column = (
            [None] * len(ops) if column is None else column if isinstance(column, list) else plain(column)
        )
        for op in (op for op in OP_NAMES.values() if op != Op.FORGET and op <= highest):
            read = (
                partial(read_numbers, self._quantities[op], decimal)
                if op in self._quantities
                else partial(self._clock.read, "value")
            )
            read_rows(column, chosen := ops == op, read, values, rejects)
            if values.min(initial=0) > NO_TIME:
                continue
            empty = chosen & (values == NO_TIME)
            if op not in self._counted:
                reject(rejects, empty, f"{op.name.lower()} needs its argument as the value")
            elif rejects.keys() < {*rejects, *np.flatnonzero(empty).tolist()}:
                warn("rows with no value add nothing, as in SQL's SUM")
            values[empty] = 0
        if self._signed and values.min(initial=0) < 0:
            turned = (values < 0) & np.isin(ops, self._counted)
            ops = np.where(turned, Op.INSERT + Op.SUBTRACT - ops, ops).astype(np.uint8)
            values = np.where(turned, -values, values)
        return ops, values


def _argument(op: Op, number: float) -> int:
    return BUILT_IN[op](number).argument
