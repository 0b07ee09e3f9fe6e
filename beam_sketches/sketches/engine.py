"""The one interface through which the other layers drive a sketch.

Users get `Sketch`'s public methods. Lanes, files and the command line need more: to feed checked
batches with no copy to go back to, to split a sketch by shard and to join the parts. They call these
functions and never a sketch's underscored members, which `make lint` checks. None of this is
promised to users.
"""

from collections.abc import Sequence
from copy import deepcopy
from typing import Any

import numpy as np

from beam_sketches.model.arrays import Rejects
from beam_sketches.model.batch import Batch
from beam_sketches.model.contractions import scale
from beam_sketches.model.hashing import split_by_shard
from beam_sketches.model.quantities import NO_TIME
from beam_sketches.sketches.base import Sketch, SketchT
from beam_sketches.sketches.erasing import erase as erase
from beam_sketches.sketches.erasing import has_any as has_any
from beam_sketches.sketches.heavy_hitters import HeavyHitters
from beam_sketches.sketches.shard import Shard, Tally
from beam_sketches.sketches.stored import kind_text
from beam_sketches.sketches.union import union

_HALF = scale(0.5)
#: After so many halvings in a row, nothing is left for another to change.
_MOST_HALVINGS = 130

# What a sketch is.


def description(sketch: Sketch) -> str:
    """The family and its arguments, for messages."""
    return sketch._description


def kind(sketch: Sketch) -> str:
    """Its `kind_text`."""
    return kind_text(sketch._family, sketch._parameters())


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
    return sketch._input_tally


def inserted_weight(sketch: Sketch) -> int:
    """The sum of all counts that were inserted, whatever has become of them."""
    return sketch._weight


def last_time(sketches: Sequence[Sketch]) -> int:
    """The latest time that an event was given, in microseconds; `NO_TIME` if none had one."""
    return max(sketch._last_time for sketch in sketches)


def named_items(sketch: Sketch) -> list[Batch]:
    """For each shard, an insertion of each item that the sketch could list among its top."""
    if not isinstance(sketch, HeavyHitters):
        return []
    return [table.named_items() for table in sketch._states]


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


def recount(sketch: Sketch, insertions: int, forgets: int, last_time: int) -> None:
    """Give the sketch its input's counts of events and latest time, in place of those that it applied."""
    if (insertions or forgets) and not sketch._shards:
        sketch._shards[0] = Shard(sketch._new_state())
    applied = sketch._tally
    # Which shards the dropped events belonged to is not known, so the first one counts them all.
    first_index = min(sketch._shards, default=0)
    for index, shard in sketch._shards.items():
        is_first = index == first_index
        if applied.insertions != insertions:
            shard.tally = shard.tally._replace(insertions=insertions if is_first else 0)
        shard.skipped_forgets = forgets - applied.forgets if is_first else 0
        shard.last_time = last_time


def is_changed_by(sketch: Sketch, batch: Batch) -> bool:
    """Whether these erasures would change more than the sketch's count of events."""
    erased = deepcopy(sketch)
    apply_erasures(erased, batch)
    return any(
        before.dump() != after.dump() for before, after in zip(sketch._states, erased._states, strict=True)
    )


# Splitting and joining.


def empty_like(sketch: SketchT) -> SketchT:
    """A sketch with the same parameters and no events."""
    return sketch._empty()


def unopened(like: SketchT, data: bytes) -> SketchT:
    """The sketch of some checked bytes, whose parameters are those of `like`. It opens them at first need."""
    sketch = like._empty()
    sketch._unopened = data
    return sketch


def is_unopened(sketch: Sketch) -> bool:
    """Whether it still holds only its bytes, which `to_bytes` then gives at no cost."""
    return sketch._unopened is not None


def split(sketch: SketchT) -> dict[int, SketchT]:
    """A sketch for each shard that has had events. They share state with the whole."""
    return sketch._split()


def require_alike(sketch: Sketch, other: object) -> None:
    """Refuse anything but a sketch of the same family and parameters."""
    sketch._require_like(other)


def absorb(sketch: SketchT, other: SketchT) -> None:
    """Merge in place. `other` is unchanged, but may share state with `sketch` afterwards."""
    sketch._absorb(other)


def require_addable(sketch: Sketch) -> None:
    """Refuse a sketch if `union` could ever refuse one of its family and parameters."""
    sketch._require_addable()


# Retention: a ring of parts, one for each tick.


def part_of(sketch: SketchT, parts: int) -> SketchT:
    """An empty sketch with 1/`parts` of the memory. Raises if such sketches cannot be added up."""
    part = sketch._resized(max(sketch.memory // parts, 1))
    part._require_addable()
    part._earlier_memory = sketch._earlier_memory // parts
    return part


def apply_erasures(sketch: Sketch, batch: Batch) -> None:
    """Apply forgets and time deletions to the shards that have had events."""
    rows_by_shard = split_by_shard(batch.hashes(sketch.seed), sketch.shards)
    kept = [rows for index, rows in rows_by_shard.items() if index in sketch._shards]
    if kept:
        rows_in_order = np.sort(np.concatenate(kept))
        sketch._apply(batch[rows_in_order])


def ring_sum(template: SketchT, parts: Sequence[SketchT]) -> SketchT:
    """The union of parts that each took the erasures since its start, with each erasure counted once."""
    if not parts:
        return template._empty()
    whole = union(parts, template.memory)
    for index, shard in whole._shards.items():
        tallies = [part._shards[index].tally for part in parts if index in part._shards]
        shard.tally = Tally(
            insertions=shard.tally.insertions,
            forgets=max(counted.forgets for counted in tallies),
            contractions=max(counted.contractions for counted in tallies),
            deletions=max(counted.deletions for counted in tallies),
        )
    return whole


# Decay. A halving counts as an event at its time, so a sketch knows which ones it has had.


def require_halving(sketch: Sketch) -> None:
    """Refuse a sketch that cannot be halved."""
    sketch._check_contraction(_HALF)


def halve_through(sketch: Sketch, time: int, span: int) -> None:
    """Halve all counts once for each multiple of `span` since a shard's last event, up to and with `time`."""
    for index, part in sketch._split().items():
        shard = part._shards[index]
        due = 0 if shard.last_time == NO_TIME else time // span - shard.last_time // span
        if due > 0:
            for _ in range(min(due, _MOST_HALVINGS)):
                part.contract_all(_HALF)
            # The halvings that were left out count all the same.
            shard.bulk_changes += max(due - _MOST_HALVINGS, 0)
            sketch._memo = None
        shard.last_time = max(shard.last_time, time // span * span)
