"""The compact theta sketch of Apache DataSketches, in its serial version 3.

Its hash of a string is ours under the seed 9001, without the last bit.
"""

import struct

import numpy as np

from beam_sketches.model.hashing import hash_bytes

SEED, KEY_BITS = 9001, 63
#: The theta of a sketch that has every item.
EXACT = 2**63 - 1
_SERIAL_VERSION = _FAMILY = 3
_READ_ONLY, _EMPTY, _COMPACT, _ORDERED = 2, 4, 8, 16


def compact_bytes(keys: np.ndarray, theta: int, seed: int) -> bytes:
    """The sketch of the keys that lie below theta."""
    keys = np.sort(keys[keys < theta])
    words = 3 if theta < EXACT else 2 if len(keys) else 1
    flags = _READ_ONLY | _COMPACT | _ORDERED | _EMPTY * (words == 1)
    seed_hash = hash_bytes(seed.to_bytes(8, "little"), 0) & 0xFFFF
    preamble = struct.pack("<3B2xBHI4xq", words, _SERIAL_VERSION, _FAMILY, flags, seed_hash, len(keys), theta)
    return preamble[: 8 * words] + keys.astype("<i8").tobytes()
