"""The value column: the counts of insertions, and the arguments of the other operations."""

import math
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
        self._unit = layout.counting.unit
        self._takes_negatives = bool(layout.negatives)
        self._clock = clock
        #: The operations whose value is a count. A row that is taken back counts as much as when inserted.
        self._counted_ops = [Op.INSERT, Op.SUBTRACT] if layout.retracts else [Op.INSERT]
        count = self._amount(
            self._check_count,
            least=-MAX_COUNT if self._takes_negatives else 0,
            absent=NO_TIME if self._unit else 1,
        )
        #: What the value of each operation is. A deletion's is a time, and a forget has none. An `absent` of
        #: `NO_TIME` marks the rows that lack a value, as it does among times.
        self._quantities = {
            Op.CAP: self._amount(partial(_check_argument, Op.CAP), least=0, absent=NO_TIME),
            Op.SUBTRACT: self._amount(partial(_check_argument, Op.SUBTRACT), least=0, absent=NO_TIME),
            Op.SCALE: Quantity("value", partial(_check_argument, Op.SCALE), absent=NO_TIME),
            Op.POWER: Quantity("value", partial(_check_argument, Op.POWER), absent=NO_TIME),
        }
        for op in self._counted_ops:
            self._quantities[op] = count

    def _amount(self, check: Callable[[float], int], least: int, absent: int) -> Quantity:
        """A quantity that is counted in the layout's unit, if it has one, before it is checked."""
        unit = self._unit
        if not unit:
            return Quantity("value", check, least, absent)
        return Quantity("value", lambda number: check(in_units(number, unit)), least, absent, unit)

    def _check_count(self, number: float) -> int:
        """The number as a count. The error for one that is none names the flags that would take it."""
        try:
            if self._takes_negatives:
                return whole_number(number, "count", -MAX_COUNT)
            return check_count(number)
        except ValueError as error:
            cause = str(error)
            advice = []
            if float(number) % 1 > 0:
                advice.append("--unit 0.01 reads amounts such as 19.99")
            if not math.isnan(number) and number < 0 and not self._takes_negatives:
                shown = number * self._unit if self._unit else number  # type: ignore[operator]
                cause = f"count must be 0 or more, not {shown}"
                advice.append("--negatives subtract has a negative value subtract")
            error.args = ("; ".join([cause, *advice]),)
            raise

    def read(
        self, ops: np.ndarray, column: Column | None, decimal: str | None, rejects: Rejects
    ) -> tuple[np.ndarray, np.ndarray]:
        """Each row's operation and value. `column` is None if the source has no values.

        A forget has the value 0. A negative count, where allowed, turns an insertion into a subtraction of
        as much, and a subtraction into an insertion.
        """
        if column is None:
            column = [None] * len(ops)
        elif not isinstance(column, list):
            column = plain(column)
        values = (ops == Op.INSERT).astype(np.int64)
        highest_op = int(ops.max(initial=Op.INSERT))
        for op in OP_NAMES.values():
            if op == Op.FORGET or op > highest_op:
                continue
            has_op = ops == op
            read_rows(column, has_op, self._reader_for(op, decimal), values, rejects)
            if values.min(initial=0) == NO_TIME:
                is_empty = has_op & (values == NO_TIME)
                self._report_empty(op, is_empty, rejects)
                values[is_empty] = 0
        if self._takes_negatives and values.min(initial=0) < 0:
            is_negative = (values < 0) & np.isin(ops, self._counted_ops)
            # The sum of the two, less either, is the other.
            ops = np.where(is_negative, Op.INSERT + Op.SUBTRACT - ops, ops).astype(np.uint8)
            values = np.where(is_negative, -values, values)
        return ops, values

    def _reader_for(self, op: Op, decimal: str | None) -> Callable[[Column, Rejects], np.ndarray]:
        """What reads the values of one operation's rows: as numbers, or for a deletion as times."""
        if op in self._quantities:
            return partial(read_numbers, self._quantities[op], decimal)
        return partial(self._clock.read, "value")

    def _report_empty(self, op: Op, is_empty: np.ndarray, rejects: Rejects) -> None:
        """Refuse rows that lack their operation's argument, and warn of good rows that lack a count."""
        if op not in self._counted_ops:
            reject(rejects, is_empty, f"{op.name.lower()} needs its argument as the value")
            return
        empty_rows = set(np.flatnonzero(is_empty).tolist())
        if empty_rows.difference(rejects):
            warn("rows with no value add nothing, as in SQL's SUM")


def _check_argument(op: Op, number: float) -> int:
    """The argument of a built-in contraction, as a batch holds it."""
    return BUILT_IN[op](number).argument
