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
#: The bits of a signed 64-bit number that is not negative. No number or key has more.
_MOST_BITS = 63
#: Codes are written into unsigned words of this width.
_WORD_BITS = 64
#: The words that a buffer has beyond those for its codes. `_put` writes one word ahead.
_EXTRA_WORDS = 3
#: Two words after the data, for `_get` to read ahead into.
_READ_AHEAD_BYTES = 16


@inlined
def code_bits(number: int) -> int:
    """The length of a number's code of order 0."""
    return 2 * bit_length(S(U(number) + U(1))) - 1


@inlined
def gains_bits(number: int, more: int) -> bool:
    """Whether adding to a number makes its code longer."""
    before = U(number) + U(1)
    after = before + U(more)
    return (before ^ after) > before  # only a new leading bit makes it so


@inlined
def _put(words: np.ndarray, at: int, bits: Any) -> None:
    """Write bits from bit `at` on. Two shifts stand for one that could be by 64, which is undefined."""
    # Words have 64 bits, so `at >> 6` is the word and `at & 63` the place in it.
    words[at >> 6] |= bits << U(at & 63)
    words[(at >> 6) + 1] |= (bits >> U(1)) >> U(63 - (at & 63))


@inlined
def _get(words: np.ndarray, at: int, size: int) -> Any:
    """Read `size` bits, at most 63, from bit `at` on."""
    # Words have 64 bits, so `at >> 6` is the word and `at & 63` the place in it.
    bits = (words[at >> 6] >> U(at & 63)) | ((words[(at >> 6) + 1] << U(1)) << U(63 - (at & 63)))
    return bits & ((U(1) << U(size)) - U(1))


@compiled
def write_codes(numbers: np.ndarray, order: int, words: np.ndarray, at: int) -> int:
    """Write the numbers' codes into zeroed words from bit `at` on, and return the bit after them."""
    for number in numbers:
        shifted = U(number) + (U(1) << U(order))
        size = bit_length(S(shifted)) - 1
        at += size - order
        _put(words, at, U(1))
        _put(words, at + 1, shifted ^ (U(1) << U(size)))
        at += 1 + size
    return at


@compiled
def read_codes(words: np.ndarray, at: int, limit: int, order: int, out: np.ndarray) -> int:
    """Fill `out` from the codes at bit `at`. Returns the next bit, or -1 if they run past bit `limit`."""
    for row in range(len(out)):
        ahead = _get(words, at, _MOST_BITS) | (U(1) << U(_MOST_BITS))
        zeros = bit_length(S(ahead ^ (ahead - U(1)))) - 1  # those below the lowest 1
        size = zeros + order
        at += zeros + 1 + size
        if at > limit or size > _MOST_BITS:
            return -1
        shifted = _get(words, at - size, size) | (U(1) << U(size))
        out[row] = S(shifted - (U(1) << U(order)))
    return at


def words_for(codes: int) -> np.ndarray:
    """Zeroed words with room for so many codes, each of which takes at most two."""
    return np.zeros(2 * codes + _EXTRA_WORDS, np.uint64)


def padded_words(data: bytes | np.ndarray) -> np.ndarray:
    """Bytes as the words that `read_codes` takes."""
    padding = bytes(-len(data) % 8 + _READ_AHEAD_BYTES)  # makes whole words
    return np.frombuffer(b"".join([memoryview(data), padding]), np.uint64)  # type: ignore[arg-type]


def pack(numbers: np.ndarray, order: int = 0) -> bytes:
    """The numbers' codes. A higher `order` suits numbers near 2**order."""
    return pack_all([numbers], order)


def pack_all(columns: Iterable[np.ndarray], order: int = 0) -> bytes:
    """`pack` of several columns end to end. It holds one of them at a time."""
    finished = []
    last_word = 0
    last_word_bits = 0
    for column in columns:
        for stretch in stretches(column):
            words = words_for(len(stretch))
            words[0] = last_word
            bits = write_codes(np.array(stretch, np.int64), order, words, last_word_bits)
            full_words, last_word_bits = divmod(bits, _WORD_BITS)
            finished.append(words[:full_words].tobytes())
            last_word = int(words[full_words])
    finished.append(last_word.to_bytes((last_word_bits + 7) // 8, "little"))
    return b"".join(finished)


def unpack(data: bytes, count: int, order: int = 0, whole: bool = True) -> np.ndarray:
    """The inverse of `pack`; or, unless `whole`, the first numbers."""
    require(0 <= count <= 8 * len(data), "a column is shorter than its count")
    out = np.empty(count, np.int64)
    bits = read_codes(padded_words(data), 0, 8 * len(data), order, out)
    ends_in_place = (bits + 7) // 8 == len(data) or not whole
    require(bits >= 0 and ends_in_place and out.min(initial=0) >= 0, "a column does not decode")
    return out


class KeyCode:
    """Sorted keys of `bits` bits, stored as the gaps between them.

    Any n keys take at most `n * per_key + fixed` bits, which is tight for n near 2**`spread`.
    """

    def __init__(self, bits: int, spread: int) -> None:
        require(0 <= spread <= bits <= _MOST_BITS, "the keys' shape")
        self.bits = bits
        self.spread = spread
        self.order = bits - spread
        self.per_key = self.order + 1
        #: The theta that takes every key. For keys of 63 bits it leaves one out, to fit a signed number.
        self.everything = min(1 << bits, 2**_MOST_BITS - 1)
        self.fixed = 2 << (bits - self.order)

    @staticmethod
    def expecting(bits: int, count: int) -> "KeyCode":
        """The code that suits about so many keys."""
        return KeyCode(bits, max(count.bit_length() - 1, 0))

    def pack(self, keys: np.ndarray) -> bytes:
        """The first key and the gaps, as a column."""
        gaps = map(np.subtract, stretches(keys[1:]), stretches(keys[:-1]))
        return pack_all(chain([keys[:1]], gaps), self.order)

    def unpack(self, data: bytes, count: int, distinct: bool = True) -> np.ndarray:
        """The inverse of `pack`. With `distinct`, a repeated key counts as damage."""
        gaps = unpack(data, count, self.order)
        keys = np.cumsum(gaps)
        require(not np.any(keys >> self.bits), "a key is out of range")
        require(not distinct or gaps[1:].all(), "a key stands twice")
        return keys
