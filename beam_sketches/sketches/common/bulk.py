"""Work on a table's long arrays that would otherwise take a second copy of them."""

from collections.abc import Iterator

import numpy as np

_STRETCH = 8192
#: For fewer rows than this, `argsort` is the quicker way to order them.
_FEW_ROWS = 1024
#: The bits of a signed 64-bit number that is not negative.
_NUMBER_BITS = 63


def stretches(array: np.ndarray) -> Iterator[np.ndarray]:
    """Short views that cover the array."""
    return (array[start : start + _STRETCH] for start in range(0, len(array), _STRETCH))


def resize(owner: object, name: str, size: int) -> None:
    """Change the length of an array attribute: in place, unless something else refers to the array."""
    try:
        # A variable that held the array would itself be such a reference.
        getattr(owner, name).resize(size)
    except ValueError:
        old = getattr(owner, name)
        new = np.zeros(size, old.dtype)
        setattr(owner, name, new)
        new[: len(old)].view(np.uint8)[:] = old[:size].view(np.uint8)


def in_key_order(keys: np.ndarray, places: np.ndarray, bits: int) -> np.ndarray:
    """`places`, which are indexes into `keys`, sorted by their keys of so many bits. It is overwritten.

    Sorting numbers is several times faster than `argsort`. So each index is packed into one number with its
    key's leading bits, and `argsort` is needed only if two keys agree in all of those.
    """
    if len(places) < _FEW_ROWS:
        return places[np.argsort(keys[places])]
    index_bits = len(keys).bit_length()
    dropped_bits = max(bits + index_bits - _NUMBER_BITS, 0)
    for stretch in stretches(places):
        stretch |= (keys[stretch] >> dropped_bits) << index_bits
    places.sort()
    neighbours = zip(stretches(places[:-1]), stretches(places[1:]), strict=True)
    has_ties = any(((before ^ after).min() >> index_bits) == 0 for before, after in neighbours)
    places &= (1 << index_bits) - 1
    if has_ties:
        return places[np.argsort(keys[places], kind="stable")]
    return places
