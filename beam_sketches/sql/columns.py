"""The SQL functions for all the exact sketches of a vector at once. The other rows are left to `rows`.

Each function takes the column of its first argument, and the other arguments, which all rows share.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from beam_sketches.ingest.items import item_column, read_items
from beam_sketches.model import arrays
from beam_sketches.model.quantities import parse_memory, whole_number
from beam_sketches.model.runs import bounds_of, owners_of, rows_of, run_bounds, sums_of
from beam_sketches.results.exact_figures import ESTIMATE_FIELDS, estimates_of
from beam_sketches.results.questions import DEFAULT_TOP
from beam_sketches.sketches.many import answers, sets
from beam_sketches.sketches.many.adding import DealtEvents, from_events
from beam_sketches.sketches.many.column import ExactColumn
from beam_sketches.sketches.many.encoding import encode
from beam_sketches.sketches.many.unions import unions
from beam_sketches.sketches.union import HELD_BYTES
from beam_sketches.sql import rows

#: The unions of lists that have about so many bytes are worked out together.
_BYTES_AT_ONCE = 4 << 20


class Done(NamedTuple):
    """The results of the rows at some places."""

    places: np.ndarray
    results: pa.Array


def exact_in(sketches: pa.Array) -> tuple[np.ndarray, ExactColumn] | None:
    """The places of the exact sketches in a column that has no nulls, and those sketches."""
    if not arrays.is_binary(sketches):
        return None
    places, columns = sets.opened(sets.side_by_side([sketches])).exact
    return (places, columns[0]) if columns else None


def _lists_in(column: pa.Array) -> tuple[pa.Array, np.ndarray] | None:
    """The elements of some lists without their nulls, and the bounds of each list's."""
    if not (pa.types.is_list(column.type) or pa.types.is_large_list(column.type)):
        return None
    elements = column.flatten()
    bounds = bounds_of(arrays.numbers_of(column.value_lengths()))
    return elements.drop_null(), bounds_of(sums_of(~arrays.nulls_of(elements), bounds))


def sketch(lists: pa.Array, family: pa.Scalar, memory: pa.Scalar, seed: pa.Scalar) -> Done | None:
    """New sketches of the lists that are short and not empty."""
    templates = sets.templates_of([rows.new_sketch(family, memory, seed)])
    found = _lists_in(lists)
    if not templates or not found:
        return None
    items, bounds = found
    sizes = np.diff(bounds)
    is_short = (sizes > 0) & (sizes <= templates[0].surely_fits)
    if not is_short.any():
        return None
    rejects: arrays.Rejects = {}
    short_items = item_column([items.filter(pa.array(np.repeat(is_short, sizes)))], None, rejects)
    events = read_items(short_items, rejects)
    if rejects:
        return None
    dealt = DealtEvents(events, owners_of(bounds_of(sizes[is_short])), int(is_short.sum()))
    return Done(np.flatnonzero(is_short), encode(from_events(templates[0], dealt)))


def union(lists: pa.Array, memory: pa.Scalar) -> Done | None:
    """The unions of lists of sketches, but for empty lists, and those too large to add at once."""
    found = _lists_in(lists)
    if not found or not arrays.is_binary(found[0]):
        return None
    parts, bounds = found
    size = None if memory.as_py() is None else parse_memory(memory.as_py())
    _, part_bounds = arrays.bytes_of(parts.cast(pa.large_binary()))
    byte_bounds = part_bounds[bounds]
    list_bytes = np.diff(byte_bounds)
    places = np.flatnonzero((np.diff(bounds) > 0) & (list_bytes <= HELD_BYTES))
    if not len(places):
        return None
    stored = []
    for chosen in np.split(places, run_bounds(byte_bounds[places] // _BYTES_AT_ONCE)[1:-1]):
        chosen_parts = sets.side_by_side([parts.take(rows_of(bounds, chosen))])
        added = unions(chosen_parts, bounds_of(np.diff(bounds)[chosen]), size)
        stored.append(sets.stored_again(added).flatten())
    return Done(places, pa.concat_arrays(stored))


def summing(question: str) -> Callable[..., Done | None]:
    """The function for a question that a `Summary` answers with one number."""

    def ask(sketches: pa.Array, *arguments: pa.Scalar) -> Done | None:
        exact = exact_in(sketches)
        if not exact or exact[1].template.keeps_text:
            return None
        places, column = exact
        values = [argument.as_py() for argument in arguments]
        getattr(column.template.empty, question)(*values)  # which refuses what the objects would
        numbers = getattr(answers.Sums(column), question)(*map(float, values))
        estimates = estimates_of(answers.as_arrow(numbers))
        return Done(places, pa.StructArray.from_arrays(estimates, list(ESTIMATE_FIELDS)))

    return ask


def top(sketches: pa.Array, *arguments: pa.Scalar) -> Done | None:
    """The top items of sketches that keep text."""
    exact = exact_in(sketches)
    if not exact or not exact[1].template.keeps_text or len(arguments) > 1:
        return None
    places, column = exact
    k = whole_number(arguments[0].as_py(), "k") if arguments else DEFAULT_TOP
    ranked = answers.top(column, k)
    items, counts = ranked.flatten().flatten()
    entries = pa.StructArray.from_arrays(
        [items.cast(pa.string()), *estimates_of(counts)], ["item", *ESTIMATE_FIELDS]
    )
    return Done(places, pa.ListArray.from_arrays(ranked.offsets.cast(pa.int32()), entries))
