"""Work on a table's long arrays that would otherwise take a second copy of them."""

from collections.abc import Iterator
from typing import Any

import numpy as np

_STRETCH = 8192


def stretches(array: np.ndarray) -> Iterator[np.ndarray]:
    """Short views that cover the array."""
    return (array[at : at + _STRETCH] for at in range(0, len(array), _STRETCH))


def resize(owner: Any, name: str, size: int) -> None:
    """Change the length of an array attribute: in place, unless something else refers to the array."""
    try:
        getattr(owner, name).resize(size)
    except ValueError:
        old = getattr(owner, name)
        setattr(owner, name, new := np.zeros(size, old.dtype))
        new[: len(old)].view(np.uint8)[:] = old[:size].view(np.uint8)


def in_key_order(keys: np.ndarray, places: np.ndarray, bits: int) -> np.ndarray:
    """The places, sorted by their keys of so many bits. Their array is used up.

    Sorting numbers is several times faster than `argsort`, so each place goes below its key's leading bits.
    """
    if len(places) < _STRETCH // 8:
        return places[np.argsort(keys[places])]
    low = len(keys).bit_length()
    for part in stretches(places):
        part |= keys[part] >> max(bits + low - 63, 0) << low
    places.sort()
    pairs = zip(stretches(places[:-1]), stretches(places[1:]), strict=True)
    tied = any((before ^ after).min() >> low == 0 for before, after in pairs)
    places &= (1 << low) - 1
    return places[np.argsort(keys[places], kind="stable")] if tied else places
