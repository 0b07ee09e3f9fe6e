"""One hash per item, and the random numbers that derive from it.

An item's hash is the first half of MurmurHash3 x64-128 of its bytes under the seed. Shards, buckets,
signs and exponentials are all remixes of it, so workers agree without talking. Hashes travel as
signed 64-bit numbers.
"""

from typing import Any

import mmh3
import numpy as np

from beam_sketches.model.compiled import compiled, inlined, load_word

# Casts for compiled code. Numba turns a mix of signed and unsigned integers into a float, and checks
# a signed index for wrapping.
U: Any = np.uint64
S: Any = np.int64
_C1, _C2 = U(0x87C37B91114253D5), U(0x4CF5AD432745937F)
_GOLDEN = U(0x9E3779B97F4A7C15)
_SHARD_SALT = 1


def hash_bytes(data: bytes, seed: int) -> int:
    """The hash of one item; `hash_column` gives the same bits."""
    return mmh3.hash64(data, seed, signed=True)[0]


@inlined
def _rotate(word: Any, by: int) -> Any:
    return (word << U(by)) | (word >> U(64 - by))


@inlined
def _avalanche(word: Any) -> Any:
    word = (word ^ (word >> U(33))) * U(0xFF51AFD7ED558CCD)
    word = (word ^ (word >> U(33))) * U(0xC4CEB9FE1A85EC53)
    return word ^ (word >> U(33))


@inlined
def _partial_word(data: np.ndarray, at: int, size: int) -> Any:
    """Up to eight bytes, padded with zeros. Near the buffer's end the load starts early and is shifted."""
    start, half = min(at, len(data) - 8), U(4 * size)
    return (load_word(data, start) >> U(8 * (at - start) & 63)) & (((U(1) << half) << half) - U(1))


@compiled
def hash_column(data: np.ndarray, start: np.ndarray, end: np.ndarray, seed: int, out: np.ndarray) -> None:
    """Hash each `data[start[i]:end[i]]` into `out[i]`. `data` has at least eight bytes."""
    for row in range(len(out)):
        at, stop = start[row], end[row]
        length = U(stop - at)
        first = second = U(seed)
        while stop - at >= 16:
            first ^= _rotate(load_word(data, at) * _C1, 31) * _C2
            first = (_rotate(first, 27) + second) * U(5) + U(0x52DCE729)
            second ^= _rotate(load_word(data, at + 8) * _C2, 33) * _C1
            second = (_rotate(second, 31) + first) * U(5) + U(0x38495AB5)
            at += 16
        first ^= _rotate(_partial_word(data, at, min(stop - at, 8)) * _C1, 31) * _C2 ^ length
        second ^= _rotate(_partial_word(data, at + 8, max(stop - at - 8, 0)) * _C2, 33) * _C1 ^ length
        first += second
        second += first
        out[row] = S(_avalanche(first) + _avalanche(second))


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


def frozen(array: np.ndarray) -> np.ndarray:
    """A read-only view. Numba compiles once per mutability, so inputs always take this form."""
    if not array.flags.writeable:
        return array
    view = array.view()
    view.flags.writeable = False
    return view
