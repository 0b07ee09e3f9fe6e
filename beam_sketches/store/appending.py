"""Appending sketches that were built apart from the store, by adding each to the stored one of its scope."""

from collections.abc import Iterator, Sequence
from itertools import chain

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from beam_sketches.model import arrays
from beam_sketches.model.errors import InputError
from beam_sketches.model.runs import bounds_of, rows_of
from beam_sketches.sketches.many import sets
from beam_sketches.sketches.many.unions import unions
from beam_sketches.store.records import sketches_of, with_sketches
from beam_sketches.store.saved import SavedSketches
from beam_sketches.store.scopes import bounds_of_equal
from beam_sketches.store.sketch_file import SketchFile, batches_in


def added_up(stored: SketchFile, more: SketchFile) -> Iterator[pa.Table]:
    """The records of two files of one name. A group that both have gets their union, in the stored memory."""
    both = SavedSketches(stored.path)
    memories: list[int] = []
    for records in chain(batches_in(stored), batches_in(more)):
        memories = memories or [sketch.memory for sketch in both.opened(sketches_of(records)[0].as_py())]
        both.put_all(records)
    for records in _whole_groups(both):
        try:
            yield _with_pairs_added(records, memories)
        except ValueError as error:
            raise InputError(f"cannot append to {stored.path}: {error}") from error


def _whole_groups(both: SavedSketches) -> Iterator[pa.Table]:
    """Batches that do not end between two records of one group."""
    waiting: list[pa.Table] = []
    for batch in both.batches():
        records = pa.concat_tables([*waiting, batch]).combine_chunks()
        last_start = int(bounds_of_equal(records, ["group"])[-2])
        waiting = [records[last_start:]]
        if last_start:
            yield records[:last_start]
    yield from waiting


def _with_pairs_added(records: pa.Table, memories: Sequence[int]) -> pa.Table:
    """A record that is alone in its group keeps its bytes."""
    bounds = bounds_of_equal(records, ["group"])
    sizes = np.diff(bounds)
    pairs = np.flatnonzero(sizes > 1)
    firsts = records.take(arrays.as_array(bounds[:-1]))
    if not len(pairs):
        return firsts
    parts = sketches_of(records).take(arrays.as_array(rows_of(bounds, pairs)))
    sums = []
    for place, memory in enumerate(memories):
        column = sets.side_by_side([pc.list_element(parts, place)])
        sums.append(sets.stored_again(unions(column, bounds_of(sizes[pairs]), memory)).flatten())
    places = np.arange(len(firsts))
    places[pairs] = len(firsts) + np.arange(len(pairs))
    stored = pa.concat_arrays([sketches_of(firsts), sets.side_by_side(sums)])
    return with_sketches(firsts, stored.take(arrays.as_array(places)))
