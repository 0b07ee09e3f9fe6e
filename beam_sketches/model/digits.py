"""Whole numbers as their decimal digits, eight at a time in one machine word."""

from functools import lru_cache, partial
from typing import Any

import numpy as np

from beam_sketches.model.batch import SLICE
from beam_sketches.model.compiled import compiled, inlined
from beam_sketches.model.hashing import S, U, frozen
from beam_sketches.model.instructions import bit_length

_EIGHT = 10**8
_ZEROS = U(0x3030303030303030)


@inlined
def _eight_digits(number: Any) -> Any:
    """Halves the digits three times, in all lanes at once. Multiplying divides by 10,000, 100 and 10."""
    number &= U(0xFFFFFFFF)
    upper = number * U(109_951_163) >> U(40)
    fours = upper | (number - upper * U(10_000)) << U(32)
    upper = (fours * U(10_486) >> U(20)) & U(0x0000007F0000007F)
    twos = upper | (fours - upper * U(100)) << U(16)
    upper = (twos * U(103) >> U(10)) & U(0x000F000F000F000F)
    return upper | (twos - upper * U(10)) << U(8)


@compiled
def _spell(groups: np.ndarray, words: np.ndarray, firsts: np.ndarray) -> None:
    """Each group of eight digits, and the place of its first that is not 0, or else of its last."""
    for at in range(len(groups)):
        digits = _eight_digits(U(groups[at]))
        words[at] = digits | _ZEROS
        digits |= U(1 << 56)
        firsts[at] = 8 * at + (bit_length(S(digits ^ (digits - U(1)))) - 1 >> 3)


@compiled
def _split(numbers: np.ndarray, width: int, groups: np.ndarray, leading: np.ndarray) -> None:
    """Each number as `width` groups, and the place of the group in which it begins."""
    for row in range(len(numbers)):
        number, last = U(numbers[row]), width * row + width - 1
        leading[row] = last - (number >= U(_EIGHT)) - (number >= U(_EIGHT * _EIGHT))
        for place in range(width):
            groups[U(last - place)] = number % U(_EIGHT)
            number //= U(_EIGHT)


def _ends(size: int, width: int) -> np.ndarray:
    return frozen(np.arange(1, size + 1, dtype=np.int64) * (8 * width))


_shared_ends = lru_cache(maxsize=3)(partial(_ends, SLICE))


def spelled(numbers: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray] | None:
    """Bytes, and where each number's text starts and ends. None if any is negative or over 63 bits."""
    groups, size = frozen(numbers.astype(np.int64, copy=False)), len(numbers)
    largest = int(groups.view(U).max())
    if largest >> 63:
        return None
    width = 1 + (largest >= _EIGHT) + (largest >= _EIGHT * _EIGHT)
    if width > 1:
        numbers, groups, leading = groups, np.empty(width * size, np.int64), np.empty(size, np.int64)
        _split(numbers, width, groups, leading)
    words, firsts = np.empty(len(groups), "<u8"), np.empty(len(groups), np.int64)
    _spell(frozen(groups), words, firsts)
    end = _shared_ends(width)[:size] if size <= SLICE else _ends(size, width)
    return words.view(np.uint8), firsts.take(leading) if width > 1 else firsts, end
