"""One hash per item, and the random numbers that derive from it.

An item's hash is the first half of MurmurHash3 x64-128 of its bytes under the seed. Shards, buckets,
signs and exponentials are all remixes of it, so workers agree without talking. Hashes travel as
signed 64-bit numbers.
"""

from collections.abc import Iterable
from typing import Any

import mmh3
import numpy as np

from beam_sketches.jit import S, U, compiled, frozen, inlined
from beam_sketches.jit.instructions import load_word

_C1, _C2 = U(0x87C37B91114253D5), U(0x4CF5AD432745937F)
_GOLDEN = U(0x9E3779B97F4A7C15)
_SHARD_SALT = 1
#: So many items are hashed at a time, in the CPU's nearest cache.
_STRETCH = 256


def hash_bytes(data: bytes, seed: int) -> int:
    """The hash of one item; `hash_column` gives the same bits."""
    return mmh3.hash64(data, seed, signed=True)[0]


def packed_hashes(items: Iterable[bytes], seed: int) -> bytes:
    """Each item's `hash_bytes` as eight little-endian bytes, end to end."""
    return b"".join([mmh3.mmh3_x64_128_digest(item, seed)[:8] for item in items])


def hash_parts(parts: Iterable[Any]) -> int:
    """`hash_bytes`, under the seed 0, of bytes and arrays end to end."""
    hasher = mmh3.mmh3_x64_128()
    for part in parts:
        hasher.update(part if isinstance(part, bytes) else part.tobytes())
    return hasher.stupledigest()[0]


@inlined
def _rotate(word: Any, by: int) -> Any:
    return (word << U(by)) | (word >> U(64 - by))


@inlined
def _avalanche(word: Any) -> Any:
    word = (word ^ (word >> U(33))) * U(0xFF51AFD7ED558CCD)
    word = (word ^ (word >> U(33))) * U(0xC4CEB9FE1A85EC53)
    return word ^ (word >> U(33))


@inlined
def _word_near_end(data: np.ndarray, at: int) -> Any:
    """`load_word` where the buffer may end sooner: the load starts early and is shifted."""
    start = min(at, len(data) - 8)
    return load_word(data, start) >> U(8 * (at - start) & 63)


@inlined
def _leading(word: Any, size: int) -> Any:
    """The first `size` bytes of a word, up to eight."""
    half = U(4 * size)
    return word & (((U(1) << half) << half) - U(1))


@inlined
def _finish(first: Any, second: Any, low: Any, high: Any, length: int) -> int:
    """The hash, from the state after an item's whole blocks and the two words that follow them."""
    size = length & 15
    first ^= _rotate(_leading(low, min(size, 8)) * _C1, 31) * _C2 ^ U(length)
    second ^= _rotate(_leading(high, max(size - 8, 0)) * _C2, 33) * _C1 ^ U(length)
    first += second
    return S(_avalanche(first) + _avalanche(first + second))


@compiled
def _hash_all(
    data: np.ndarray, start: np.ndarray, end: np.ndarray, seed: int, words: np.ndarray, out: np.ndarray
) -> None:
    """Fetches a stretch of items into `words`, and then finishes them in the CPU's vector lanes."""
    last = len(data) - 8
    for base in range(0, len(out), _STRETCH):
        size = U(min(_STRETCH, len(out) - base))
        longest = furthest = 0
        for row in range(size):
            longest = max(longest, end[U(base) + row] - start[U(base) + row])
            furthest = max(furthest, start[U(base) + row])
            words[0, row] = words[1, row] = seed
        if longest < 16 and furthest + 8 <= last:
            for row in range(size):
                at = start[U(base) + row]
                words[2, row], words[3, row] = load_word(data, at), load_word(data, at + 8)
        else:
            for row in range(size):
                at, stop = start[U(base) + row], end[U(base) + row]
                first = second = U(seed)
                while stop - at >= 16:
                    first ^= _rotate(load_word(data, at) * _C1, 31) * _C2
                    first = (_rotate(first, 27) + second) * U(5) + U(0x52DCE729)
                    second ^= _rotate(load_word(data, at + 8) * _C2, 33) * _C1
                    second = (_rotate(second, 31) + first) * U(5) + U(0x38495AB5)
                    at += 16
                words[0, row], words[1, row] = first, second
                words[2, row], words[3, row] = _word_near_end(data, at), _word_near_end(data, at + 8)
        for row in range(size):
            length = end[U(base) + row] - start[U(base) + row]
            out[U(base) + row] = _finish(words[0, row], words[1, row], words[2, row], words[3, row], length)


def hash_column(data: np.ndarray, start: np.ndarray, end: np.ndarray, seed: int) -> np.ndarray:
    """The hash of each `data[start[i]:end[i]]`."""
    out, words = np.empty(len(start), np.int64), np.empty((4, min(len(start), _STRETCH)), U)
    _hash_all(data if len(data) >= 8 else frozen(np.resize(data, 8)), start, end, seed, words, out)
    return frozen(out)


@inlined
def remix(number: int, salt: int) -> int:
    """A fresh 64-bit pattern (signed) for each pair of number and salt."""
    return S(_avalanche(U(number) + U(salt) * _GOLDEN))


@inlined
def top_bits(pattern: int, count: int) -> int:
    """The leading `count` bits (at most 63) as a non-negative number."""
    return S(U(pattern) >> U(64 - count))


def key_of(item_hash: Any, bits: int) -> Any:
    """`top_bits` outside the compiled loops, of one hash or of an array of them."""
    return item_hash >> (64 - bits) & ((1 << bits) - 1)


@inlined
def uniform(pattern: int) -> float:
    """A number strictly between 0 and 1."""
    return (top_bits(pattern, 52) + 0.5) * 2.0**-52


@inlined
def below(pattern: int, limit: int) -> int:
    """A number in `range(limit)`, from the leading 32 bits."""
    return S(((U(pattern) >> U(32)) * U(limit)) >> U(32))


@compiled
def group_by_shard(hashes: np.ndarray, bounds: np.ndarray, order: np.ndarray) -> None:
    """A stable counting sort: shard s gets rows `order[bounds[s]:bounds[s + 1]]`.

    `bounds` arrives as zeros, two more than there are shards.
    """
    shards = len(bounds) - 2
    for row in range(len(hashes)):
        bounds[below(remix(hashes[row], _SHARD_SALT), shards) + 2] += 1
    for shard in range(shards):
        bounds[shard + 2] += bounds[shard + 1]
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
    return {s: order[edges[s] : edges[s + 1]] for s in range(shards) if edges[s] < edges[s + 1]}
