"""Batches as compact bytes, for shuffles, state and runs on disk.

An event is one byte (operation and item type), four varints (the item's length, the value, and the
steps in time and seq since the event before) and the item. Nothing of any other event is in it.
In a batch without text, a bit of the first byte stands for the length 0 and the value 1.
After a run of events comes each `extra` column, at eight bytes an event.
"""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from beam_sketches.jit import S, U, compiled, inlined
from beam_sketches.jit.instructions import prefetch
from beam_sketches.jit.varint import read_varint, write_varint
from beam_sketches.model.batch import Batch
from beam_sketches.model.items import Kind
from beam_sketches.model.operations import Op
from beam_sketches.sketches.stored import FormatError

#: The most bytes of an event before its item: the first byte, and four varints of ten bytes.
_LONGEST_HEAD = 1 + 4 * 10
#: From its lowest bit up, an event's first byte has the item's type, the operation, and the bit `_BARE`.
_KIND_BITS = 2
_KIND_MASK = (1 << _KIND_BITS) - 1
#: Says that the item's length is 0 and the value is 1, and that their varints are left out.
_BARE = 128
_KIND_COUNT = len(Kind)
_OP_COUNT = len(Op)
#: What an event takes in each `extra` column.
_EXTRA_BYTES = 8
#: Items are prefetched so many events before their turn, and the other fields twice as many.
_LOOK_AHEAD = 8

# The rows of the two arrays that `_read` fills: one of single bytes, and one of 64-bit numbers.
_NARROW_FIELDS = 2
_KIND, _OP = range(_NARROW_FIELDS)
_WIDE_FIELDS = 5
_START, _END, _VALUE, _TIME, _SEQ = range(_WIDE_FIELDS)


@inlined
def _fetch_ahead(columns: tuple, far: int, near: int) -> None:
    """Start loading the fields of one coming event, and the item of a nearer one."""
    data, start, end, _, op, value, time, seq = columns
    prefetch(start, far)
    prefetch(end, far)
    prefetch(op, far)
    prefetch(value, far)
    prefetch(time, far)
    prefetch(seq, far)
    prefetch(data, start[U(near)])


@compiled
def _write(columns: tuple, nameless: bool, rows: np.ndarray, ends: np.ndarray, out: np.ndarray) -> None:
    """Pack the runs of `rows` that stop at `ends`, which become the runs' ends in `out`.

    Steps are taken unsigned, where overflow is defined.
    """
    data, start, end, kind, op, value, time, seq = columns
    at = 0
    begin = 0
    for run in range(len(ends)):
        last_time = 0
        last_seq = 0
        for place in range(begin, ends[run]):
            if place + 2 * _LOOK_AHEAD < len(rows):
                _fetch_ahead(columns, rows[place + 2 * _LOOK_AHEAD], rows[place + _LOOK_AHEAD])
            row = U(rows[place])
            bare = nameless and end[row] == start[row] and value[row] == 1
            out[U(at)] = (op[row] << _KIND_BITS) | kind[row] | (bare * _BARE)
            at += 1
            if not bare:
                at = write_varint(out, at, end[row] - start[row])
                at = write_varint(out, at, value[row])
            at = write_varint(out, at, S(U(time[row]) - U(last_time)))
            at = write_varint(out, at, S(U(seq[row]) - U(last_seq)))
            last_time = time[row]
            last_seq = seq[row]
            for source in range(start[row], end[row]):
                out[U(at)] = data[U(source)]
                at += 1
        begin = ends[run]
        ends[run] = at


@compiled
def _read(packed: np.ndarray, counts: np.ndarray, narrow: np.ndarray, wide: np.ndarray) -> bool:
    """Fill in the fields of runs that have `counts` events. Returns false if the bytes are not such runs."""
    at = 0
    row = 0
    for count in counts:
        time = 0
        seq = 0
        for _ in range(count):
            if at >= len(packed):
                return False
            head = packed[U(at)]
            kind = head & _KIND_MASK
            op = (head & ~_BARE) >> _KIND_BITS
            at += 1
            length = 0
            value = 1
            if not head & _BARE:
                length, at = read_varint(packed, at)
                value, at = read_varint(packed, at)
            time_step, at = read_varint(packed, at)
            seq_step, at = read_varint(packed, at)
            if kind >= _KIND_COUNT or op >= _OP_COUNT or not 0 <= length <= len(packed) - at:
                return False
            time = S(U(time) + U(time_step))
            seq = S(U(seq) + U(seq_step))
            narrow[_KIND, row] = kind
            narrow[_OP, row] = op
            wide[_START, row] = at
            wide[_END, row] = at + length
            wide[_VALUE, row] = value
            wide[_TIME, row] = time
            wide[_SEQ, row] = seq
            at += length
            row += 1
    return at == len(packed)


def pack(batch: Batch, runs: Sequence[np.ndarray]) -> list[bytes]:
    """The bytes of each run of row numbers. No row may stand twice."""
    if not runs:
        return []
    rows = np.concatenate(runs, dtype=np.int64)
    # `ends` has where each run ends among `rows`, until `_write` makes that where it ends in `out`.
    ends = np.cumsum([len(run) for run in runs], dtype=np.int64)
    row_bounds = pairwise([0, *ends.tolist()])
    item_bytes = int(batch.end.sum() - batch.start.sum())
    out = np.empty(item_bytes + _LONGEST_HEAD * len(rows), np.uint8)
    columns = (batch.data, batch.start, batch.end, batch.kind, batch.op, batch.value, batch.time, batch.seq)
    _write(columns, batch.nameless, rows, ends, out)
    byte_bounds = pairwise([0, *ends.tolist()])
    extra_columns = [column.take(rows).astype("<i8", copy=False).data for column in batch.extra.values()]
    packed = []
    for (first_row, end_row), (first_byte, end_byte) in zip(row_bounds, byte_bounds, strict=True):
        pieces = [out.data[first_byte:end_byte]]
        for column in extra_columns:
            pieces.append(column[first_row:end_row])
        packed.append(b"".join(pieces))
    return packed


def unpack(
    runs: Sequence[bytes], counts: Sequence[int], extra: Sequence[int | str] = (), nameless: bool = False
) -> Batch:
    """The events of packed runs, end to end. The other arguments say what the packed batches had."""
    size = sum(counts)
    extra_bytes = _EXTRA_BYTES * len(extra)
    bodies = []
    for run, count in zip(runs, counts, strict=True):
        # Each event has at least its first byte.
        if not 0 <= count * (1 + extra_bytes) <= len(run):
            raise _damage(runs, size)
        bodies.append(memoryview(run)[: len(run) - count * extra_bytes])
    packed = np.frombuffer(b"".join(bodies), np.uint8)
    del bodies  # a view takes more memory than a short run
    narrow = np.empty((_NARROW_FIELDS, size), np.uint8)
    wide = np.empty((_WIDE_FIELDS, size), np.int64)
    if not _read(packed, np.array(counts, np.int64), narrow, wide):
        raise _damage(runs, size)
    return Batch(
        data=packed,
        start=wide[_START],
        end=wide[_END],
        kind=narrow[_KIND],
        op=narrow[_OP],
        value=wide[_VALUE],
        time=wide[_TIME],
        seq=wide[_SEQ],
        extra={name: _extra_column(runs, counts, len(extra) - place) for place, name in enumerate(extra)},
        nameless=nameless,
    )


def _extra_column(runs: Sequence[bytes], counts: Sequence[int], place_from_end: int) -> np.ndarray:
    """One `extra` column of all the runs. `place_from_end` is 1 for the column that each run ends with."""
    pieces = []
    for run, count in zip(runs, counts, strict=True):
        length = count * _EXTRA_BYTES
        start = len(run) - place_from_end * length
        pieces.append(memoryview(run)[start : start + length])
    return np.frombuffer(b"".join(pieces), "<i8")


def _damage(runs: Sequence[bytes], size: int) -> FormatError:
    return FormatError(f"the stored events are damaged: {sum(map(len, runs))} bytes are not {size} events")
