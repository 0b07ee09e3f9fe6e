"""The elements of `WriteSketches` as records, and the header that fits them all."""

from collections.abc import Collection, Iterable
from dataclasses import replace
from functools import lru_cache
from typing import Any, NamedTuple

import apache_beam as beam
from apache_beam.transforms.window import BoundedWindow

from beam_sketches.formats.group_types import TEXT, fitting, key_as_group
from beam_sketches.lanes.plan import GLOBAL
from beam_sketches.model.arrays import text_of
from beam_sketches.sketches import engine
from beam_sketches.sketches.base import Sketch
from beam_sketches.store.description import Description
from beam_sketches.store.header import Header
from beam_sketches.store.saved import SavedSketches
from beam_sketches.store.scopes import Record, Scope
from beam_sketches.store.table import columns_for, require_one_set_of_columns
from beam_sketches.transforms.common.windows import span_of
from beam_sketches.transforms.stored.elements import has_key, sketches_in

#: The type of a row's empty field, which goes with any other.
_NO_TYPE = ""


class Shape(NamedTuple):
    """What an element's key and sketches are."""

    #: The names of the key's columns, if the element is a row.
    key_names: tuple[str, ...]
    key_types: tuple[str, ...]
    sketch_columns: tuple[str, ...]
    kinds: tuple[str, ...]


class _Key(NamedTuple):
    group: str | None = None
    names: tuple[str, ...] = ()
    types: tuple[str, ...] = ()


@lru_cache(maxsize=4096)
def _types_that_hold(group: str, types: tuple[str, ...]) -> tuple[str, ...]:
    return fitting(types, [text_of([group])])


def _holds_sketches(value: object) -> bool:
    if isinstance(value, list | tuple):
        return bool(value) and isinstance(value[0], Sketch)
    return isinstance(value, Sketch)


def _split_row(row: Any, named: tuple[str, ...]) -> tuple[_Key, list[Sketch]]:
    """A row's sketches, and the key that its other fields make.

    Those are put in the order that is `named`.
    """
    sketches = []
    others = {}
    for name, value in row._asdict().items():
        if _holds_sketches(value):
            sketches += sketches_in(value, "WriteSketches")
        else:
            others[name] = value
    if not sketches:
        raise TypeError(f"WriteSketches takes rows with a sketch in some field, not {row!r:.200}")
    if not others:
        return _Key(), sketches
    names = named if set(named) == others.keys() else tuple(others)
    values = ["" if others[name] is None else others[name] for name in names]
    group, types = key_as_group(tuple(values) if len(values) > 1 else values[0])
    if len(types) != len(names):  # its one field holds a tuple
        return _Key(group, (), types), sketches
    types = tuple(_NO_TYPE if others[name] is None else kind for name, kind in zip(names, types, strict=True))
    return _Key(group, names, types), sketches


def _split(element: Any, named: tuple[str, ...]) -> tuple[_Key, list[Sketch]]:
    if hasattr(element, "_asdict"):
        return _split_row(element, named)
    if not has_key(element):
        return _Key(), sketches_in(element, "WriteSketches")
    key, value = element
    group, types = key_as_group(key)
    return _Key(group, (), types), sketches_in(value, "WriteSketches")


def as_record(
    element: Any, upstream: Description, named: tuple[str, ...], window: BoundedWindow = beam.DoFn.WindowParam
) -> tuple[Shape, Record]:
    """An element's shape and its record. `upstream` is what the steps before say of their sketches."""
    (group, names, types), sketches = _split(element, named)
    if group is not None and not upstream.typed_keys and types == (TEXT,) * len(upstream.types):
        # `ReadSketches` gave as text what the file had in these types.
        types = _types_that_hold(group, upstream.types)
    span = span_of(window)
    scope = Scope(group) if span == GLOBAL else Scope(group, *span)
    stored = [sketch.to_bytes() for sketch in sketches]
    return Shape(names, types, columns_for(stored), tuple(map(engine.kind, sketches))), (scope, stored)


def header_for_shapes(
    shapes: Collection[Shape], upstream: Description, named: tuple[str, ...], as_table: bool
) -> Header:
    """The header that fits elements of all these shapes, whose key's columns may have been `named`."""
    if len({len(shape.key_types) for shape in shapes}) > 1:
        raise ValueError("WriteSketches got elements both with keys and without, or keys of several lengths")
    if not shapes:
        return Header(replace(upstream, groups=named, types=()) if named else upstream)
    if as_table:
        require_one_set_of_columns({shape.sketch_columns for shape in shapes})
    first = min(shapes)
    types = _shared_key_types(shapes)
    if named and len(named) != len(types):
        raise ValueError(
            f"WriteSketches has group={list(named)}, but its elements' keys have {len(types)} parts"
        )
    is_all_text = set(types) <= {TEXT}
    names = named or first.key_names or upstream.groups
    if len(names) != len(types):
        names = key_names(len(types), name_single_key=as_table or not is_all_text)
    if is_all_text:
        description = replace(upstream, groups=names, types=(), typed_keys=False)
    else:
        typed_keys = upstream.typed_keys or types != upstream.types
        description = replace(upstream, groups=names, types=types, typed_keys=typed_keys)
    return Header(description, first.sketch_columns, first.kinds)


def _shared_key_types(shapes: Collection[Shape]) -> tuple[str, ...]:
    """A type for each part of the keys. A part that has several types is saved as text."""
    shared = []
    for types in zip(*(shape.key_types for shape in shapes), strict=True):
        known = set(types) - {_NO_TYPE}
        shared.append(known.pop() if len(known) == 1 else TEXT)
    return tuple(shared)


def key_names(parts: int, name_single_key: bool = True) -> tuple[str, ...]:
    """The names of the columns for keys of so many parts. An Avro file needs none for plain text."""
    if parts == 1:
        return ("key",) if name_single_key else ()
    return tuple(f"key_{number}" for number in range(1, parts + 1))


def gathered(records: Iterable[Record]) -> SavedSketches:
    """The records in order, or an error if two have one scope."""
    saved = SavedSketches()
    for scope, sketches in records:
        saved.put(scope, sketches)
    if repeated := saved.repeated_scope():
        raise ValueError(
            f"WriteSketches got two elements for {repeated}, and a file holds one for each key and window; "
            "add them with UnionSketches, or build them without every"
        )
    return saved
