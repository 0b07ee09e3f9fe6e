"""One hash per item, and the random numbers that derive from it.

An item's hash is the first half of MurmurHash3 x64-128 of its bytes under the seed. Shards, buckets,
signs and exponentials are all remixes of it, so workers agree without talking. Hashes travel as
signed 64-bit numbers.
"""

from collections.abc import Iterable
from typing import Any

import mmh3
import numpy as np
import pyarrow as pa

from beam_sketches.jit import S, U, compiled, frozen, inlined
from beam_sketches.jit.instructions import load_word
from beam_sketches.model import arrays

# MurmurHash3's two multipliers, and the sizes of its words and blocks.
_C1 = U(0x87C37B91114253D5)
_C2 = U(0x4CF5AD432745937F)
_WORD_BYTES = 8
_BLOCK_BYTES = 16

#: 2**64 over the golden ratio. Its multiples spread evenly over the 64-bit numbers.
_GOLDEN = U(0x9E3779B97F4A7C15)
_SHARD_SALT = 1
#: So many items are hashed at a time, in the CPU's nearest cache.
_ITEMS_AT_ONCE = 256
# The rows of the work array in `_hash_all`: the two halves of an item's state, and the two words of its tail.
_FIRST, _SECOND, _TAIL_LOW, _TAIL_HIGH = range(4)
_WORK_ROWS = 4
#: The bits in the fraction of a 64-bit float.
_MANTISSA_BITS = 52


def hash_bytes(data: bytes, seed: int) -> int:
    """The hash of one item; `hash_column` gives the same bits."""
    first_half, _ = mmh3.hash64(data, seed, signed=True)
    return first_half


def packed_hashes(items: Iterable[bytes], seed: int) -> bytes:
    """Each item's `hash_bytes` as eight little-endian bytes, end to end."""
    return b"".join([mmh3.mmh3_x64_128_digest(item, seed)[:_WORD_BYTES] for item in items])


def hash_parts(parts: Iterable[bytes | np.ndarray]) -> int:
    """`hash_bytes`, under the seed 0, of bytes and arrays end to end."""
    hasher = mmh3.mmh3_x64_128()
    for part in parts:
        hasher.update(part if isinstance(part, bytes) else part.tobytes())
    first_half, _ = hasher.stupledigest()
    return first_half


@inlined
def _rotate(word: Any, by: int) -> Any:
    """Rotate a 64-bit word to the left."""
    return (word << U(by)) | (word >> U(64 - by))


@inlined
def _avalanche(word: Any) -> Any:
    """MurmurHash3's final mix, after which each bit depends on all bits of the word."""
    word = (word ^ (word >> U(33))) * U(0xFF51AFD7ED558CCD)
    word = (word ^ (word >> U(33))) * U(0xC4CEB9FE1A85EC53)
    return word ^ (word >> U(33))


@inlined
def _word_near_end(data: np.ndarray, at: int) -> Any:
    """`load_word` where the buffer may end sooner: the load starts early and is shifted."""
    start = min(at, len(data) - _WORD_BYTES)
    skipped_bits = (8 * (at - start)) & 63  # a shift by 64 or more is undefined
    return load_word(data, start) >> U(skipped_bits)


@inlined
def _leading(word: Any, size: int) -> Any:
    """The first `size` bytes of a word, up to eight."""
    half_of_bits = U(4 * size)  # two shifts, since one by all 64 bits is undefined
    mask = ((U(1) << half_of_bits) << half_of_bits) - U(1)
    return word & mask


@inlined
def _finish(first: Any, second: Any, tail_low: Any, tail_high: Any, length: int) -> int:
    """The hash, from the state after an item's whole blocks and the two words that follow them."""
    tail_bytes = length & (_BLOCK_BYTES - 1)
    low = _leading(tail_low, min(tail_bytes, _WORD_BYTES))
    # The tail and finalization steps of MurmurHash3 x64-128, with its rotations.
    first ^= (_rotate(low * _C1, 31) * _C2) ^ U(length)
    high = _leading(tail_high, max(tail_bytes - _WORD_BYTES, 0))
    second ^= (_rotate(high * _C2, 33) * _C1) ^ U(length)
    first += second
    return S(_avalanche(first) + _avalanche(first + second))


@inlined
def _mix_block(first: Any, second: Any, data: np.ndarray, at: int) -> tuple[Any, Any]:
    """The two halves of MurmurHash3's state after the block at `data[at]`."""
    first ^= _rotate(load_word(data, at) * _C1, 31) * _C2
    first = (_rotate(first, 27) + second) * U(5) + U(0x52DCE729)
    second ^= _rotate(load_word(data, at + _WORD_BYTES) * _C2, 33) * _C1
    second = (_rotate(second, 31) + first) * U(5) + U(0x38495AB5)
    return first, second


@compiled
def _hash_all(  # noqa: PLR0915
    data: np.ndarray, start: np.ndarray, end: np.ndarray, seed: int, work: np.ndarray, out: np.ndarray
) -> None:
    """Write the hash of each `data[start[i]:end[i]]` to `out`.

    It gathers the states and tails of some items in `work`, and then finishes them in the CPU's vector lanes.
    """
    last_word = len(data) - _WORD_BYTES
    for base in range(0, len(out), _ITEMS_AT_ONCE):
        size = U(min(_ITEMS_AT_ONCE, len(out) - base))
        longest = 0
        last_start = 0
        for row in range(size):
            longest = max(longest, end[U(base) + row] - start[U(base) + row])
            last_start = max(last_start, start[U(base) + row])
            work[_FIRST, row] = seed
            work[_SECOND, row] = seed
        if longest < _BLOCK_BYTES and last_start + _WORD_BYTES <= last_word:
            # No item has a whole block, and no load can pass the end of `data`.
            for row in range(size):
                at = start[U(base) + row]
                tail_low = load_word(data, at)
                tail_high = load_word(data, at + _WORD_BYTES)
                work[_TAIL_LOW, row] = tail_low
                work[_TAIL_HIGH, row] = tail_high
        else:
            for row in range(size):
                at = start[U(base) + row]
                stop = end[U(base) + row]
                first = U(seed)
                second = U(seed)
                while stop - at >= _BLOCK_BYTES:
                    first, second = _mix_block(first, second, data, at)
                    at += _BLOCK_BYTES
                work[_FIRST, row] = first
                work[_SECOND, row] = second
                tail_low = _word_near_end(data, at)
                tail_high = _word_near_end(data, at + _WORD_BYTES)
                work[_TAIL_LOW, row] = tail_low
                work[_TAIL_HIGH, row] = tail_high
        for row in range(size):
            length = end[U(base) + row] - start[U(base) + row]
            out[U(base) + row] = _finish(
                work[_FIRST, row], work[_SECOND, row], work[_TAIL_LOW, row], work[_TAIL_HIGH, row], length
            )


def hash_column(data: np.ndarray, start: np.ndarray, end: np.ndarray, seed: int) -> np.ndarray:
    """The hash of each `data[start[i]:end[i]]`."""
    if len(data) < _WORD_BYTES:  # the loop loads whole words
        data = frozen(np.resize(data, _WORD_BYTES))
    hashes = np.empty(len(start), np.int64)
    work = np.empty((_WORK_ROWS, min(len(start), _ITEMS_AT_ONCE)), U)
    _hash_all(data, start, end, seed, work, hashes)
    return frozen(hashes)


@inlined
def remix(number: int, salt: int) -> int:
    """A fresh 64-bit pattern (signed) for each pair of number and salt."""
    return S(_avalanche(U(number) + U(salt) * _GOLDEN))


@inlined
def top_bits(pattern: int, count: int) -> int:
    """The leading `count` bits (at most 63) as a non-negative number."""
    return S(U(pattern) >> U(64 - count))


def key_of(item_hash: Any, bits: int) -> Any:
    """The leading `bits` of one hash or of an array of them: `top_bits` outside the compiled loops."""
    return (item_hash >> (64 - bits)) & ((1 << bits) - 1)


@inlined
def uniform(pattern: int) -> float:
    """A number strictly between 0 and 1, from the leading 52 bits of a random pattern."""
    return (top_bits(pattern, _MANTISSA_BITS) + 0.5) * 2.0**-_MANTISSA_BITS


@inlined
def below(pattern: int, limit: int) -> int:
    """A number in `range(limit)`, from the leading 32 bits."""
    # Lemire's multiply-and-shift reduction, which needs no division.
    return S(((U(pattern) >> U(32)) * U(limit)) >> U(32))


@compiled
def group_by_shard(hashes: np.ndarray, bounds: np.ndarray, order: np.ndarray) -> None:
    """A stable counting sort: shard s gets rows `order[bounds[s]:bounds[s + 1]]`.

    `bounds` arrives as zeros, two more than there are shards.
    """
    shards = len(bounds) - 2
    # Count each shard's rows two places ahead. The running sums then put its start at `bounds[s + 1]`.
    for row in range(len(hashes)):
        bounds[below(remix(hashes[row], _SHARD_SALT), shards) + 2] += 1
    for shard in range(shards):
        bounds[shard + 2] += bounds[shard + 1]
    # Placing the shard's rows moves that entry on to its end, which is the start of the next shard.
    for row in range(len(hashes)):
        place = below(remix(hashes[row], _SHARD_SALT), shards) + 1
        order[bounds[place]] = row
        bounds[place] += 1


def split_by_shard(hashes: np.ndarray, shards: int) -> dict[int, np.ndarray]:
    """The row numbers of each shard that has any, in their first order."""
    bounds = np.zeros(shards + 2, np.int64)
    order = np.empty(len(hashes), np.int64)
    group_by_shard(frozen(hashes), bounds, order)
    edges = bounds.tolist()
    return {
        shard: order[edges[shard] : edges[shard + 1]]
        for shard in range(shards)
        if edges[shard] < edges[shard + 1]
    }


def hashes_of_texts(texts: pa.Array, seed: int) -> np.ndarray:
    """The hash that each text has as an item."""
    data, bounds = arrays.bytes_of(texts.cast(pa.large_string()))
    return hash_column(data, bounds[:-1], bounds[1:], seed)
