"""Arrow tables to batches, a column at a time."""

from collections.abc import Callable
from decimal import Decimal
from typing import Any

import numpy as np
import pyarrow as pa

from beam_sketches.model.batch import Batch, constant
from beam_sketches.model.contractions import BUILT_IN
from beam_sketches.model.events import check_count
from beam_sketches.model.items import Kind
from beam_sketches.model.operations import OP_NAMES, TIME_DELETIONS, Op, unknown_operation
from beam_sketches.model.quantities import MAX_COUNT, MAX_TIME, MICROS, NO_TIME, to_micros, whole_number

COLUMNS = ("item", "op", "value", "time", "seq")

#: Why rows were refused, by row number.
Rejects = dict[int, Exception]

_UNKNOWN_OP = 255
_PER_SECOND = {"s": 1, "ms": 10**3, "us": 10**6, "ns": 10**9}


def encode_table(table: Any) -> tuple[Batch, Rejects]:
    """The good rows of a `Table` or `RecordBatch`, and the reason for each row left out.

    A fault of a whole column (missing, or of the wrong type) is raised.
    """
    names = table.schema.names
    if "item" not in names:
        raise ValueError(f"a table of events needs a column named 'item'; this one has {names}")
    for name in COLUMNS:
        if names.count(name) > 1:
            raise ValueError(f"the table has {names.count(name)} columns named {name!r}")
    return encode_columns(**{name: table.column(name) for name in COLUMNS if name in names})


def encode_columns(
    item: Any, op: Any = None, value: Any = None, time: Any = None, seq: Any = None
) -> tuple[Batch, Rejects]:
    """As `encode_table`, from Arrow arrays of one length.

    `op`, `time` and `seq` may instead be NumPy arrays that are checked already, as a batch holds them.
    """
    size = len(item)
    rejects: Rejects = {}
    data, offsets, kind = _items(_plain(item), rejects)

    def filled(
        column: Any, absent: int, read: Callable[[Any], np.ndarray], dtype: type = np.int64
    ) -> np.ndarray:
        if column is None:
            return constant(size, absent, dtype)
        return column if isinstance(column, np.ndarray) else read(column)

    ops = filled(op, Op.INSERT, lambda column: _ops(_single(column), rejects), np.uint8)
    times = filled(time, NO_TIME, lambda column: _times(_plain(column), "time", rejects))
    seqs = filled(seq, 0, lambda column: _whole(_plain(column), "seq", 0, -MAX_COUNT, _seq, rejects))
    values = _values(ops, None if value is None else _plain(value), rejects)
    batch = Batch(data, offsets[:-1], offsets[1:], constant(size, kind, np.uint8), ops, values, times, seqs)
    if rejects:
        batch = batch[np.delete(np.arange(size), list(rejects))]
    return batch, rejects


def _seq(number: Any) -> int:
    return whole_number(number, "seq", -MAX_COUNT)


def _single(column: Any) -> Any:
    if isinstance(column, pa.ChunkedArray):
        return column.chunk(0) if column.num_chunks == 1 else column.combine_chunks()
    return column


def _plain(column: Any) -> Any:
    column = _single(column)
    return column.dictionary_decode() if pa.types.is_dictionary(column.type) else column


def _buffer(column: Any, number: int, dtype: Any, extra: int = 0) -> np.ndarray:
    """A column's values without `to_numpy`, which imports pandas. Null rows hold anything."""
    if not len(column):
        return np.zeros(extra, dtype)
    return np.frombuffer(column.buffers()[number], dtype, column.offset + len(column) + extra)[
        column.offset :
    ]


def _numbers(column: Any) -> np.ndarray:
    kind = (
        "f"
        if pa.types.is_floating(column.type)
        else "u"
        if pa.types.is_unsigned_integer(column.type)
        else "i"
    )
    return _buffer(column, 1, f"{kind}{column.type.bit_width // 8}")


def _nulls(column: Any) -> np.ndarray:
    if column.null_count in (0, len(column)):
        return np.full(len(column), bool(column.null_count))
    bits = np.unpackbits(
        np.frombuffer(column.buffers()[0], np.uint8)[column.offset // 8 :],
        bitorder="little",
        count=column.offset % 8 + len(column),
    )
    return bits[column.offset % 8 :] == 0


def _reject(rejects: Rejects, rows: np.ndarray, error: Exception) -> None:
    for row in rows.tolist():
        rejects.setdefault(row, error)


def _one_by_one(
    column: Any, rows: np.ndarray, read: Callable[[Any], int], out: np.ndarray, rejects: Rejects
) -> None:
    """Give the rows that the fast path doubts to the checks for single events, which word the error."""
    for row in rows.tolist():
        try:
            out[row] = read(column[row].as_py())
        except (TypeError, ValueError, OverflowError) as error:
            rejects.setdefault(row, error)


def _items(column: Any, rejects: Rejects) -> tuple[np.ndarray, np.ndarray, Kind]:
    if column.null_count:
        _reject(
            rejects,
            np.flatnonzero(_nulls(column)),
            TypeError("an item is text, bytes or an integer, not null"),
        )
    name = str(column.type)
    if pa.types.is_integer(column.type):
        kind = Kind.INTEGER
    elif name in ("string", "large_string", "string_view", "null") or not len(column):
        kind = Kind.TEXT
    elif name in ("binary", "large_binary", "binary_view") or pa.types.is_fixed_size_binary(column.type):
        kind = Kind.BYTES
    else:
        raise TypeError(f"items are text, bytes or integers, but the item column holds {column.type}")
    if not len(column):
        return np.zeros(0, np.uint8), np.zeros(1, np.int64), kind
    if name not in ("string", "binary", "large_string", "large_binary"):
        column = column.cast(pa.large_binary() if kind == Kind.BYTES else pa.large_string())
    offsets = _buffer(column, 1, np.int32 if name in ("string", "binary") else np.int64, extra=1)
    return np.frombuffer(column.buffers()[2] or b"", np.uint8), offsets.astype(np.int64), kind


def _ops(column: Any, rejects: Rejects) -> np.ndarray:
    if column.null_count == len(column):
        return constant(len(column), Op.INSERT, np.uint8)
    if not pa.types.is_dictionary(column.type):
        column = column.dictionary_encode()
    if str(column.type.value_type) not in ("string", "large_string", "string_view"):
        raise TypeError(f"the op column must hold text, not {column.type.value_type}")
    words = [*column.dictionary.to_pylist(), None]
    indices = _numbers(column.indices)
    if column.null_count:
        indices = np.where(_nulls(column.indices), np.int64(-1), indices.astype(np.int64))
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
    if column.type == pa.int64() and not column.null_count and _numbers(column).min(initial=0) >= least:
        return _numbers(column)
    nulls = _nulls(column)
    out, sure = np.full(len(column), default, np.int64), np.zeros(len(column), bool)
    if _is_numeric(column):
        numbers = _numbers(column)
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
        micros = _numbers(column)
        if max(-int(micros.min(initial=0)), micros.max(initial=0)) < MAX_TIME // 2:
            return micros
    nulls = _nulls(column)
    out = np.full(len(column), NO_TIME, np.int64)
    if pa.types.is_decimal(column.type) or nulls.all():
        _one_by_one(column, np.flatnonzero(~nulls), lambda time: to_micros(time, name), out, rejects)
        return out
    if pa.types.is_date(column.type):
        column = column.cast(pa.timestamp("ms"))
    if not (_is_numeric(column) or pa.types.is_timestamp(column.type)):
        raise TypeError(f"the {name} column must hold seconds, timestamps or dates, not {column.type}")
    per_second = _PER_SECOND[getattr(column.type, "unit", "s")]
    numbers = _numbers(column)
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
        seconds = Decimal(_numbers(column)[row].item()) / per_second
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
        missing = rows if column is None else rows[_nulls(column)[rows]]
        if op != Op.INSERT:
            _reject(rejects, missing, ValueError(f"{op.name.lower()} needs its argument in the value column"))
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
    indices = _numbers(coded.indices)
    packed = np.zeros(len(coded.dictionary), np.int64)
    faults: Rejects = {}
    _one_by_one(
        coded.dictionary, np.arange(len(packed)), lambda number: BUILT_IN[op](number).argument, packed, faults
    )
    for index, error in faults.items():
        _reject(rejects, np.flatnonzero(indices == index), error)
    return packed[indices]
