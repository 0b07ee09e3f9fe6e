"""The elements that hold finished sketches: one or a list of them, with or without a key."""

from typing import Any

from beam_sketches.sketches.base import Sketch

_PAIR = 2


def has_key(element: Any) -> bool:
    """Whether an element is a pair of a key and its sketches. A tuple of two sketches is none."""
    return isinstance(element, tuple) and len(element) == _PAIR and not isinstance(element[0], Sketch)


def sketches_in(element: Any, label: str) -> list[Sketch]:
    """The sketches of an element that is one, or a list of them. An error names the transform's `label`."""
    sketches = list(element) if isinstance(element, list | tuple) else [element]
    if sketches and all(isinstance(sketch, Sketch) for sketch in sketches):
        return sketches
    message = f"{label} takes sketches, or lists of them, not {element!r:.200}"
    if len(sketches) == _PAIR and isinstance(sketches[1], Sketch | list):
        message += "; (key, sketch) pairs go to its PerKey form"
    raise TypeError(message)
