"""Sketches for Beam YAML, as rows: the group's fields, and the bytes of each sketch under its family's name.

These are the rows of a store, whose windows are those of the elements. `providers.yaml` lists the functions.
"""

from collections.abc import Sequence
from typing import Any

import apache_beam as beam
from apache_beam.pvalue import PCollection
from apache_beam.transforms.ptransform import ptransform_fn
from apache_beam.transforms.window import GlobalWindows
from apache_beam.typehints.row_type import RowTypeConstraint
from apache_beam.typehints.schemas import named_fields_from_element_type

from beam_sketches.formats.request import Files
from beam_sketches.sketches.base import from_bytes
from beam_sketches.sketches.heavy_hitters import HeavyHitters
from beam_sketches.sketches.summary import Summary
from beam_sketches.store import files
from beam_sketches.store.description import Description
from beam_sketches.store.sketch_file import each_opened
from beam_sketches.store.table import columns_for
from beam_sketches.transforms.build import BuildSketch
from beam_sketches.transforms.calendar_windows import CalendarWindows
from beam_sketches.transforms.common.beam_internals import steps_before
from beam_sketches.transforms.common.surroundings import description_of_sketches
from beam_sketches.transforms.read import ReadEvents, ReadPiece
from beam_sketches.transforms.rows import FieldTypes, key_fields
from beam_sketches.transforms.stored.elements import sketches_in
from beam_sketches.transforms.stored.loading import ReadSketches
from beam_sketches.transforms.stored.saving import WriteSketches
from beam_sketches.transforms.union import UnionSketches

_FAMILIES = {"summary": Summary, "heavy_hitters": HeavyHitters}
_PYTHON_TYPES = {"string": str, "int64": int | None, "double": float | None, "bool": bool | None}
Names = str | Sequence[str]


def _names(given: Names) -> list[str]:
    return [name.strip() for name in given.split(",")] if isinstance(given, str) else list(given)


def _as_rows(elements: PCollection, keys: FieldTypes, columns: Sequence[str]) -> PCollection:
    """Rows from sketches, or lists of them, which have a key if there are `keys`."""
    names = [*keys, *columns]

    def as_row(element: Any) -> Any:
        key, sketches = element if keys else ((), element)
        values = key if isinstance(key, tuple) else (key,)
        stored = [sketch.to_bytes() for sketch in sketches_in(sketches, "Rows")]
        return beam.Row(**dict(zip(names, [*values, *stored], strict=True)))

    row_type = RowTypeConstraint.from_fields([*keys.items(), *((name, bytes) for name in columns)])
    return elements | "Rows" >> beam.Map(as_row).with_output_types(row_type)


def _sketch_fields(rows: PCollection) -> list[str]:
    types = dict(named_fields_from_element_type(rows.element_type))
    names = [name for name, kind in types.items() if kind in (bytes, bytes | None)]
    if not names:
        raise ValueError(f"the rows have no field of bytes to hold a sketch; they have {list(types)}")
    return names


def _keyed(rows: PCollection, groups: Sequence[str], value_of: Any) -> PCollection:
    """`value_of` each row, paired with the values of its `groups` if there are any."""
    if not groups:
        return rows | "Key" >> beam.Map(value_of).with_output_types(Any)
    add_key = beam.Map(lambda row: (tuple(getattr(row, name) for name in groups), value_of(row)))
    return rows | "Key" >> add_key.with_output_types(beam.typehints.KV[Any, Any])


def read_events(*, path: Files, group_by: Names = (), **options: Any) -> beam.PTransform:
    """The events of files, which only `BuildSketch` can take. The `options` are those of `ReadEvents`."""
    return ReadEvents(path, group=_names(group_by) or None, **options)


@ptransform_fn
def _build(
    events: PCollection, groups: list[str], names: list[str], parameters: dict[str, Any], **options: Any
) -> PCollection:
    source, *_ = (step for step in steps_before(events) if not isinstance(step, beam.WindowInto.WindowIntoFn))
    if not isinstance(source, ReadPiece):
        keys = key_fields(events, groups)
        events = _keyed(events, groups, lambda row: row)
    elif groups:
        raise ValueError("the events of ReadEvents have their groups already, so give group_by there")
    else:
        keys = dict.fromkeys(source.groups, str)
    form = BuildSketch.PerKey if keys else BuildSketch.Globally
    sketches = [_FAMILIES[name](**parameters) for name in names]
    return _as_rows(events | form(sketches, **options), keys, names)


def build_sketch(
    *,
    group_by: Names = (),
    sketches: Names = tuple(_FAMILIES),
    memory: int | str = "1MB",
    seed: int = 0,
    shards: int = 1,
    **options: Any,
) -> beam.PTransform:
    """A row of sketches for each group and window of some rows, or of what `ReadEvents` gives."""
    names = _names(sketches)
    if not names or not set(names) <= _FAMILIES.keys():
        raise ValueError(f"sketches takes {' or '.join(_FAMILIES)}, or both, not {sketches!r:.80}")
    parameters = {"memory": memory, "seed": seed, "shards": shards}
    return _build(_names(group_by), names, parameters, **options)


@ptransform_fn
def _write(rows: PCollection, write: WriteSketches) -> PCollection:
    columns = _sketch_fields(rows)

    def opened(row: Any) -> Any:
        return beam.Row(**row._asdict() | {name: from_bytes(getattr(row, name)) for name in columns})

    paths = rows | "Open" >> beam.Map(opened).with_output_types(Any) | write
    return paths | "Rows" >> beam.Map(lambda path: beam.Row(path=str(path)))


def write_sketches(*, path: str, mode: str | None = None, write_id: object = None) -> beam.PTransform:
    """Saves rows of sketches, and gives one row with the `path`.

    YAML may give a date or a number as the id.
    """
    return _write(WriteSketches(path, mode=mode, write_id=None if write_id is None else str(write_id)))


@ptransform_fn
def _read(begin: Any, path: str, **selection: Any) -> PCollection:
    elements = begin | ReadSketches(path, **selection)
    description = description_of_sketches("ReadSketches", elements) or Description()
    listed = (file for found in files.find_saved([path]) for file in files.files_in(found))
    first = next(each_opened(listed), [Summary()])
    types = description.group_types if description.typed_keys else description.text_types
    keys = {name: _PYTHON_TYPES.get(kind, Any) for name, kind in zip(description.groups, types, strict=True)}
    return _as_rows(elements, keys, columns_for([sketch.to_bytes() for sketch in first]))


def read_sketches(*, path: str, **selection: Any) -> beam.PTransform:
    """The rows of a store or a saved file, each in its window. It takes `since`, `until` and `only`."""
    return _read(path, **selection)


@ptransform_fn
def _union(rows: PCollection, groups: list[str], window: str | None, memory: int | str | None) -> PCollection:
    columns = _sketch_fields(rows)
    keys = key_fields(rows, groups)
    elements = _keyed(rows, groups, lambda row: [from_bytes(getattr(row, name)) for name in columns])
    if window:
        zone = (description_of_sketches("UnionSketches", rows) or Description()).counting.time_zone
        elements |= "Window" >> beam.WindowInto(
            GlobalWindows() if window == "all" else CalendarWindows(window, zone)
        )
    form = UnionSketches.PerKey if groups else UnionSketches.Globally
    return _as_rows(elements | form(memory), keys, columns)


def union_sketches(
    *, group_by: Names = (), window: str | None = None, memory: int | str | None = None
) -> beam.PTransform:
    """Adds up the rows that agree in `group_by`, in each window: their own, a longer span, or "all"."""
    return _union(_names(group_by), window, memory)
