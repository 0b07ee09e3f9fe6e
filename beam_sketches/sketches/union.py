"""Adding sketches up: each item's count in the union is the sum of its counts in the parts."""

from collections.abc import Iterable, Sequence
from copy import deepcopy
from operator import attrgetter
from typing import Any

from beam_sketches.model.quantities import MAX_COUNT, MOST_MEMORY, CountOverflowError, parse_memory
from beam_sketches.sketches.base import Sketch, SketchT
from beam_sketches.sketches.shard import Shard

#: Parts of about so many stored bytes are added at once.
HELD_BYTES = 32 << 20
#: About what an event adds to the stored form of a sketch that is not full.
_BYTES_PER_EVENT = 8


def require_addable(parts: Sequence[Any], caller: str) -> None:
    """Refuse all but sketches that differ in nothing but their memory. The message names `caller`."""
    for number, part in enumerate(parts, 1):
        if not isinstance(part, Sketch):
            raise TypeError(
                f"{caller} takes sketches, but part {number} is {type(part).__name__}: {part!r:.80}"
            )
        if not _alike_but_for_memory(part, parts[0]):
            raise ValueError(
                f"{caller} needs sketches that differ in nothing but memory, but part 1 is "
                f"{parts[0]._description} and part {number} is {part._description}"
            )


def _alike_but_for_memory(sketch: Sketch, other: Sketch) -> bool:
    if sketch._family != other._family:
        return False
    no_memory = {"memory": None}
    return sketch._parameters() | no_memory == other._parameters() | no_memory


def union_each(lists: Sequence[Sequence[Sketch]], memory: int | list[int] | None = None) -> list[Sketch]:
    """The union of the lists' first sketches, of their second ones, and so on. Each may have its `memory`."""
    first = lists[0]
    for other in lists:
        if len(other) != len(first):
            raise ValueError(f"cannot add {list(first)} and {list(other)}: they are not as many")
    memories = memory if isinstance(memory, list) else [memory] * len(first)
    groups = zip(*lists, strict=True)
    return [union(parts, size) for parts, size in zip(groups, memories, strict=True)]


def union(sketches: Iterable[SketchT], memory: int | str | None = None) -> SketchT:
    """A new sketch, in which each item's count is the sum of its counts in these, in any order.

    A forget inside a part acted on that part alone. The union keeps all that the parts hold, in a multiple
    of the largest one's memory; with `memory`, it is thinned to that size.

    Args:
        sketches: Sketches of different events, which differ in nothing but their memory.
        memory: The size to thin the union to.

    >>> print(bs.union([bs.Summary().update(["ann", "bob"]), bs.Summary().update(["bob"])]).distinct())
    2 (exact)
    """
    if isinstance(sketches, Sketch) or isinstance(memory, Sketch):
        raise TypeError("union takes a list of sketches, as in union([monday, tuesday])")
    parts = list(sketches)
    if not parts:
        raise ValueError("union needs at least one sketch")
    require_addable(parts, "union")
    size = None if memory is None else parse_memory(memory)
    used_parts = [part for part in parts if part._shards]
    # A part that has had no events sets the memory only if all are like that.
    largest = max(used_parts if used_parts else parts, key=attrgetter("memory"))
    if len(used_parts) <= 1 and size in (None, largest.memory):
        return deepcopy(largest)
    return _add_up(used_parts, largest, size)


def _add_up(parts: list[SketchT], largest: SketchT, memory: int | None) -> SketchT:
    """The union, shard by shard. Without `memory`, it gets the least multiple of `largest`'s that fits."""
    groups = _shards_by_index(parts)
    _require_no_overflow(groups.values())
    sums = {index: largest._sum([shard.state for shard in group]) for index, group in groups.items()}
    if memory is None:
        budget = max(added.needs for added in sums.values())
        needed = largest._memory_for(budget, largest.shards)
        multiple = (needed + largest.memory - 1) // largest.memory
        memory = min(multiple * largest.memory, MOST_MEMORY)
    whole = largest._resized(memory)
    for index, group in groups.items():
        # Popping frees each sum as soon as it has become a state.
        total = Shard(sums.pop(index).state(whole._budget))
        for shard in group:
            total.count_all_of(shard)
        whole._shards[index] = total
    return whole


def _shards_by_index(parts: Sequence[Sketch]) -> dict[int, list[Shard]]:
    groups: dict[int, list[Shard]] = {}
    for part in parts:
        for index, shard in part._shards.items():
            groups.setdefault(index, []).append(shard)
    return groups


def _require_no_overflow(groups: Iterable[list[Shard]]) -> None:
    """Refuse if the counts that were inserted into any group of shards add up to more than one can hold."""
    weights = [sum(shard.weight for shard in group) for group in groups]
    weight = max(weights, default=0)
    if weight > MAX_COUNT:
        raise CountOverflowError(f"counts would overflow: a shard takes a sum of {MAX_COUNT}, not {weight}")


class RunningUnion:
    """`union_each` of lists that come one at a time. It adds early once they are many, to bound memory."""

    _MOST_LISTS = 1024

    def __init__(self, memory: int | str | None = None) -> None:
        self._memory = None if memory is None else parse_memory(memory)
        self._lists: list[Sequence[Sketch]] = []
        #: About the stored size of the lists that came since the last addition.
        self._held_bytes = 0

    def add(self, sketches: Sequence[Sketch]) -> None:
        """Take the next list."""
        self._lists.append(sketches)
        self._held_bytes += sum(min(sketch.memory, _BYTES_PER_EVENT * sketch.events) for sketch in sketches)
        if len(self._lists) > self._MOST_LISTS or self._held_bytes > HELD_BYTES:
            self._lists = [self.result()]
            self._held_bytes = 0

    def result(self) -> list[Sketch]:
        """The unions so far; none if nothing was added."""
        if not self._lists:
            return []
        if len(self._lists) == 1 and self._memory is None:
            return list(self._lists[0])
        return union_each(self._lists, self._memory)
