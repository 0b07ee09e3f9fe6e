"""`UnionSketches`: sketches added up, as `bs.union` does."""

from collections.abc import Iterable
from typing import Any, ClassVar

import apache_beam as beam
from apache_beam.pvalue import PCollection

from beam_sketches.model.quantities import format_memory, parse_memory
from beam_sketches.sketches.base import from_bytes
from beam_sketches.sketches.union import HELD_BYTES, union_each
from beam_sketches.transforms.base import TwoForms
from beam_sketches.transforms.common.surroundings import description_of_sketches
from beam_sketches.transforms.stored.saving import sketches_in

#: Whether the elements are lists, and the bytes of each one's sketches.
_Parts = list[tuple[bool, list[bytes]]]


class _Add(beam.CombineFn):
    def __init__(self, memory: int | None) -> None:
        self._memory = memory

    def create_accumulator(self) -> _Parts:
        return []

    def add_input(self, parts: _Parts, element: Any) -> _Parts:
        stored = [sketch.to_bytes() for sketch in sketches_in(element, "UnionSketches")]
        return self.merge_accumulators([parts, [(isinstance(element, list | tuple), stored)]])

    def merge_accumulators(self, accumulators: Iterable[_Parts]) -> _Parts:
        merged: _Parts = []
        for parts in accumulators:
            merged += parts
            # Not before the parts outweigh the first, which may be their sum so far.
            sizes = [sum(map(len, stored)) for _, stored in merged]
            if sum(sizes[1:]) > max([HELD_BYTES, *sizes[:1]]):
                merged = [(merged[0][0], [sketch.to_bytes() for sketch in self._added(merged)])]
        return merged

    def extract_output(self, parts: _Parts) -> Any:
        if not parts:
            return None
        sketches = self._added(parts)
        return sketches if any(several for several, _ in parts) else sketches[0]

    def get_accumulator_coder(self) -> beam.coders.Coder:
        coders = beam.coders
        return coders.ListCoder(
            coders.TupleCoder([coders.BooleanCoder(), coders.ListCoder(coders.BytesCoder())])
        )

    def _added(self, parts: _Parts) -> list[Any]:
        return union_each([[*map(from_bytes, stored)] for _, stored in parts], self._memory)


class _Union(beam.PTransform):
    _keyed: ClassVar[bool] = False

    def __init__(self, memory: int | str | None = None) -> None:
        super().__init__()
        self._memory = None if memory is None else parse_memory(memory)

    def default_label(self) -> str:
        return type(self).__qualname__

    def display_data(self) -> dict[str, object]:
        return {} if self._memory is None else {"memory": format_memory(self._memory)}

    def expand(self, sketches: PCollection) -> PCollection:
        description_of_sketches(self.label, sketches)
        add = _Add(self._memory)
        return sketches | "Add" >> (
            beam.CombinePerKey(add) if self._keyed else beam.CombineGlobally(add).without_defaults()
        )


class UnionSketches(TwoForms):
    """Adds up the sketches of each window, so that each item's count is the sum of its counts in them.

    Elements are sketches, or lists of them that add place by place. This is a combiner: it follows the
    input's windows and triggers, and a window with no sketches has no result.

    Args:
        memory: The size to thin each union to. By default it keeps all that the parts hold.

    >>> with beam.Pipeline("FnApiRunner", argv=[]) as pipeline:
    ...     days = pipeline | beam.Create([bs.Summary().update(["ann"]), bs.Summary().update(["bob"])])
    ...     _ = days | transforms.UnionSketches.Globally() | beam.Map(lambda both: print(both.distinct()))
    2 (exact)
    """

    class Globally(_Union):
        """Sketches in, their union out."""

    class PerKey(_Union):
        """(key, sketch) pairs in, (key, union) pairs out."""

        _keyed = True
