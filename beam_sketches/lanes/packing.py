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

_LONGEST_HEAD = 41
_LOOK_AHEAD = 8
_BARE = 128
_KINDS, _OPS = len(Kind), len(Op)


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
    at = begin = 0
    for run in range(len(ends)):
        last_time = last_seq = 0
        for place in range(begin, ends[run]):
            if place + 2 * _LOOK_AHEAD < len(rows):
                _fetch_ahead(columns, rows[place + 2 * _LOOK_AHEAD], rows[place + _LOOK_AHEAD])
            row = U(rows[place])
            bare = nameless and end[row] == start[row] and value[row] == 1
            out[U(at)] = op[row] << 2 | kind[row] | bare * _BARE
            at += 1
            if not bare:
                at = write_varint(out, at, end[row] - start[row])
                at = write_varint(out, at, value[row])
            at = write_varint(out, at, S(U(time[row]) - U(last_time)))
            at = write_varint(out, at, S(U(seq[row]) - U(last_seq)))
            last_time, last_seq = time[row], seq[row]
            for source in range(start[row], end[row]):
                out[U(at)] = data[U(source)]
                at += 1
        begin, ends[run] = ends[run], at


@compiled
def _read(packed: np.ndarray, counts: np.ndarray, small: np.ndarray, wide: np.ndarray) -> bool:
    """Fill the columns from runs of `counts` events; false if the bytes are not such runs."""
    at = row = 0
    for count in counts:
        time = seq = 0
        for _ in range(count):
            if at >= len(packed):
                return False
            head, length, value = packed[U(at)], 0, 1
            kind, op = head & 3, (head & ~_BARE) >> 2
            at += 1
            if not head & _BARE:
                length, at = read_varint(packed, at)
                value, at = read_varint(packed, at)
            time_step, at = read_varint(packed, at)
            seq_step, at = read_varint(packed, at)
            if kind >= _KINDS or op >= _OPS or not 0 <= length <= len(packed) - at:
                return False
            time, seq = S(U(time) + U(time_step)), S(U(seq) + U(seq_step))
            small[0, row], small[1, row] = kind, op
            wide[0, row], wide[1, row] = at, at + length
            wide[2, row], wide[3, row], wide[4, row] = value, time, seq
            at += length
            row += 1
    return at == len(packed)


def pack(batch: Batch, runs: Sequence[np.ndarray]) -> list[bytes]:
    """The bytes of each run of row numbers. No row may stand twice."""
    if not runs:
        return []
    rows, ends = np.concatenate(runs, dtype=np.int64), np.cumsum([len(run) for run in runs], dtype=np.int64)
    row_bounds = pairwise([0, *ends.tolist()])
    out = np.empty(int(batch.end.sum() - batch.start.sum()) + _LONGEST_HEAD * len(rows), np.uint8)
    columns = batch.data, batch.start, batch.end, batch.kind, batch.op, batch.value, batch.time, batch.seq
    _write(columns, batch.nameless, rows, ends, out)
    extra = [column.take(rows).astype("<i8", copy=False).data for column in batch.extra.values()]
    return [
        b"".join([out.data[begin:end], *(column[first:last] for column in extra)])
        for (begin, end), (first, last) in zip(pairwise([0, *ends.tolist()]), row_bounds, strict=True)
    ]


def unpack(
    runs: Sequence[bytes], counts: Sequence[int], extra: Sequence[int | str] = (), nameless: bool = False
) -> Batch:
    """The events of packed runs, end to end. The other arguments say what the packed batches had."""

    def joined(before: int, after: int | None) -> bytes:
        """Of each run, what lies between so many `extra` columns from its end."""
        return b"".join(
            memoryview(run)[None if after is None else len(run) - 8 * after * n : len(run) - 8 * before * n]
            for run, n in zip(runs, counts, strict=True)
        )

    size = sum(counts)
    if all(0 <= count * (1 + 8 * len(extra)) <= len(run) for run, count in zip(runs, counts, strict=True)):
        packed = np.frombuffer(joined(len(extra), None), np.uint8)
        small, wide = np.empty((2, size), np.uint8), np.empty((5, size), np.int64)
        if _read(packed, np.array(counts, np.int64), small, wide):
            more = {
                name: np.frombuffer(joined(len(extra) - place - 1, len(extra) - place), "<i8")
                for place, name in enumerate(extra)
            }
            return Batch(
                packed, wide[0], wide[1], small[0], small[1], wide[2], wide[3], wide[4], more, nameless
            )
    raise FormatError(f"the stored events are damaged: {sum(map(len, runs))} bytes are not {size} events")
