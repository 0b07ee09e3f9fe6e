"""Whatever users pass as events, turned into batches."""

import os
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from functools import partial
from itertools import islice
from typing import Any

import numpy as np
import pyarrow as pa

from beam_sketches.model.arrays import Rejects
from beam_sketches.model.batch import SLICE, Batch, constant
from beam_sketches.model.events import Event, insert
from beam_sketches.model.items import Kind, encode_item
from beam_sketches.model.operations import Op
from beam_sketches.model.quantities import NO_TIME
from beam_sketches.model.rows import to_event
from beam_sketches.model.tables import encode_columns, encode_table, standard_columns

TABLES = (pa.Table, pa.RecordBatch)
#: The method that makes a lazy frame, or a source of tables, give its rows.
_REMEDIES = ("collect", "compute", "to_batches", "iter_batches", "to_arrow_table", "fetch_arrow_table")


def is_many(thing: Any) -> bool:
    """Whether one object holds many events: a batch, a table or a frame."""
    kind = type(thing)
    return kind in (Batch, np.ndarray) or hasattr(kind, "__arrow_c_stream__") or _is_frame(thing)


def _is_pandas(thing: Any) -> bool:
    return any(kind.__module__.partition(".")[0] == "pandas" for kind in type(thing).__mro__)


def _is_frame(thing: Any) -> bool:
    return hasattr(type(thing), "columns") and _is_pandas(thing)


def encode_objects(objects: Sequence[Any], read: Callable[[Any], Event] = to_event) -> tuple[Batch, Rejects]:
    """Events, rows and bare items as a batch, and the reason for each object left out."""
    plain = _plain_text(objects)
    if plain is not None:
        return plain, {}
    rejects: Rejects = {}
    events = []
    for row, thing in enumerate(objects):
        try:
            events.append(read(thing))
        except (TypeError, ValueError) as error:
            rejects[row] = error
    encoded = [encode_item(event.item) for event in events]
    lengths = np.array([len(text) for text, _ in encoded], np.int64)
    end = np.cumsum(lengths)
    return Batch(
        data=np.frombuffer(b"".join([text for text, _ in encoded]), np.uint8),
        start=end - lengths,
        end=end,
        kind=np.frombuffer(bytes([kind for _, kind in encoded]), np.uint8),
        op=np.frombuffer(bytes([event.op for event in events]), np.uint8),
        value=np.array([event.value for event in events], np.int64),
        time=np.array([NO_TIME if event.micros is None else event.micros for event in events], np.int64),
        seq=np.array([event.seq for event in events], np.int64),
    ), rejects


def _plain_text(objects: Sequence[Any]) -> Batch | None:
    """Bare strings or bare integers, encoded by one join. None when the objects are anything else."""
    if not objects or type(objects[0]) not in (str, int):
        return None
    kind = Kind.TEXT if type(objects[0]) is str else Kind.INTEGER
    if kind == Kind.INTEGER and set(map(type, objects)) != {int}:
        return None
    try:
        data = np.frombuffer(
            "\0".join(objects if kind == Kind.TEXT else map(str, objects)).encode(), np.uint8
        )
    except (TypeError, ValueError):
        return None
    gaps, size = np.flatnonzero(data == 0), len(objects)
    if len(gaps) != size - 1:
        return None
    return Batch(
        data=data,
        start=np.append(0, gaps + 1),
        end=np.append(gaps, len(data)),
        kind=constant(size, kind, np.uint8),
        op=constant(size, Op.INSERT, np.uint8),
        value=constant(size, 1),
        time=constant(size, NO_TIME),
        seq=constant(size, 0),
    )


def at_event(error: Exception, position: int) -> Exception:
    """The error again, naming the event's place (from 1) in the input."""
    return type(error)(f"event {position}: {error}")


def batches(events: Any) -> Iterator[Batch]:
    """Slices of the input in order. The first bad event is raised, with its position."""
    done = 0
    for batch, rejects in _slices(events):
        if rejects:
            row = min(rejects)
            raise at_event(rejects[row], done + row + 1)
        done += len(batch)
        if len(batch):
            yield batch


def _slices(events: Any) -> Iterator[tuple[Batch, Rejects]]:
    if isinstance(events, Batch):
        yield from ((events[at : at + SLICE], {}) for at in range(0, len(events), SLICE))
    elif isinstance(events, TABLES):
        yield from (encode_table(events.slice(at, SLICE)) for at in range(0, max(len(events), 1), SLICE))
    elif isinstance(events, pa.Array | pa.ChunkedArray):
        yield from (encode_columns(events.slice(at, SLICE)) for at in range(0, len(events), SLICE))
    elif isinstance(events, np.ndarray):
        yield from _array_slices(events)
    elif _is_frame(events):
        yield from _frame_slices(events)
    elif hasattr(type(events), "to_arrow"):
        yield from _slices(events.to_arrow())
    elif hasattr(type(events), "__arrow_c_stream__") and not _is_pandas(events):
        yield from _stream_slices(events)
    elif remedy := _remedy(events):
        raise TypeError(f"a {type(events).__name__} holds no events yet; {remedy}")
    elif isinstance(events, Mapping | bytearray | memoryview):
        raise TypeError(
            f"a {type(events).__name__} is not a stream of events; "
            "pass a list of rows, of items, or of events such as insert(item, count)"
        )
    elif isinstance(events, str | bytes) or not isinstance(events, Iterable):
        yield encode_objects([events])
    elif isinstance(events, list | tuple):
        for at in range(0, len(events), SLICE):
            yield from _object_slices(events[at : at + SLICE])
    else:
        stream = iter(events)
        for first in stream:
            # Tables go one at a time, so that a long stream of them is never held whole.
            yield from _object_slices([first, *islice(stream, 0 if is_many(first) else SLICE - 1)])


def _remedy(source: Any) -> str | None:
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


def _stream_slices(source: Any) -> Iterator[tuple[Batch, Rejects]]:
    """Arrow's stream interface, a batch at a time. A stream of one column has no schema."""
    try:
        reader = pa.RecordBatchReader.from_stream(source)
    except pa.ArrowInvalid:
        yield from _slices(pa.chunked_array(source))
        return
    yield encode_table(reader.schema.empty_table())
    for table in reader:
        yield from _slices(table)


def _object_slices(objects: Sequence[Any]) -> Iterator[tuple[Batch, Rejects]]:
    """Objects among which any may be a table of many events."""
    batch, rejects = encode_objects(objects)
    if not any(is_many(objects[row]) for row in rejects):
        yield batch, rejects
        return
    begin = 0
    for row in rejects:
        if is_many(objects[row]):
            yield encode_objects(objects[begin:row])
            yield from _slices(objects[row])
            begin = row + 1
    yield encode_objects(objects[begin:])


def _array_slices(array: np.ndarray) -> Iterator[tuple[Batch, Rejects]]:
    if array.ndim != 1 or (array.dtype.kind not in "iufSUTO" and len(array)):
        raise TypeError(
            f"an array of items has one dimension and holds text, bytes or integers, "
            f"not {array.dtype} of shape {array.shape}"
        )
    for at in range(0, len(array), SLICE):
        part = array[at : at + SLICE]
        if part.dtype.kind in "iuf" and part.dtype.isnative:
            yield encode_columns(pa.array(part))
        else:
            yield encode_objects(part.tolist())


def _frame_slices(frame: Any) -> Iterator[tuple[Batch, Rejects]]:
    """In a DataFrame, NaN is how an absent value is written."""
    for at in range(0, max(len(frame), 1), SLICE):
        part = frame.iloc[at : at + SLICE]
        others = standard_columns(list(part.columns), partial(_arrow_column, part), "a DataFrame of events")
        column = part[others.pop("item")]
        if column.dtype != object:
            yield encode_columns(pa.array(column), **others)
        else:  # which may mix text, bytes and integers, as no Arrow column can
            yield encode_fields(column.tolist(), others)


def _arrow_column(frame: Any, name: str) -> Any:
    return pa.array(frame[name])


def encode_fields(items: list[Any], others: dict[str, Any]) -> tuple[Batch, Rejects]:
    """As `encode_columns`, where the items are Python's objects."""
    named, rejects = encode_objects(items, insert)
    blanks = pa.Array.from_buffers(pa.string(), len(items), [None, *_no_text(len(items))])
    rest, other_rejects = encode_columns(blanks, **others)
    if rejects or other_rejects:
        good = np.ones(len(items), bool)
        good[[*rejects, *other_rejects]] = False
        named, rest = named[np.delete(good, list(rejects))], rest[np.delete(good, list(other_rejects))]
    return rest.with_items_of(named), other_rejects | rejects


def _no_text(size: int) -> list[Any]:
    return [pa.py_buffer(np.zeros(size + 1, np.int32)), pa.py_buffer(b"")]
