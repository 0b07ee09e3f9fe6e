"""Whole numbers as their decimal digits, eight at a time in one machine word."""

from typing import Any

import numpy as np

from beam_sketches.model.compiled import bit_length, compiled, inlined
from beam_sketches.model.hashing import U, frozen

_POWERS = 10 ** np.arange(20, dtype=np.uint64)
_EIGHT = U(10**8)


@inlined
def _eight_digits(number: Any) -> Any:
    """Halves the digits three times, in all lanes at once. The multiplications divide by 100 and by 10."""
    upper = number // U(10_000)
    fours = upper | (number - upper * U(10_000)) << U(32)
    upper = (fours * U(10_486) >> U(20)) & U(0x0000007F0000007F)
    twos = upper | (fours - upper * U(100)) << U(16)
    upper = (twos * U(103) >> U(10)) & U(0x000F000F000F000F)
    return upper | (twos - upper * U(10)) << U(8) | U(0x3030303030303030)


@compiled
def _spell(numbers: np.ndarray, width: int, words: np.ndarray, start: np.ndarray, end: np.ndarray) -> None:
    for row in range(len(numbers)):
        number = U(numbers[row])
        guess = bit_length(numbers[row]) * 1233 >> 12
        end[row] = 8 * width * (row + 1)
        start[row] = end[row] - max(guess + (number >= _POWERS[U(guess)]), 1)
        for word in range(width * (row + 1) - 1, width * row, -1):
            words[U(word)] = _eight_digits(number % _EIGHT)
            number //= _EIGHT
        words[U(width * row)] = _eight_digits(number)


def spelled(numbers: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray] | None:
    """Bytes, and where each number's text starts and ends. None if any is negative or over 63 bits."""
    numbers = numbers.astype(np.int64, copy=False)
    largest = int(np.bitwise_or.reduce(numbers))
    if largest < 0:
        return None
    width = 1 if largest < 10**8 else 2 if largest < 10**16 else 3
    words, (start, end) = np.empty(width * len(numbers), "<u8"), np.empty((2, len(numbers)), np.int64)
    _spell(frozen(numbers), width, words, start, end)
    return words.view(np.uint8), start, end
