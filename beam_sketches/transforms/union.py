"""`UnionSketches`: sketches added up, as `bs.union` does."""

from collections.abc import Iterable
from typing import Any, ClassVar

import apache_beam as beam
import numpy as np
from apache_beam.pvalue import PCollection
from apache_beam.transforms.window import FixedWindows, SlidingWindows, WindowFn

from beam_sketches.model.notices import warn
from beam_sketches.model.quantities import format_memory, parse_memory
from beam_sketches.sketches.base import Sketch
from beam_sketches.sketches.many import sets
from beam_sketches.sketches.many.unions import unions
from beam_sketches.sketches.union import HELD_BYTES
from beam_sketches.transforms.base import TwoForms
from beam_sketches.transforms.calendar_windows import CalendarWindows
from beam_sketches.transforms.common.beam_internals import steps_before
from beam_sketches.transforms.common.surroundings import description_of_sketches
from beam_sketches.transforms.common.windows import just_before
from beam_sketches.transforms.stored.elements import sketches_in
from beam_sketches.transforms.stored.loading import ReadSketchFile

#: For each element, whether it is a list, and the bytes of its sketches. These must stay plain tuples.
_Parts = list[tuple[bool, list[bytes]]]
_PARTS_BETWEEN_MEASURES = 1024


class _Add(beam.CombineFn):
    """Collects the elements' bytes, and adds them up at the end, or sooner if they grow large.

    `RunningUnion` does the like for open sketches. An accumulator is stored, and so holds bytes.
    """

    def __init__(self, memory: int | None) -> None:
        self._memory = memory

    def create_accumulator(self) -> _Parts:
        return []

    def add_input(self, parts: _Parts, element: Any) -> _Parts:
        is_list = isinstance(element, list | tuple)
        stored = [sketch.to_bytes() for sketch in sketches_in(element, "UnionSketches")]
        parts.append((is_list, stored))
        # Measuring all the parts takes long, so among small ones it is done only now and then.
        is_large = sum(map(len, stored)) * _PARTS_BETWEEN_MEASURES > HELD_BYTES
        if is_large or len(parts) % _PARTS_BETWEEN_MEASURES == 0:
            return self.merge_accumulators([parts])
        return parts

    def merge_accumulators(self, accumulators: Iterable[_Parts]) -> _Parts:
        merged: _Parts = []
        for parts in accumulators:
            merged += parts
            if _is_time_to_add(merged):
                is_list, _ = merged[0]
                stored = [sketch.to_bytes() for sketch in self._union_of(merged)]
                merged = [(is_list, stored)]
        return merged

    def extract_output(self, parts: _Parts) -> Any:
        if not parts:
            return None
        sketches = self._union_of(parts)
        return sketches if any(is_list for is_list, _ in parts) else sketches[0]

    def get_accumulator_coder(self) -> beam.coders.Coder:
        coders = beam.coders
        part_coder = coders.TupleCoder([coders.BooleanCoder(), coders.ListCoder(coders.BytesCoder())])
        return coders.ListCoder(part_coder)

    def _union_of(self, parts: _Parts) -> list[Sketch]:
        all_stored = sets.stored_bytes(stored for _, stored in parts)
        exact, others = unions(all_stored, np.array([0, len(parts)]), self._memory)
        if others:
            return others[0]()
        return next(sets.unopened(exact.columns, sets.stored_columns(exact.columns)))


def _is_time_to_add(parts: _Parts) -> bool:
    """Whether the parts after the first are large, and outweigh the first, which may be the sum so far."""
    if not parts:
        return False
    first_size, *other_sizes = [sum(map(len, stored)) for _, stored in parts]
    return sum(other_sizes) > max(HELD_BYTES, first_size)


def _warn_of_cut_windows(label: str, sketches: PCollection) -> None:
    """A saved sketch goes whole to the windows of its last moment, though its events may begin before."""
    windows = sketches.windowing.windowfn
    steps = steps_before(sketches)
    is_windowed_anew = any(isinstance(step, beam.WindowInto.WindowIntoFn) for step in steps)
    if not is_windowed_anew or not isinstance(windows, FixedWindows | SlidingWindows | CalendarWindows):
        return
    for read in (step for step in steps if isinstance(step, ReadSketchFile)):
        for stored in read.windows():
            assigned = windows.assign(WindowFn.AssignContext(just_before(stored.end)))
            if any(window.start.micros > stored.start for window in assigned):
                warn(
                    f"{label}: the saved window from {stored.text(read.description.counting.time_zone)} lies "
                    "in more than one of these windows, and is counted whole in the last"
                )
                return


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
        description_of_sketches(self.label, sketches)  # This raises if the sketches were not counted alike.
        _warn_of_cut_windows(self.label, sketches)
        add = _Add(self._memory)
        combine = beam.CombinePerKey(add) if self._keyed else beam.CombineGlobally(add).without_defaults()
        return sketches | "Add" >> combine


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
