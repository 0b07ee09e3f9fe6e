"""`WriteSketches`: a PCollection of sketches as a file or a store."""

import os
from collections.abc import Collection, Iterable
from dataclasses import replace
from functools import lru_cache
from typing import Any, NamedTuple

import apache_beam as beam
from apache_beam.pvalue import PCollection
from apache_beam.transforms.window import BoundedWindow, GlobalWindows

from beam_sketches.formats import storage
from beam_sketches.formats.group_types import TEXT, fitting, key_as_group
from beam_sketches.lanes.plan import GLOBAL
from beam_sketches.model.arrays import text_of
from beam_sketches.store.description import Description
from beam_sketches.store.files import check_savable, is_store, is_table, save
from beam_sketches.store.folder import Store, file_name
from beam_sketches.store.saved import SavedSketches
from beam_sketches.store.scopes import Record, Scope
from beam_sketches.store.table import columns_for, require_one_set_of_columns
from beam_sketches.transforms.calendar_windows import calendar_of
from beam_sketches.transforms.common.beam_internals import steps_before
from beam_sketches.transforms.common.surroundings import description_of_sketches, runs_locally
from beam_sketches.transforms.common.windows import span_of
from beam_sketches.transforms.stored.elements import has_key, sketches_in
from beam_sketches.transforms.stored.loading import ReadSketchFile


class _Shape(NamedTuple):
    """The types of an element's key, and the names of its sketches' columns."""

    key_types: tuple[str, ...]
    sketch_columns: tuple[str, ...]


class _Header(NamedTuple):
    """What all the files of one write have in common."""

    description: Description
    sketch_columns: tuple[str, ...]


@lru_cache(maxsize=4096)
def _types_that_hold(group: str, types: tuple[str, ...]) -> tuple[str, ...]:
    return fitting(types, [text_of([group])])


def _as_record(
    element: Any, upstream: Description, window: BoundedWindow = beam.DoFn.WindowParam
) -> tuple[_Shape, Record]:
    """An element's shape and its record. `upstream` is what the steps before say of their sketches."""
    group = None
    key_types: tuple[str, ...] = ()
    if has_key(element):
        key, element = element
        group, key_types = key_as_group(key)
        if not upstream.typed_keys and key_types == (TEXT,) * len(upstream.types):
            # `ReadSketches` gave as text what the file had in these types.
            key_types = _types_that_hold(group, upstream.types)
    span = span_of(window)
    scope = Scope(group) if span == GLOBAL else Scope(group, *span)
    stored = [sketch.to_bytes() for sketch in sketches_in(element, "WriteSketches")]
    return _Shape(key_types, columns_for(stored)), (scope, stored)


def _header_for(shapes: Collection[_Shape], upstream: Description, as_table: bool) -> _Header:
    """The header that fits elements of all these shapes."""
    if len({len(shape.key_types) for shape in shapes}) > 1:
        raise ValueError("WriteSketches got elements both with keys and without, or keys of several lengths")
    if not shapes:
        return _Header(upstream, ())
    if as_table:
        require_one_set_of_columns({shape.sketch_columns for shape in shapes})
    types = _shared_key_types(shapes)
    is_all_text = set(types) <= {TEXT}
    names = upstream.groups
    if len(names) != len(types):
        names = _key_names(len(types), name_single_key=as_table or not is_all_text)
    if is_all_text:
        description = replace(upstream, groups=names, types=(), typed_keys=False)
    else:
        typed_keys = upstream.typed_keys or types != upstream.types
        description = replace(upstream, groups=names, types=types, typed_keys=typed_keys)
    return _Header(description, min(shapes).sketch_columns)


def _shared_key_types(shapes: Collection[_Shape]) -> tuple[str, ...]:
    """A type for each part of the keys. A part that has several types is saved as text."""
    shared = []
    for types in zip(*(shape.key_types for shape in shapes), strict=True):
        shared.append(types[0] if len(set(types)) == 1 else TEXT)
    return tuple(shared)


def _key_names(parts: int, name_single_key: bool) -> tuple[str, ...]:
    """The names of the columns for keys of so many parts. An Avro file needs none for plain text."""
    if parts == 1:
        return ("key",) if name_single_key else ()
    return tuple(f"key_{number}" for number in range(1, parts + 1))


def _gathered(records: Iterable[Record]) -> SavedSketches:
    gathered = SavedSketches()
    for scope, sketches in records:
        gathered.put(scope, sketches)
    if repeated := gathered.repeated_scope():
        raise ValueError(
            f"WriteSketches got two elements for {repeated}, and a file holds one for each key and window; "
            "add them with UnionSketches, or build them without every"
        )
    return gathered


def _write_one_file(shaped: list[tuple[_Shape, Record]], path: str, upstream: Description) -> str:
    saved = _gathered(record for _, record in shaped)
    shapes = {shape for shape, _ in shaped}
    saved.description = _header_for(shapes, upstream, is_table(path)).description
    save(path, saved)
    return path


def _shape_of(shaped: Any) -> Any:
    shape, _ = shaped
    return shape


def _keyed_by_file(shaped: Any) -> Any:
    _, (scope, sketches) = shaped
    # A plain tuple is shuffled several times as fast as a named one.
    return file_name(scope), (tuple(scope), sketches)


def _stage(file: tuple[str, Iterable[Record]], path: str, header: _Header) -> tuple[str, str]:
    name, shuffled = file
    records = ((Scope(*scope), sketches) for scope, sketches in shuffled)
    return Store(path).stage(name, _gathered(records).batches(), header.description, header.sketch_columns)


def _commit(staged: list[tuple[str, str]], path: str, header: _Header) -> str:
    Store(path).commit(staged, header.description, header.sketch_columns)
    return path


class WriteSketches(beam.PTransform):
    """Saves sketches for `beam-sketches query`, `--resume`, `ReadSketches`, `bs.load` and SQL.

    Elements are as `BuildSketch` gives them, one for each key and window. The input must be bounded, and the
    output is the path. The keys' types are kept, as are the time zone, unit and rules of the steps before.

    A path that ends in .parquet is a store: a folder in which workers write a file for each window. Those
    replace the same windows of an earlier write, all at once. Any other path is one Avro file, whose bytes
    one worker holds, and which is replaced in one step.

    Args:
        path: Where to write, on any of Beam's file systems.

    >>> with beam.Pipeline("FnApiRunner", argv=[]) as pipeline:
    ...     sketches = pipeline | beam.Create([("north", bs.Summary().update(["ann"]))])
    ...     _ = sketches | transforms.WriteSketches("sites.parquet")
    >>> [record.group for record in bs.load("sites.parquet")]
    ['north']
    """

    def __init__(self, path: str | os.PathLike[str]) -> None:
        super().__init__()
        self._path = os.fspath(path)

    def display_data(self) -> dict[str, object]:
        return {"path": self._path}

    def expand(self, sketches: PCollection) -> PCollection:
        self._check(sketches)
        upstream = description_of_sketches(self.label, sketches) or Description()
        upstream = replace(upstream, calendar=calendar_of(sketches.windowing.windowfn))
        shaped = (
            sketches
            | "Store" >> beam.Map(_as_record, upstream).with_output_types(Any)
            | "Unwindow" >> beam.WindowInto(GlobalWindows())
        )
        if not is_store(self._path):
            collected = shaped | "Collect" >> beam.combiners.ToList()
            return collected | "Write" >> beam.Map(_write_one_file, self._path, upstream)
        header = beam.pvalue.AsSingleton(
            shaped
            | "Shapes" >> beam.Map(_shape_of).with_output_types(Any)
            | beam.combiners.ToSet()
            | "Describe" >> beam.Map(_header_for, upstream, as_table=True).with_output_types(Any)
        )
        return (
            shaped
            | "Name" >> beam.Map(_keyed_by_file).with_output_types(tuple[str, Any])
            | "ByFile" >> beam.GroupByKey()
            | "Stage" >> beam.Map(_stage, self._path, header)
            | "Collect" >> beam.combiners.ToList()
            | "Commit" >> beam.Map(_commit, self._path, header)
        )

    def _check(self, sketches: PCollection) -> None:
        """Refuse, as early as can be, a write that would fail or lose something."""
        path = self._path
        if not sketches.is_bounded:
            raise ValueError(f"{self.label} writes when its input ends, so it needs bounded input")
        if runs_locally(sketches.pipeline) or not storage.is_remote(path):
            check_savable(path)
        else:  # workers may be allowed what the launcher is not, so one of them tries as the job starts
            _ = sketches.pipeline | "Path" >> beam.Create([path]) | "Check" >> beam.Map(check_savable)
        for step in steps_before(sketches):
            if isinstance(step, ReadSketchFile) and step.leaves_out_of(path):
                raise ValueError(
                    f"{self.label} would replace {path} by the part of it that ReadSketches selects"
                )
