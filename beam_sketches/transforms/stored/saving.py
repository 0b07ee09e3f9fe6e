"""`WriteSketches`: a PCollection of sketches as a file or a store."""

import os
from collections.abc import Collection, Iterable
from dataclasses import replace
from functools import lru_cache
from operator import itemgetter
from typing import Any, NamedTuple

import apache_beam as beam
from apache_beam.pvalue import PCollection
from apache_beam.transforms.window import BoundedWindow, GlobalWindows

from beam_sketches.formats import storage
from beam_sketches.formats.group_types import TEXT, fitting, key_as_group
from beam_sketches.lanes.plan import GLOBAL
from beam_sketches.sketches.base import Sketch
from beam_sketches.store.files import check_savable, is_store, is_table, save
from beam_sketches.store.folder import Store, file_name
from beam_sketches.store.records import Description, Record, SavedFile, Scope
from beam_sketches.store.table import columns_for, require_one_set_of_columns
from beam_sketches.transforms.calendar_windows import calendar_of
from beam_sketches.transforms.common.beam_internals import steps_before
from beam_sketches.transforms.common.surroundings import description_of_sketches, runs_locally
from beam_sketches.transforms.common.windows import span_of
from beam_sketches.transforms.stored.loading import ReadPart


def sketches_in(element: Any, taker: str) -> list[Sketch]:
    """The sketches of an element that is one, or a list of them."""
    sketches = list(element) if isinstance(element, list | tuple) else [element]
    if not sketches or not all(isinstance(sketch, Sketch) for sketch in sketches):
        pair = len(sketches) == 2 and isinstance(sketches[1], Sketch | list)
        hint = "; (key, sketch) pairs go to its PerKey form" * pair
        raise TypeError(f"{taker} takes sketches, or lists of them, not {element!r:.200}{hint}")
    return sketches


class _Shape(NamedTuple):
    """The types of an element's key, and the columns of its sketches."""

    types: tuple[str, ...]
    columns: tuple[str, ...]


@lru_cache(maxsize=4096)
def _kept_types(group: str, types: tuple[str, ...]) -> tuple[str, ...]:
    return fitting(types, [group])


def _as_record(
    element: Any, earlier: Description, window: BoundedWindow = beam.DoFn.WindowParam
) -> tuple[_Shape, Record]:
    group, types = None, tuple[str, ...]()
    if isinstance(element, tuple) and len(element) == 2 and not isinstance(element[0], Sketch):
        (group, types), element = key_as_group(element[0]), element[1]
        if not earlier.typed_keys and types == (TEXT,) * len(earlier.types):  # as `ReadSketches` gave it
            types = _kept_types(group, earlier.types)
    start, end = (None, None) if (span := span_of(window)) == GLOBAL else span
    stored = [sketch.to_bytes() for sketch in sketches_in(element, "WriteSketches")]
    return _Shape(types, columns_for(stored)), (Scope(group, start, end), stored)


def _described(
    shapes: Collection[_Shape], earlier: Description, table: bool
) -> tuple[Description, tuple[str, ...]]:
    """The description and the sketch columns for all elements. Keys of several types are text."""
    if len({len(shape.types) for shape in shapes}) > 1:
        raise ValueError("WriteSketches got elements both with keys and without, or keys of several lengths")
    if not shapes:
        return earlier, ()
    if table:
        require_one_set_of_columns({shape.columns for shape in shapes})
    types = tuple(
        kinds[0] if len({*kinds}) == 1 else TEXT
        for kinds in zip(*(shape.types for shape in shapes), strict=True)
    )
    typed, names = bool({*types} - {TEXT}), earlier.groups
    if len(names) != len(types):
        names = (
            tuple(f"key_{place + 1}" for place in range(len(types)))
            if len(types) != 1
            else ("key",) * (typed or table)
        )
    typed_keys = typed and (earlier.typed_keys or types != earlier.types)
    return replace(earlier, groups=names, types=types * typed, typed_keys=typed_keys), min(shapes).columns


def _gathered(records: Iterable[Record]) -> SavedFile:
    gathered = SavedFile()
    for scope, sketches in records:
        if scope in gathered:
            raise ValueError(
                f"WriteSketches got two elements for {scope}, and a file holds one for each key and window; "
                "add them with UnionSketches, or build them without every"
            )
        gathered.put(scope, sketches)
    return gathered


def _write(shaped: list[tuple[_Shape, Record]], path: str, earlier: Description) -> str:
    saved = _gathered(record for _, record in shaped)
    saved.description, _ = _described({shape for shape, _ in shaped}, earlier, is_table(path))
    save(path, saved)
    return path


def _stage(
    file: tuple[str, Iterable[Record]], path: str, described: tuple[Description, tuple[str, ...]]
) -> tuple[str, str]:
    return Store(path).stage(file[0], _gathered(file[1]).records(), *described)


def _commit(staged: list[tuple[str, str]], path: str, described: tuple[Description, tuple[str, ...]]) -> str:
    Store(path).commit(staged, *described)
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
        path = self._path
        if not sketches.is_bounded:
            raise ValueError(f"{self.label} writes when its input ends, so it needs bounded input")
        if runs_locally(sketches.pipeline) or not storage.is_remote(path):
            check_savable(path)
        else:  # workers may be allowed what the launcher is not, so one of them tries as the job starts
            _ = sketches.pipeline | "Path" >> beam.Create([path]) | "Check" >> beam.Map(check_savable)
        if any(isinstance(step, ReadPart) and step.leaves_out_of(path) for step in steps_before(sketches)):
            raise ValueError(f"{self.label} would replace {path} by the part of it that ReadSketches selects")
        earlier = description_of_sketches(self.label, sketches) or Description()
        earlier = replace(earlier, calendar=calendar_of(sketches.windowing.windowfn))
        shaped = (
            sketches
            | "Store" >> beam.Map(_as_record, earlier).with_output_types(Any)
            | "Unwindow" >> beam.WindowInto(GlobalWindows())
        )
        if not is_store(path):
            return shaped | "Collect" >> beam.combiners.ToList() | "Write" >> beam.Map(_write, path, earlier)
        described = beam.pvalue.AsSingleton(
            shaped
            | "Shapes" >> beam.Map(itemgetter(0)).with_output_types(Any)
            | beam.combiners.ToSet()
            | "Describe" >> beam.Map(_described, earlier, table=True).with_output_types(Any)
        )
        return (
            shaped
            | "Name"
            >> beam.Map(lambda one: (file_name(one[1][0]), one[1])).with_output_types(tuple[str, Any])
            | "ByFile" >> beam.GroupByKey()
            | "Stage" >> beam.Map(_stage, path, described)
            | "Collect" >> beam.combiners.ToList()
            | "Commit" >> beam.Map(_commit, path, described)
        )
