"""The one interface through which the other layers drive a sketch.

Users get `Sketch`'s public methods. Lanes, files and the command line need more: to feed checked
batches without a way back, to part a sketch by shard and to join the parts. They call these
functions and never a sketch's underscored members, which `make lint` holds. None of this is
promised to users.
"""

from collections.abc import Sequence
from typing import Any

from beam_sketches.model.batch import Batch
from beam_sketches.model.tables import Rejects
from beam_sketches.sketches.base import Sketch, SketchT
from beam_sketches.sketches.shard import Tally

# What a sketch is.


def description(sketch: Sketch) -> str:
    """The family and its arguments, for messages."""
    return sketch._description


def parameters(sketch: Sketch) -> dict[str, Any]:
    """The constructor's arguments."""
    return sketch._parameters()


def is_linear(sketch: Sketch) -> bool:
    """Whether it takes events in any order."""
    return sketch._linear


def keeps_times(sketch: Sketch) -> bool:
    """Whether it remembers when insertions happened."""
    return sketch._timed


def names_items(sketch: Sketch) -> bool:
    """Whether it keeps any item's text. If not, it needs only the items' hashes."""
    return sketch._names_items


# What it has taken.


def is_new(sketch: Sketch) -> bool:
    """Whether it holds nothing, not even an event that changed no count."""
    return not sketch._shards


def tally(sketch: Sketch) -> Tally:
    """How many events of each kind were applied."""
    return sketch._tally


def last_time(sketches: Sequence[Sketch]) -> int:
    """The latest time that an event was given, in microseconds; `NO_TIME` if none had one."""
    return max(sketch._last_time for sketch in sketches)


# Feeding it.


def refusals(sketches: Sequence[Sketch], batch: Batch) -> Rejects:
    """The rows that any of the sketches cannot take, each with the first one's reason."""
    rejects: Rejects = {}
    for sketch in sketches:
        rejects = sketch._refusals(batch) | rejects
    return rejects


def apply(sketch: Sketch, batch: Batch) -> None:
    """Apply events that have no `refusals`, in the batch's order, wholly or not at all."""
    sketch._apply(batch, positions=True)


# Parting and joining.


def empty_like(sketch: SketchT) -> SketchT:
    """A sketch with the same parameters and no events."""
    return sketch._empty()


def split(sketch: SketchT) -> dict[int, SketchT]:
    """A sketch for each shard that has had events. They share state with the whole."""
    return sketch._split()


def require_alike(sketch: Sketch, other: object) -> None:
    """Refuse anything but a sketch of the same family and parameters."""
    sketch._require_like(other)


def absorb(sketch: SketchT, other: SketchT) -> None:
    """Merge in place. `other` is unchanged, but may share state with `sketch` afterwards."""
    sketch._absorb(other)
