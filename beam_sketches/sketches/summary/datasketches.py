"""The compact theta sketch of Apache DataSketches, in its serial version 3.

Its hash of a string is ours under the seed 9001, without the last bit.
"""

import struct

import numpy as np

from beam_sketches.model.hashing import hash_bytes

SEED = 9001
KEY_BITS = 63
#: The theta of a sketch that has every item.
EXACT = 2**63 - 1

_SERIAL_VERSION = 3
_FAMILY = 3
# The flags.
_READ_ONLY = 2
_EMPTY = 4
_COMPACT = 8
_ORDERED = 16

# The preamble has up to three words of eight bytes. The first holds the number of words, the serial version,
# the family, the flags and a hash of the seed. The second holds the number of keys, and the third holds
# theta.
_FIRST_WORD = struct.Struct("<3B2xBH")
_KEY_COUNT_WORD = struct.Struct("<I4x")
_THETA_WORD = struct.Struct("<q")
#: The header keeps the low 16 bits of the seed's hash.
_SEED_HASH_MASK = 0xFFFF


def compact_bytes(keys: np.ndarray, theta: int, seed: int) -> bytes:
    """The sketch of the keys that lie below theta."""
    keys = np.sort(keys[keys < theta])
    flags = _READ_ONLY | _COMPACT | _ORDERED
    if theta < EXACT:
        later_words = [_KEY_COUNT_WORD.pack(len(keys)), _THETA_WORD.pack(theta)]
    elif len(keys):
        later_words = [_KEY_COUNT_WORD.pack(len(keys))]
    else:
        later_words = []
        flags |= _EMPTY
    seed_hash = hash_bytes(seed.to_bytes(8, "little"), 0) & _SEED_HASH_MASK
    first_word = _FIRST_WORD.pack(1 + len(later_words), _SERIAL_VERSION, _FAMILY, flags, seed_hash)
    return b"".join([first_word, *later_words, keys.astype("<i8").tobytes()])
