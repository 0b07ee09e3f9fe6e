"""Arrow tables to batches, a column at a time."""

from collections.abc import Callable, Sequence
from decimal import Decimal
from typing import Any

import numpy as np
import pyarrow as pa

from beam_sketches.model import names
from beam_sketches.model.arrays import Rejects, nulls_of, numbers_of, plain, reject, single
from beam_sketches.model.batch import Batch, constant
from beam_sketches.model.contractions import BUILT_IN
from beam_sketches.model.events import check_count
from beam_sketches.model.item_columns import item_bytes
from beam_sketches.model.operations import OP_NAMES, TIME_DELETIONS, Op, unknown_operation
from beam_sketches.model.quantities import MAX_COUNT, MAX_TIME, MICROS, NO_TIME, to_micros, whole_number

_UNKNOWN_OP = 255
_PER_SECOND = {"s": 1, "ms": 10**3, "us": 10**6, "ns": 10**9}


def encode_table(table: Any) -> tuple[Batch, Rejects]:
    """The good rows of a `Table` or `RecordBatch`, and the reason for each row left out.

    A fault of a whole column (missing, or of the wrong type) is raised.
    """
    columns = standard_columns(table.schema.names, table.column, "a table of events")
    return encode_columns(table.column(columns.pop("item")), **columns)


def standard_columns(all_names: Sequence[object], column: Callable[[str], Any], what: str) -> dict[str, Any]:
    """The name of the item column, and the other Arrow columns that `encode_columns` takes."""
    found, unused = names.standard_names(tuple(all_names), what)
    names.warn_of_near_misses(unused)
    columns = {role: name if role == "item" else column(name) for role, name in found.items()}
    if "op" not in found:
        for name in names.op_lookalikes(all_names):
            names.warn_if_erasing(name, words_in(column, name))
    elif found["op"] != "op":
        coded = plain(columns["op"]).dictionary_encode()
        words = [names.loosely(found["op"], word) for word in coded.dictionary.to_pylist()]
        columns["op"] = pa.array(words, pa.string()).take(coded.indices)
    return columns


def words_in(column: Callable[[str], Any], name: str) -> list[object]:
    """Some of the different values of a column that is not used, and so may hold anything."""
    try:
        return plain(column(name)).unique()[:1000].to_pylist()
    except (pa.ArrowException, KeyError, TypeError, ValueError):
        return []


def encode_columns(
    item: Any, op: Any = None, value: Any = None, time: Any = None, seq: Any = None
) -> tuple[Batch, Rejects]:
    """As `encode_table`, from Arrow arrays of one length.

    `op`, `time` and `seq` may instead be NumPy arrays that are checked already, as a batch holds them.
    """
    size = len(item)
    rejects: Rejects = {}
    data, start, end, kind = item_bytes(item, rejects)

    def filled(
        column: Any, absent: int, read: Callable[[Any], np.ndarray], dtype: type = np.int64
    ) -> np.ndarray:
        if column is None:
            return constant(size, absent, dtype)
        return column if isinstance(column, np.ndarray) else read(column)

    ops = filled(op, Op.INSERT, lambda column: _ops(single(column), rejects), np.uint8)
    times = filled(time, NO_TIME, lambda column: _times(plain(column), "time", rejects))
    seqs = filled(seq, 0, lambda column: _whole(plain(column), "seq", 0, -MAX_COUNT, _seq, rejects))
    values = _values(ops, None if value is None else plain(value), rejects)
    batch = Batch(data, start, end, constant(size, kind, np.uint8), ops, values, times, seqs)
    if rejects:
        batch = batch[np.delete(np.arange(size), list(rejects))]
    return batch, rejects


def _seq(number: Any) -> int:
    return whole_number(number, "seq", -MAX_COUNT)


def _one_by_one(
    column: Any, rows: np.ndarray, read: Callable[[Any], int], out: np.ndarray, rejects: Rejects
) -> None:
    """Give the rows that the fast path doubts to the checks for single events, which word the error."""
    for row in rows.tolist():
        try:
            out[row] = read(column[row].as_py())
        except (TypeError, ValueError, OverflowError) as error:
            rejects.setdefault(row, error)


def _ops(column: Any, rejects: Rejects) -> np.ndarray:
    if column.null_count == len(column):
        return constant(len(column), Op.INSERT, np.uint8)
    if not pa.types.is_dictionary(column.type):
        column = column.dictionary_encode()
    if str(column.type.value_type) not in ("string", "large_string", "string_view"):
        raise TypeError(f"the op column must hold text, not {column.type.value_type}")
    words = [*column.dictionary.to_pylist(), None]
    indices = numbers_of(column.indices)
    if column.null_count:
        indices = np.where(nulls_of(column.indices), np.int64(-1), indices.astype(np.int64))
    codes = [Op.INSERT if word is None else OP_NAMES.get(word, _UNKNOWN_OP) for word in words]
    ops = np.array(codes, np.uint8).take(indices)
    if _UNKNOWN_OP in codes:
        for row in np.flatnonzero(ops == _UNKNOWN_OP).tolist():
            rejects.setdefault(row, ValueError(unknown_operation(words[indices[row]])))
    return ops


def _is_numeric(column: Any) -> bool:
    return pa.types.is_integer(column.type) or pa.types.is_floating(column.type)


def _whole(
    column: Any, name: str, default: int, least: int, read: Callable[[Any], int], rejects: Rejects
) -> np.ndarray:
    if column.type == pa.int64() and not column.null_count and numbers_of(column).min(initial=0) >= least:
        return numbers_of(column)
    nulls = nulls_of(column)
    out, sure = np.full(len(column), default, np.int64), np.zeros(len(column), bool)
    if _is_numeric(column):
        numbers = numbers_of(column)
        sure = ~nulls & (numbers >= least)
        if numbers.dtype.kind == "f":
            sure &= (numbers == np.floor(numbers)) & (np.abs(numbers, dtype=np.float64) < 2.0**63)
        elif numbers.dtype == np.uint64:
            sure &= numbers <= np.uint64(MAX_COUNT)
        np.copyto(out, numbers, casting="unsafe", where=sure)
    elif not (pa.types.is_decimal(column.type) or nulls.all()):
        raise TypeError(f"the {name} column must hold numbers, not {column.type}")
    _one_by_one(column, np.flatnonzero(~sure & ~nulls), read, out, rejects)
    return out


def _times(column: Any, name: str, rejects: Rejects) -> np.ndarray:
    if pa.types.is_timestamp(column.type) and column.type.unit == "us" and not column.null_count:
        micros = numbers_of(column)
        if max(-int(micros.min(initial=0)), micros.max(initial=0)) < MAX_TIME // 2:
            return micros
    nulls = nulls_of(column)
    out = np.full(len(column), NO_TIME, np.int64)
    if pa.types.is_decimal(column.type) or nulls.all():
        _one_by_one(column, np.flatnonzero(~nulls), lambda time: to_micros(time, name), out, rejects)
        return out
    if pa.types.is_date(column.type):
        column = column.cast(pa.timestamp("ms"))
    if not (_is_numeric(column) or pa.types.is_timestamp(column.type)):
        raise TypeError(f"the {name} column must hold seconds, timestamps or dates, not {column.type}")
    per_second = _PER_SECOND[getattr(column.type, "unit", "s")]
    numbers = numbers_of(column)
    sure = ~nulls & (np.abs(numbers, dtype=np.float64) < MAX_TIME // MICROS * float(per_second))
    numbers = np.where(sure, numbers, 0)
    if numbers.dtype.kind == "f":
        seconds = np.floor(numbers, dtype=np.float64)
        micros = seconds.astype(np.int64) * MICROS + np.rint((numbers - seconds) * MICROS).astype(np.int64)
    elif per_second > MICROS:
        micros = numbers // (per_second // MICROS)
    else:
        micros = numbers.astype(np.int64) * (MICROS // per_second)
    np.copyto(out, micros, where=sure)
    for row in np.flatnonzero(~sure & ~nulls).tolist():
        seconds = Decimal(numbers_of(column)[row].item()) / per_second
        rejects.setdefault(
            row, ValueError(f"{name} {seconds} is not within 73,000 years of 1970, in seconds")
        )
    return out


def _values(ops: np.ndarray, column: Any, rejects: Rejects) -> np.ndarray:
    """Counts for insertions, 0 for forgets, and the packed argument of every other operation."""
    highest = int(ops.max(initial=0))
    if column is None and highest == Op.INSERT:
        return constant(len(ops), 1)
    out = (ops == Op.INSERT).astype(np.int64)
    if column is None and highest == Op.FORGET:
        return out
    for op in Op:
        if op > highest or op == Op.FORGET or (op == Op.INSERT and column is None):
            continue
        rows = np.flatnonzero(ops == op)
        if not len(rows):
            continue
        missing = rows if column is None else rows[nulls_of(column)[rows]]
        if op != Op.INSERT:
            reject(rejects, missing, ValueError(f"{op.name.lower()} needs its argument in the value column"))
        if column is not None:
            indices = pa.Array.from_buffers(pa.int64(), len(rows), [None, pa.py_buffer(rows)])
            faults: Rejects = {}
            out[rows] = _arguments(op, column if len(rows) == len(ops) else column.take(indices), faults)
            for row, error in faults.items():
                rejects.setdefault(int(rows[row]), error)
    return out


def _arguments(op: Op, column: Any, rejects: Rejects) -> np.ndarray:
    if op == Op.INSERT:
        return _whole(column, "value", 1, 0, check_count, rejects)
    if op in TIME_DELETIONS:
        return _times(column, "value", rejects)
    if op in (Op.CAP, Op.SUBTRACT):
        return _whole(column, "value", 0, 0, lambda number: BUILT_IN[op](number).argument, rejects)
    if column.null_count == len(column):
        return np.zeros(len(column), np.int64)
    coded = column.dictionary_encode(null_encoding="encode")
    indices = numbers_of(coded.indices)
    packed = np.zeros(len(coded.dictionary), np.int64)
    faults: Rejects = {}
    _one_by_one(
        coded.dictionary, np.arange(len(packed)), lambda number: BUILT_IN[op](number).argument, packed, faults
    )
    for index, error in faults.items():
        reject(rejects, np.flatnonzero(indices == index), error)
    return packed[indices]
