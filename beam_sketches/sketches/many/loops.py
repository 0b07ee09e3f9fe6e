"""The compiled loops that take many sketches' bytes apart, and put them together.

Numba checks no index. So the loops that read compare every length in the bytes with the room that is left
before they use it, and mark a sketch as unsound at the first that does not fit.
"""

from typing import NamedTuple

import numpy as np

from beam_sketches.jit import U, compiled, not_inlined
from beam_sketches.jit.varint import MOST_VARINT_BYTES, read_varint, write_varint
from beam_sketches.sketches.common.packing import read_codes, write_codes
from beam_sketches.sketches.stored import CHECKSUM_BYTES

_BYTE_BITS = 8


class Parts(NamedTuple):
    """Each sketch has a line in each array. See `template` for what the parts are."""

    versions: np.ndarray
    leading: np.ndarray
    #: Where each of its columns of bytes lies in a buffer.
    column_starts: np.ndarray
    column_ends: np.ndarray
    trailing: np.ndarray
    #: How many of the trailing numbers its version has.
    trailing_sizes: np.ndarray


@not_inlined
def _read_numbers(data: np.ndarray, at: int, numbers: np.ndarray) -> int:
    """Fill `numbers` from the varints at `data[at]`. Returns the next place, or one past the end of data."""
    for place in range(len(numbers)):
        number, after = read_varint(data, at)
        numbers[place] = number
        if after - at > MOST_VARINT_BYTES:
            return len(data) + 1
        at = after
    return at


@not_inlined
def _write_numbers(out: np.ndarray, at: int, numbers: np.ndarray) -> int:
    """Write the numbers as varints at `out[at]`, and return the next place."""
    for number in numbers:
        at = write_varint(out, at, number)
    return at


@not_inlined
def _copy(source: np.ndarray, out: np.ndarray, at: int) -> int:
    """Write the bytes at `out[at]`, and return the next place."""
    for offset in range(len(source)):
        out[U(at + offset)] = source[offset]
    return at + len(source)


@compiled
def split(data: np.ndarray, bounds: np.ndarray, head: np.ndarray, parts: Parts, is_sound: np.ndarray) -> None:
    """Find the parts of each sketch that `is_sound` so far. Its version and trailing size are given.

    Sketch i is `data[bounds[i]:bounds[i + 1]]`, and has room for a version, the head and a checksum.
    """
    for sketch in range(len(is_sound)):
        if not is_sound[sketch]:
            continue
        start = bounds[sketch]
        body = data[start : bounds[sketch + 1] - CHECKSUM_BYTES]
        at = 1  # behind the version
        for byte in head:
            if body[at] != byte:
                is_sound[sketch] = False
            at += 1
        at = _read_numbers(body, at, parts.leading[sketch])
        for column in range(parts.column_starts.shape[1]):
            size, after = read_varint(body, at)
            if size < 0 or size > len(body) - after or after - at > MOST_VARINT_BYTES:
                is_sound[sketch] = False
                break
            at = after + size
            parts.column_starts[sketch, column] = start + after
            parts.column_ends[sketch, column] = start + at
        at = _read_numbers(body, at, parts.trailing[sketch][: parts.trailing_sizes[sketch]])
        if at != len(body):
            is_sound[sketch] = False


@compiled
def join(columns: np.ndarray, head: np.ndarray, parts: Parts, out: np.ndarray, bounds: np.ndarray) -> None:
    """The inverse of `split`, where `columns` is the buffer of the columns. The checksums are left blank."""
    at = 0
    for sketch in range(len(parts.versions)):
        out[at] = parts.versions[sketch]
        at = _copy(head, out, at + 1)
        at = _write_numbers(out, at, parts.leading[sketch])
        for column in range(parts.column_starts.shape[1]):
            start = parts.column_starts[sketch, column]
            end = parts.column_ends[sketch, column]
            at = write_varint(out, at, end - start)
            at = _copy(columns[start:end], out, at)
        at = _write_numbers(out, at, parts.trailing[sketch][: parts.trailing_sizes[sketch]])
        at += CHECKSUM_BYTES
        bounds[sketch + 1] = at


@compiled
def unpack_each(
    words: np.ndarray,
    starts: np.ndarray,
    ends: np.ndarray,
    order: int,
    bounds: np.ndarray,
    fields: np.ndarray,
    bits: np.ndarray,
) -> None:
    """Decode each sketch's column, which lies between its start and its end in the bytes of `words`.

    The column has the codes of one field after another. Each has a line in `fields`, where the sketch's rows
    lie between its `bounds`. `bits` gets the length of the codes, or -1 if they do not fit in the column.
    """
    for sketch in range(len(starts)):
        first_bit = _BYTE_BITS * starts[sketch]
        at = first_bit
        for field in range(len(fields)):
            numbers = fields[field][bounds[sketch] : bounds[sketch + 1]]
            at = read_codes(words, at, _BYTE_BITS * ends[sketch], order, numbers)
            if at < 0:
                break
        bits[sketch] = -1 if at < 0 else at - first_bit


@compiled
def pack_each(
    fields: np.ndarray, bounds: np.ndarray, order: int, words: np.ndarray, byte_bounds: np.ndarray
) -> None:
    """The inverse of `unpack_each`. The columns follow each other in `words`, which arrive as zeros."""
    for sketch in range(len(bounds) - 1):
        at = _BYTE_BITS * byte_bounds[sketch]
        for field in range(len(fields)):
            at = write_codes(fields[field][bounds[sketch] : bounds[sketch + 1]], order, words, at)
        byte_bounds[sketch + 1] = (at + _BYTE_BITS - 1) // _BYTE_BITS
