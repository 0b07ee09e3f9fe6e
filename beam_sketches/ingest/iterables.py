"""Whatever users pass to `update`, cut into batches."""

import os
from collections.abc import Hashable, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import lru_cache
from itertools import chain, islice
from typing import Any, cast

import numpy as np
import pyarrow as pa

from beam_sketches.ingest.objects import AnyTable, Ingested, ObjectReader
from beam_sketches.model.batch import NO_EVENTS, SLICE, Batch, constant
from beam_sketches.model.errors import InputError
from beam_sketches.model.operations import Op

#: The methods that make a lazy frame, or a source of tables, give its rows.
_METHODS_THAT_GIVE_ROWS = (
    "collect",
    "compute",
    "to_batches",
    "iter_batches",
    "to_arrow_table",
    "fetch_arrow_table",
)
#: NumPy's letters for arrays of integers, unsigned integers, floats and datetimes, which Arrow takes whole.
_NUMERIC_KINDS = "iufM"
#: Its letters for bytes, text, text of any length and Python's objects.
_OTHER_ITEM_KINDS = "SUTO"
_READER = ObjectReader()


class BadEventError(TypeError, ValueError):
    """`update` was given something that is no event. Programs catch that as either of the two."""


def is_many(thing: object) -> bool:
    """Whether one object holds many events: a batch, a table or a frame."""
    return _holds_many(cast(Hashable, type(thing)))


@lru_cache(maxsize=256)
def _holds_many(python_type: type) -> bool:
    if hasattr(python_type, "columns") and _is_pandas(python_type):
        return True
    return python_type in (Batch, np.ndarray) or hasattr(python_type, "__arrow_c_stream__")


def _is_pandas(python_type: type) -> bool:
    """Whether the class is one of pandas', or derives from one. This does not import pandas."""
    return any(base.__module__.partition(".")[0] == "pandas" for base in python_type.__mro__)


def is_frame(thing: object) -> bool:
    """Whether this is a `pandas.DataFrame`."""
    return hasattr(type(thing), "columns") and _is_pandas(type(thing))


def rows_of(table: Any, first: int, most: int) -> Any:
    """A slice of a batch, a table or a frame."""
    rows = table.iloc if is_frame(table) else table
    return rows[first : first + most]


def at_event(error: Exception, position: int) -> Exception:
    """The error again, naming the event's place (from 1) in the input."""
    error_type = BadEventError if type(error) in (TypeError, ValueError) else type(error)
    return error_type(f"event {position}: {error}")


def batches(events: object) -> Iterator[Batch]:
    """Slices of the input in order. The first bad event is raised, with its position."""
    done = 0
    for batch, rejects in _slices(events):
        if rejects:
            row = min(rejects)
            raise at_event(rejects[row], done + row + 1)
        done += len(batch)
        if len(batch):
            yield batch


def _slices(events: Any) -> Iterator[Ingested]:
    """Any input that `update` takes, read in slices of at most `SLICE` events."""
    if isinstance(events, Batch):
        for first in range(0, len(events), SLICE):
            yield events[first : first + SLICE], {}
    elif isinstance(events, pa.Table | pa.RecordBatch) or is_frame(events):
        # An empty table is read too, so that its columns are checked.
        for first in range(0, max(len(events), 1), SLICE):
            yield _read_table(rows_of(events, first, SLICE))
    elif isinstance(events, pa.Array | pa.ChunkedArray):
        yield from _slices(pa.Table.from_arrays([events], ["item"]))
    elif isinstance(events, np.ndarray):
        yield from _numpy_slices(events)
    elif hasattr(type(events), "to_arrow"):
        yield from _slices(events.to_arrow())
    elif hasattr(type(events), "__arrow_c_stream__") and not _is_pandas(type(events)):
        yield from _arrow_stream_slices(events)
    else:
        yield from _python_slices(events)


def _python_slices(events: object) -> Iterator[Ingested]:
    """As `_slices`, for one item or event, or an iterable of objects."""
    if remedy := _remedy(events):
        raise TypeError(f"a {type(events).__name__} holds no events yet; {remedy}")
    if isinstance(events, Mapping | bytearray | memoryview):
        raise TypeError(
            f"a {type(events).__name__} is not a stream of events; "
            "pass a list of rows, of items, or of events such as insert(item, count)"
        )
    if isinstance(events, str | bytes) or not isinstance(events, Iterable):
        yield _READER.objects([events])
    elif isinstance(events, list | tuple):
        for first in range(0, len(events), SLICE):
            yield from _object_slices(events[first : first + SLICE])
    else:
        stream = iter(events)
        for element in stream:
            # Tables go one at a time, so that a long stream of them is never held whole.
            more = 0 if is_many(element) else SLICE - 1
            yield from _object_slices([element, *islice(stream, more)])


def _read_table(table: AnyTable) -> Ingested:
    try:
        return _READER.table(table)
    except InputError as error:
        raise BadEventError(str(error)) from None


def _remedy(source: object) -> str | None:
    """What to do about a path, a lazy frame or the like, which only stands for events. Else None."""
    python_type = type(source)
    if python_type in (list, tuple):
        return None
    if isinstance(source, os.PathLike):
        return "pass bs.read(path)"
    if python_type.__name__ == "PCollection":
        return "apply one of beam_sketches.transforms to it"
    if python_type.__module__.startswith("pyspark"):
        return "pass its .toArrow()"
    if isinstance(source, Iterable) and not hasattr(python_type, "columns"):
        return None
    methods = [method for method in _METHODS_THAT_GIVE_ROWS if hasattr(python_type, method)]
    return f"pass its .{methods[0]}()" if methods else None


def _arrow_stream_slices(source: object) -> Iterator[Ingested]:
    """As `_slices`, through Arrow's stream interface, one record batch at a time."""
    try:
        reader = pa.RecordBatchReader.from_stream(source)
    except pa.ArrowInvalid:  # a stream of one column has no schema
        yield from _slices(pa.chunked_array(source))
        return
    # An empty table goes first, so that the columns are checked even if there are no rows.
    for table in chain([reader.schema.empty_table()], reader):
        yield from _slices(table)


def _object_slices(objects: Sequence[object]) -> Iterator[Ingested]:
    """As `_slices`, for at most `SLICE` objects, any of which may be a table of many events."""
    batch, rejects = _READER.objects(objects)
    # A table is refused as an object, so only the refused rows need a look.
    table_rows = [row for row in sorted(rejects) if is_many(objects[row])]
    if not table_rows:
        yield batch, rejects
        return
    begin = 0
    for row in table_rows:
        yield _READER.objects(objects[begin:row])
        yield from _slices(objects[row])
        begin = row + 1
    yield _READER.objects(objects[begin:])


def _numpy_slices(array: np.ndarray) -> Iterator[Ingested]:
    """As `_slices`, for a NumPy array of items."""
    holds_items = array.dtype.kind in _NUMERIC_KINDS + _OTHER_ITEM_KINDS
    if array.ndim != 1 or (len(array) and not holds_items):
        raise TypeError(
            f"an array of items has one dimension and holds text, bytes or integers, "
            f"not {array.dtype} of shape {array.shape}"
        )
    for first in range(0, len(array), SLICE):
        items = array[first : first + SLICE]
        if array.dtype.kind in _NUMERIC_KINDS and array.dtype.isnative:
            yield from _slices(pa.array(items))
        else:
            yield _READER.objects(items.tolist())


def erasures_of(items: object) -> Batch:
    """A forget of each item of whatever `batches` takes."""
    batch = Batch.concat(list(batches(items)) or [NO_EVENTS])
    if batch.op.max(initial=Op.INSERT) > Op.FORGET:
        raise ValueError("erase takes items or forgets; give any other operation to update")
    return replace(batch, op=constant(len(batch), Op.FORGET, np.uint8), value=constant(len(batch), 0))
