"""Sets of stored sketches, such as the `Summary` and the `HeavyHitters` of each group and window.

Many sets are an Arrow array of the type `STORED`. Opening them gives columns for those whose sketches are all
exact, and leaves the others to be opened as objects, one at a time.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial, reduce
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from beam_sketches.model import arrays
from beam_sketches.model.runs import bounds_of
from beam_sketches.sketches import engine
from beam_sketches.sketches.base import Sketch, from_bytes
from beam_sketches.sketches.erasing import Erasures
from beam_sketches.sketches.many.column import ExactColumn
from beam_sketches.sketches.many.decoding import MOST_TOTAL, decode
from beam_sketches.sketches.many.encoding import encode
from beam_sketches.sketches.many.template import Template, template_of
from beam_sketches.sketches.stored import FormatError

STORED = pa.large_list(pa.large_binary())
#: Fewer sets than this take less time as objects, above all where the loops have yet to be compiled.
FEWEST = 8


class ExactSets(NamedTuple):
    """Sets of exact sketches. The first sketch of each is in the first column, and so on."""

    #: Each set's place among some others, in ascending order.
    places: np.ndarray
    columns: list[ExactColumn]

    def take(self, numbers: np.ndarray) -> "ExactSets":
        """The sets with these numbers, in ascending order."""
        return ExactSets(self.places[numbers], [column.take(numbers) for column in self.columns])


NO_SETS = ExactSets(np.zeros(0, np.int64), [])


class Opened(NamedTuple):
    """All of some sets, each in one of two forms."""

    exact: ExactSets
    #: By its place, a function that gives any other set as new objects, or raises what is wrong with it.
    others: dict[int, Callable[[], list[Sketch]]]


def opened(stored: pa.LargeListArray, however_few: bool = False) -> Opened:
    """The sets, as columns where that can be. Unless it is to be `however_few`, a few are left as objects."""
    exact = exact_among(stored, _templates_in(stored)) if however_few or len(stored) >= FEWEST else NO_SETS
    other_places = np.delete(np.arange(len(stored)), exact.places).tolist()
    return Opened(exact, {place: partial(objects_at, stored, place) for place in other_places})


def objects_at(stored: pa.LargeListArray, place: int) -> list[Sketch]:
    """One set, as objects."""
    return [from_bytes(data) for data in stored[place].as_py()]


def unopened(columns: Sequence[ExactColumn], stored: pa.LargeListArray) -> Iterator[list[Sketch]]:
    """Each set of some columns, from the bytes that it stores, as objects that open those at first need."""
    empties = [column.template.empty for column in columns]
    for sketches in stored.to_pylist():
        yield list(map(engine.unopened, empties, sketches))


def _templates_in(stored: pa.LargeListArray) -> list[Template]:
    """Those of the set with the fewest bytes, which is the likeliest to be exact; or none."""
    shortest = int(stored_sizes(stored).argmin())
    try:
        return templates_of(objects_at(stored, shortest))
    except FormatError:  # it is raised again in its turn, where the set's place is known
        return []


def templates_of(sketches: Sequence[Sketch]) -> list[Template]:
    """A template for each sketch; or none, if columns cannot hold all of them."""
    templates = [template for template in map(template_of, sketches) if template is not None]
    return templates if len(templates) == len(sketches) else []


def exact_among(stored: pa.LargeListArray, templates: Sequence[Template]) -> ExactSets:
    """The sets that have an exact sketch of each of these templates, and nothing else."""
    if not templates:
        return NO_SETS
    set_bounds = arrays.buffer_of(stored, np.int64, extra=1)
    places = np.flatnonzero(np.diff(set_bounds) == len(templates))
    firsts = set_bounds[places]
    decoded = [
        decode(stored.values.take(arrays.as_array(firsts + number)), template)
        for number, template in enumerate(templates)
    ]
    in_all = reduce(partial(np.intersect1d, assume_unique=True), [part.places for part in decoded])
    if not len(in_all):
        return NO_SETS
    return ExactSets(places[in_all], [part.column.take(part.places.searchsorted(in_all)) for part in decoded])


def can_be_added(columns: Sequence[ExactColumn], others: Sequence[ExactColumn]) -> bool:
    """Whether two lists of columns have sketches of the same kinds and keys, whose sums cannot overflow."""
    if len(columns) != len(others):
        return False
    for column, other in zip(columns, others, strict=True):
        if column.template != other.template:
            return False
        if column.totals["weight"].sum(dtype=float) + other.totals["weight"].sum(dtype=float) >= MOST_TOTAL:
            return False
    return True


def erased(columns: Sequence[ExactColumn], erasures: Erasures) -> tuple[list[ExactColumn], np.ndarray]:
    """The columns without the items, and the numbers of the erasures that any sketch had."""
    left = []
    found = np.zeros(0, np.int64)
    for column in columns:
        column_left, found_in_column = column.erased(erasures)
        left.append(column_left)
        found = np.union1d(found, found_in_column)
    return left, found


def side_by_side(columns: Sequence[pa.Array]) -> pa.LargeListArray:
    """Sets as `STORED`, from one or more columns of bytes, which each have a sketch for every set."""
    count = len(columns[0])
    end_to_end = pa.concat_arrays([column.cast(pa.large_binary()) for column in columns])
    set_by_set = np.arange(count * len(columns)).reshape(len(columns), count).T.ravel()
    return arrays.as_lists(end_to_end.take(arrays.as_array(set_by_set)), np.arange(count + 1) * len(columns))


def stored_column(column: ExactColumn) -> pa.LargeBinaryArray:
    """Each sketch's bytes. Only those that are new or have changed are encoded."""
    if column.source is None:
        return encode(column)
    has_changed = arrays.nulls_of(column.source)
    if not has_changed.any():
        return column.source
    return pc.replace_with_mask(column.source, has_changed, encode(column.take(np.flatnonzero(has_changed))))


def stored_columns(columns: Sequence[ExactColumn]) -> pa.LargeListArray:
    """The sets of some columns, as `STORED`."""
    if not columns:
        return stored_bytes([])
    return side_by_side(list(map(stored_column, columns)))


def stored_again(sets: Opened) -> pa.LargeListArray:
    """All the sets in the order of their places, as `STORED`."""
    others = ([sketch.to_bytes() for sketch in open_set()] for open_set in sets.others.values())
    stored = [stored_bytes(others), stored_columns(sets.exact.columns)]
    places = np.concatenate([np.array(list(sets.others), np.int64), sets.exact.places])
    return pa.concat_arrays(stored).take(arrays.as_array(np.argsort(places)))


def stored_sizes(stored: pa.LargeListArray) -> np.ndarray:
    """How many bytes each set has."""
    _, sketch_bounds = arrays.bytes_of(stored.values)
    return np.diff(sketch_bounds[arrays.buffer_of(stored, np.int64, extra=1)])


def stored_bytes(sets: Iterable[Sequence[bytes]]) -> pa.LargeListArray:
    """Lists of the bytes of sketches, as `STORED`."""
    sketches: list[bytes] = []
    sizes = []
    for stored in sets:
        sketches += stored
        sizes.append(len(stored))
    return arrays.as_lists(arrays.binary_of(sketches), bounds_of(np.array(sizes, np.int64)))
