"""Columns of non-negative integers in few bits: exponential-Golomb codes, least significant bit first.

A sketch adds up `code_bits` as it goes, so it always knows the size of its stored form.
"""

from collections.abc import Iterable
from itertools import chain
from typing import Any

import numpy as np

from beam_sketches.jit import S, U, compiled, inlined
from beam_sketches.jit.instructions import bit_length
from beam_sketches.sketches.common.bulk import stretches
from beam_sketches.sketches.stored import require

#: The most that a column adds beyond its codes: padding, and Avro's length.
COLUMN_BYTES = 7


@inlined
def code_bits(number: int) -> int:
    """The length of a number's code of order 0."""
    return 2 * bit_length(S(U(number) + U(1))) - 1


@inlined
def gains_bits(number: int, more: int) -> bool:
    """Whether adding to a number makes its code longer."""
    before = U(number) + U(1)
    return before ^ before + U(more) > before


@inlined
def _put(words: np.ndarray, at: int, bits: Any) -> None:
    words[at >> 6] |= bits << U(at & 63)
    words[(at >> 6) + 1] |= (bits >> U(1)) >> U(63 - (at & 63))


@inlined
def _get(words: np.ndarray, at: int, size: int) -> Any:
    bits = (words[at >> 6] >> U(at & 63)) | ((words[(at >> 6) + 1] << U(1)) << U(63 - (at & 63)))
    return bits & ((U(1) << U(size)) - U(1))


@compiled
def _write(numbers: np.ndarray, order: int, words: np.ndarray, at: int) -> int:
    for number in numbers:
        shifted = U(number) + (U(1) << U(order))
        size = bit_length(S(shifted)) - 1
        at += size - order
        _put(words, at, U(1))
        _put(words, at + 1, shifted ^ (U(1) << U(size)))
        at += 1 + size
    return at


@compiled
def _read(words: np.ndarray, limit: int, order: int, out: np.ndarray) -> int:
    """Returns the bits read, or -1 if the codes run past `limit`."""
    at = 0
    for row in range(len(out)):
        ahead = _get(words, at, 63) | (U(1) << U(63))
        zeros = bit_length(S(ahead ^ (ahead - U(1)))) - 1
        size = zeros + order
        at += zeros + 1 + size
        if at > limit or size > 63:
            return -1
        out[row] = S((_get(words, at - size, size) | (U(1) << U(size))) - (U(1) << U(order)))
    return at


def pack(numbers: np.ndarray, order: int = 0) -> bytes:
    """The numbers' codes. A higher `order` suits numbers near 2**order."""
    return pack_all([numbers], order)


def pack_all(columns: Iterable[np.ndarray], order: int = 0) -> bytes:
    """`pack` of several columns end to end. It holds one of them at a time."""
    done, last, at = [], 0, 0
    for column in columns:
        for part in stretches(column):
            words = np.zeros(2 * len(part) + 3, np.uint64)
            words[0] = last
            whole, at = divmod(_write(np.array(part, np.int64), order, words, at), 64)
            done.append(words[:whole].tobytes())
            last = int(words[whole])
    return b"".join([*done, last.to_bytes((at + 7) // 8, "little")])


def unpack(data: bytes, count: int, order: int = 0, whole: bool = True) -> np.ndarray:
    """The inverse of `pack`; or, unless `whole`, the first numbers."""
    require(0 <= count <= 8 * len(data), "a column is shorter than its count")
    words = np.frombuffer(data + bytes(16 + -len(data) % 8), np.uint64)
    out = np.empty(count, np.int64)
    bits = _read(words, 8 * len(data), order, out)
    require(
        bits >= 0 and ((bits + 7) // 8 == len(data) or not whole) and out.min(initial=0) >= 0,
        "a column does not decode",
    )
    return out


class KeyCode:
    """Sorted keys of `bits` bits, stored as the gaps between them.

    Any n keys take at most `n * per_key + fixed` bits, which is tight for n near 2**`spread`.
    """

    def __init__(self, bits: int, spread: int) -> None:
        require(0 <= spread <= bits <= 63, "the keys' shape")
        self.bits, self.spread, self.order = bits, spread, bits - spread
        self.per_key = self.order + 1
        #: The theta that takes every key. For keys of 63 bits it leaves one out, to fit a signed number.
        self.everything = min(1 << bits, 2**63 - 1)
        self.fixed = 2 << (bits - self.order)

    @staticmethod
    def expecting(bits: int, count: int) -> "KeyCode":
        """The code that suits about so many keys."""
        return KeyCode(bits, max(count.bit_length() - 1, 0))

    def pack(self, keys: np.ndarray) -> bytes:
        gaps = map(np.subtract, stretches(keys[1:]), stretches(keys[:-1]))
        return pack_all(chain([keys[:1]], gaps), self.order)

    def unpack(self, data: bytes, count: int, distinct: bool = True) -> np.ndarray:
        gaps = unpack(data, count, self.order)
        keys = np.cumsum(gaps)
        require(not np.any(keys >> self.bits), "a key is out of range")
        require(not distinct or gaps[1:].all(), "a key stands twice")
        return keys
