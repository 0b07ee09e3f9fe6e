"""Zigzag varints for compiled loops, as Avro writes them.

The zigzag code moves a number's sign to its lowest bit. The result is written seven bits to a byte, lowest
first, and the top bit of each byte says whether another follows.
"""

import numpy as np

from beam_sketches.jit import S, U, inlined

#: No 64-bit number takes more.
MOST_VARINT_BYTES = 10
_PAYLOAD_BITS = 7
_PAYLOAD_MASK = 0x7F
_MORE_FOLLOWS = 0x80


@inlined
def write_varint(out: np.ndarray, at: int, number: int) -> int:
    """Write a zigzag varint at `out[at]`, and return the next position."""
    # Zigzag encoding of a 64-bit number: the sign moves to the lowest bit.
    rest = U(number << 1) ^ U(number >> 63)
    while rest > U(_PAYLOAD_MASK):
        out[U(at)] = rest | U(_MORE_FOLLOWS)
        rest >>= U(_PAYLOAD_BITS)
        at += 1
    out[U(at)] = rest
    return at + 1


@inlined
def read_varint(packed: np.ndarray, at: int) -> tuple[int, int]:
    """The zigzag varint at `packed[at]` and the next position, which is past the end if the varint is cut."""
    zigzag = U(0)
    shift = U(0)
    while at < len(packed):
        byte = U(packed[U(at)])
        # Damaged bytes may run on past 64 bits, and a shift by that much is undefined.
        zigzag |= (byte & U(_PAYLOAD_MASK)) << (shift & U(63))
        if byte < U(_MORE_FOLLOWS):
            break
        shift += U(_PAYLOAD_BITS)
        at += 1
    number = S(zigzag >> U(1)) ^ -S(zigzag & U(1))
    return number, at + 1
