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

#: The method that makes a lazy frame, or a source of tables, give its rows.
_REMEDIES = ("collect", "compute", "to_batches", "iter_batches", "to_arrow_table", "fetch_arrow_table")
_READER = ObjectReader()


class BadEventError(TypeError, ValueError):
    """`update` was given something that is no event. Programs catch that as either of the two."""


def is_many(thing: object) -> bool:
    """Whether one object holds many events: a batch, a table or a frame."""
    return _holds_many(cast(Hashable, type(thing)))


@lru_cache(maxsize=256)
def _holds_many(kind: type) -> bool:
    frame = hasattr(kind, "columns") and _is_pandas(kind)
    return frame or kind in (Batch, np.ndarray) or hasattr(kind, "__arrow_c_stream__")


def _is_pandas(kind: type) -> bool:
    return any(base.__module__.partition(".")[0] == "pandas" for base in kind.__mro__)


def is_frame(thing: object) -> bool:
    """Whether this is a `pandas.DataFrame`."""
    return hasattr(type(thing), "columns") and _is_pandas(type(thing))


def rows_of(table: Any, first: int, most: int) -> Any:
    """A slice of a batch, a table or a frame."""
    return (table.iloc if is_frame(table) else table)[first : first + most]


def at_event(error: Exception, position: int) -> Exception:
    """The error again, naming the event's place (from 1) in the input."""
    return (BadEventError if type(error) in (TypeError, ValueError) else type(error))(
        f"event {position}: {error}"
    )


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
    if isinstance(events, Batch):
        yield from ((events[at : at + SLICE], {}) for at in range(0, len(events), SLICE))
    elif isinstance(events, pa.Table | pa.RecordBatch) or is_frame(events):
        yield from (_table(rows_of(events, at, SLICE)) for at in range(0, max(len(events), 1), SLICE))
    elif isinstance(events, pa.Array | pa.ChunkedArray):
        yield from _slices(pa.Table.from_arrays([events], ["item"]))
    elif isinstance(events, np.ndarray):
        yield from _array_slices(events)
    elif hasattr(type(events), "to_arrow"):
        yield from _slices(events.to_arrow())
    elif hasattr(type(events), "__arrow_c_stream__") and not _is_pandas(type(events)):
        yield from _stream_slices(events)
    elif remedy := _remedy(events):
        raise TypeError(f"a {type(events).__name__} holds no events yet; {remedy}")
    elif isinstance(events, Mapping | bytearray | memoryview):
        raise TypeError(
            f"a {type(events).__name__} is not a stream of events; "
            "pass a list of rows, of items, or of events such as insert(item, count)"
        )
    elif isinstance(events, str | bytes) or not isinstance(events, Iterable):
        yield _READER.objects([events])
    elif isinstance(events, list | tuple):
        for at in range(0, len(events), SLICE):
            yield from _object_slices(events[at : at + SLICE])
    else:
        stream = iter(events)
        for first in stream:
            # Tables go one at a time, so that a long stream of them is never held whole.
            yield from _object_slices([first, *islice(stream, 0 if is_many(first) else SLICE - 1)])


def _table(table: AnyTable) -> Ingested:
    try:
        return _READER.table(table)
    except InputError as error:
        raise BadEventError(str(error)) from None


def _remedy(source: object) -> str | None:
    """What to do about a thing that only stands for events."""
    kind = type(source)
    if kind in (list, tuple):
        return None
    if isinstance(source, os.PathLike):
        return "pass bs.read(path)"
    if kind.__name__ == "PCollection":
        return "apply one of beam_sketches.transforms to it"
    if kind.__module__.startswith("pyspark"):
        return "pass its .toArrow()"
    if isinstance(source, Iterable) and not hasattr(kind, "columns"):
        return None
    return next((f"pass its .{method}()" for method in _REMEDIES if hasattr(kind, method)), None)


def _stream_slices(source: object) -> Iterator[Ingested]:
    """Arrow's stream interface, a batch at a time. A stream of one column has no schema."""
    try:
        reader = pa.RecordBatchReader.from_stream(source)
    except pa.ArrowInvalid:
        yield from _slices(pa.chunked_array(source))
        return
    for table in chain([reader.schema.empty_table()], reader):
        yield from _slices(table)


def _object_slices(objects: Sequence[object]) -> Iterator[Ingested]:
    """Objects among which any may be a table of many events."""
    batch, rejects = _READER.objects(objects)
    tables, begin = [row for row in sorted(rejects) if is_many(objects[row])], 0
    for row in tables:
        yield _READER.objects(objects[begin:row])
        yield from _slices(objects[row])
        begin = row + 1
    yield _READER.objects(objects[begin:]) if tables else (batch, rejects)


def _array_slices(array: np.ndarray) -> Iterator[Ingested]:
    if array.ndim != 1 or (array.dtype.kind not in "iufSUTOM" and len(array)):
        raise TypeError(
            f"an array of items has one dimension and holds text, bytes or integers, "
            f"not {array.dtype} of shape {array.shape}"
        )
    if array.dtype.kind in "iufM" and array.dtype.isnative:
        return (
            one for at in range(0, len(array), SLICE) for one in _slices(pa.array(array[at : at + SLICE]))
        )
    return (_READER.objects(array[at : at + SLICE].tolist()) for at in range(0, len(array), SLICE))


def erasures_of(items: Any) -> Batch:
    """A forget of each item of whatever `batches` takes."""
    batch = Batch.concat([*batches(items)] or [NO_EVENTS])
    if batch.op.max(initial=Op.INSERT) > Op.FORGET:
        raise ValueError("erase takes items or forgets; give any other operation to update")
    return replace(batch, op=constant(len(batch), Op.FORGET, np.uint8), value=constant(len(batch), 0))
