"""Zigzag varints for compiled loops, as Avro writes them."""

import numpy as np

from beam_sketches.jit import S, U, inlined


@inlined
def write_varint(out: np.ndarray, at: int, number: int) -> int:
    """Write a zigzag varint; returns the next position."""
    rest = U(number << 1) ^ U(number >> 63)
    while rest > U(127):
        out[U(at)] = rest | U(128)
        rest >>= U(7)
        at += 1
    out[U(at)] = rest
    return at + 1


@inlined
def read_varint(packed: np.ndarray, at: int) -> tuple[int, int]:
    """A zigzag varint and the next position, which is past the end if the varint is cut."""
    bits = shift = U(0)
    while at < len(packed):
        byte = U(packed[U(at)])
        bits |= (byte & U(127)) << (shift & U(63))
        if byte < U(128):
            break
        shift += U(7)
        at += 1
    return S(bits >> U(1)) ^ -S(bits & U(1)), at + 1
