"""Adding sketches up: each item's count in the union is the sum of its counts in the parts."""

from collections.abc import Iterable, Sequence
from copy import deepcopy
from typing import Any

from beam_sketches.model.quantities import MAX_COUNT, MOST_MEMORY, CountOverflowError, parse_memory
from beam_sketches.sketches.base import Sketch, SketchT
from beam_sketches.sketches.shard import Shard

#: Parts of about so many stored bytes are added at once.
HELD_BYTES = 32 << 20


def require_addable(parts: Sequence[Any], caller: str) -> None:
    """Refuse all but sketches that differ in nothing but their memory."""

    def kind(sketch: Sketch) -> tuple[str, dict[str, Any]]:
        return sketch._family, sketch._parameters() | {"memory": None}

    for place, part in enumerate(parts, 1):
        if not isinstance(part, Sketch):
            raise TypeError(
                f"{caller} takes sketches, but part {place} is {type(part).__name__}: {part!r:.80}"
            )
        if kind(part) != kind(parts[0]):
            raise ValueError(
                f"{caller} needs sketches that differ in nothing but memory, but part 1 is "
                f"{parts[0]._description} and part {place} is {part._description}"
            )


def union_each(lists: Sequence[Sequence[Sketch]], memory: int | list[int] | None = None) -> list[Sketch]:
    """The union of the lists' first sketches, of their second ones, and so on. Each may have its `memory`."""
    for other in lists:
        if len(other) != len(lists[0]):
            raise ValueError(f"cannot add {list(lists[0])} and {list(other)}: they are not as many")
    sizes = memory if isinstance(memory, list) else [memory] * len(lists[0])
    return [union(parts, size) for size, *parts in zip(sizes, *lists, strict=True)]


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
    parts = [part for part in parts if part._shards] or [max(parts, key=lambda part: part.memory)]
    largest = max(parts, key=lambda part: part.memory)
    if len(parts) == 1 and size in (None, largest.memory):
        return deepcopy(largest)

    shards: dict[int, list[Shard]] = {}
    for part in parts:
        for index, shard in part._shards.items():
            shards.setdefault(index, []).append(shard)
    if (weight := max((sum(s.weight for s in some) for some in shards.values()), default=0)) > MAX_COUNT:
        raise CountOverflowError(f"counts would overflow: a shard takes a sum of {MAX_COUNT}, not {weight}")
    sums = {index: largest._sum([shard.state for shard in some]) for index, some in shards.items()}
    if size is None:
        needed = largest._memory_for(max(added.needs for added in sums.values()), largest.shards)
        size = min(-(-needed // largest.memory) * largest.memory, MOST_MEMORY)
    whole = largest._resized(size)
    for index, some in shards.items():
        shard = whole._shards[index] = Shard(sums.pop(index).state(whole._budget))
        for one in some:
            shard.count_all_of(one)
    return whole


class RunningUnion:
    """`union_each` of lists that come one at a time. It adds early once they are many, to bound memory."""

    _MOST_LISTS = 1024

    def __init__(self, memory: int | str | None = None) -> None:
        self._memory = None if memory is None else parse_memory(memory)
        self._lists: list[Sequence[Sketch]] = []
        self._size = 0

    def add(self, sketches: Sequence[Sketch]) -> None:
        """Take the next list."""
        self._lists.append(sketches)
        self._size += sum(min(sketch.memory, 8 * sketch.events) for sketch in sketches)
        if len(self._lists) > self._MOST_LISTS or self._size > HELD_BYTES:
            self._lists, self._size = [self.result()], 0

    def result(self) -> list[Sketch]:
        """The unions so far; none if nothing was added."""
        if len(self._lists) < 2 and self._memory is None:
            return [sketch for sketches in self._lists for sketch in sketches]
        return union_each(self._lists, self._memory) if self._lists else []
