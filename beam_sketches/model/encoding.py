"""Whatever users pass as events, turned into batches."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import islice
from typing import Any

import numpy as np
import pyarrow as pa

from beam_sketches.model.batch import SLICE, Batch, constant
from beam_sketches.model.events import Event, insert
from beam_sketches.model.items import Kind, encode_item
from beam_sketches.model.operations import Op
from beam_sketches.model.quantities import NO_TIME
from beam_sketches.model.tables import COLUMNS, Rejects, encode_columns, encode_table

TABLES = (pa.Table, pa.RecordBatch)
_MANY = (*TABLES, Batch)


def encode_objects(objects: Sequence[Any]) -> tuple[Batch, Rejects]:
    """Events and bare items as a batch, and the reason for each object left out."""
    plain = _plain_text(objects)
    if plain is not None:
        return plain, {}
    rejects: Rejects = {}
    events = []
    for row, thing in enumerate(objects):
        try:
            events.append(thing if isinstance(thing, Event) else insert(thing))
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
    elif type(events).__module__.partition(".")[0] == "pandas" and hasattr(events, "columns"):
        yield from _frame_slices(events)
    elif hasattr(events, "to_arrow"):
        yield from _slices(events.to_arrow())
    elif isinstance(events, Mapping | bytearray | memoryview):
        raise TypeError(
            f"a {type(events).__name__} is not a stream of events; "
            "pass items, or events such as insert(item, count)"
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
            yield from _object_slices([first, *islice(stream, 0 if isinstance(first, _MANY) else SLICE - 1)])


def _object_slices(objects: Sequence[Any]) -> Iterator[tuple[Batch, Rejects]]:
    """Objects among which any may be a table of many events."""
    batch, rejects = encode_objects(objects)
    if not any(isinstance(objects[row], _MANY) for row in rejects):
        yield batch, rejects
        return
    begin = 0
    for row in rejects:
        if isinstance(objects[row], _MANY):
            yield encode_objects(objects[begin:row])
            yield from _slices(objects[row])
            begin = row + 1
    yield encode_objects(objects[begin:])


def _array_slices(array: np.ndarray) -> Iterator[tuple[Batch, Rejects]]:
    if array.ndim != 1 or (array.dtype.kind not in "iuSUTO" and len(array)):
        raise TypeError(
            f"an array of items has one dimension and holds text, bytes or integers, "
            f"not {array.dtype} of shape {array.shape}"
        )
    for at in range(0, len(array), SLICE):
        part = array[at : at + SLICE]
        if part.dtype.kind in "iu" and part.dtype.isnative:
            yield encode_columns(pa.array(part))
        else:
            yield encode_objects(part.tolist())


def _frame_slices(frame: Any) -> Iterator[tuple[Batch, Rejects]]:
    """In a DataFrame, NaN is how an absent value is written."""
    if "item" not in frame.columns:
        raise ValueError(
            f"a DataFrame of events needs a column named 'item'; this one has {list(frame.columns)}"
        )
    for at in range(0, len(frame), SLICE):
        part = frame.iloc[at : at + SLICE]
        others = {name: pa.array(part[name]) for name in COLUMNS[1:] if name in part.columns}
        if part["item"].dtype != object:
            yield encode_columns(pa.array(part["item"]), **others)
            continue
        # A column of objects may mix text, bytes and integers, which no Arrow column can.
        items, bad_items = encode_objects(part["item"].tolist())
        rest, rejects = encode_columns(pa.array(np.zeros(len(part), np.int8)), **others)
        if bad_items or rejects:
            yield rest, rejects | bad_items
        else:
            yield (
                Batch(
                    items.data, items.start, items.end, items.kind, rest.op, rest.value, rest.time, rest.seq
                ),
                {},
            )
