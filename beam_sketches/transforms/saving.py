"""The command line's file of saved sketches, written and read by a pipeline."""

import os
from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import Any

import apache_beam as beam
from apache_beam.pvalue import PBegin, PCollection
from apache_beam.transforms.window import BoundedWindow, GlobalWindows
from apache_beam.utils.windowed_value import WindowedValue

from beam_sketches.formats import saved, storage
from beam_sketches.formats.files import find_files
from beam_sketches.formats.saved import Description, SavedFile, Scope, require_alike
from beam_sketches.ingest.groups import group_key
from beam_sketches.lanes.plan import GLOBAL
from beam_sketches.model.errors import InputError
from beam_sketches.model.items import item_text
from beam_sketches.sketches.base import Sketch
from beam_sketches.transforms.calendar_windows import calendar_of, windows_of
from beam_sketches.transforms.common.beam_internals import with_windowing
from beam_sketches.transforms.common.surroundings import description_of_sketches
from beam_sketches.transforms.common.windows import just_before, span_of, window_of
from beam_sketches.transforms.read import keyed_type


def sketches_in(element: Any, taker: str) -> list[Sketch]:
    """The sketches of an element that is one, or a list of them."""
    sketches = list(element) if isinstance(element, list | tuple) else [element]
    if not sketches or not all(isinstance(sketch, Sketch) for sketch in sketches):
        pair = len(sketches) == 2 and isinstance(sketches[1], Sketch | list)
        hint = "; (key, sketch) pairs go to its PerKey form" * pair
        raise TypeError(f"{taker} takes sketches, or lists of them, not {element!r:.200}{hint}")
    return sketches


def _as_record(element: Any, window: BoundedWindow = beam.DoFn.WindowParam) -> tuple[Any, ...]:
    group, columns = None, 0
    if isinstance(element, tuple) and len(element) == 2 and not isinstance(element[0], Sketch):
        key, element = element
        parts = key if isinstance(key, tuple) and len(key) > 1 else (key,)
        if not all(isinstance(part, str | int) and not isinstance(part, bool) for part in parts):
            raise TypeError(
                f"a saved group is text, so WriteSketches takes text or integer keys, "
                f"or tuples of those, not {key!r:.80}"
            )
        group, columns = item_text(parts) if parts[1:] else str(parts[0]), len(parts)
    start, end = (None, None) if (span := span_of(window)) == GLOBAL else span
    return group, columns, start, end, [sketch.to_bytes() for sketch in sketches_in(element, "WriteSketches")]


def _write(records: Iterable[tuple[Any, ...]], path: str, description: Description) -> str:
    stored, widths = dict[Scope, list[bytes]](), set[int]()
    for group, columns, start, end, sketches in records:
        widths.add(columns)
        if (scope := Scope(group, start, end)) in stored:
            raise ValueError(
                f"WriteSketches got two elements for {scope}, and a file holds one for each key and window; "
                "add them with UnionSketches, or build them without every"
            )
        stored[scope] = sketches
    if len(widths) > 1:
        raise ValueError("WriteSketches got elements both with keys and without, or keys of several lengths")
    if (width := max(widths, default=0)) != len(description.groups):
        description = replace(description, groups=tuple(f"key_{n + 1}" for n in range(width) if width > 1))
    saved.save(path, SavedFile(stored), description)
    return path


class WriteSketches(beam.PTransform):
    """Writes sketches to one file, which `beam-sketches query`, `--resume` and `bs.load` read.

        events | BuildSketch.PerKey([bs.Summary(), bs.HeavyHitters()]) | WriteSketches("january.avro")

    Elements are as `BuildSketch` gives them, one for each key and window. A key becomes the record's group.
    The input must be bounded, and one worker holds all its bytes. The file is replaced in one step, and the
    output is its path. It keeps the time zone, unit and rules of the steps that made the sketches.
    """

    def __init__(self, path: str | os.PathLike[str]) -> None:
        super().__init__()
        self._path = os.fspath(path)

    def display_data(self) -> dict[str, object]:
        return {"path": self._path}

    def expand(self, sketches: PCollection) -> PCollection:
        if not sketches.is_bounded:
            raise ValueError(f"{self.label} writes one file, so it needs bounded input")
        storage.check_writable(self._path)
        description = description_of_sketches(self.label, sketches) or Description()
        description = replace(description, calendar=calendar_of(sketches.windowing.windowfn))
        return (
            sketches
            | "Store" >> beam.Map(_as_record).with_output_types(Any)
            | "Unwindow" >> beam.WindowInto(GlobalWindows())
            | "Collect" >> beam.combiners.ToList()
            | "Write" >> beam.Map(_write, self._path, description)
        )


class _Read(beam.DoFn):
    """Gives a file's records, which must be like that of the `first` file."""

    def __init__(self, first: str, scope: Scope, description: Description) -> None:
        self._first, self._scope, self.description = first, scope, description

    def process(self, path: str) -> Iterator[WindowedValue]:
        file = saved.load(path)
        require_alike({self._first: self.description, path: file.description} if file else {})
        for (group, start, end), sketches in file.items():
            if (group is None, start is None) != (self._scope.group is None, self._scope.start is None):
                raise InputError(f"{path}: it differs from {self._first} in whether it has groups or windows")
            span = GLOBAL if start is None or end is None else (start, end)
            value: object = sketches if len(sketches) > 1 else sketches[0]
            if group is not None:
                value = group_key(group, len(self.description.groups)), value
            yield WindowedValue(value, just_before(span[1]), (window_of(span),))


class ReadSketches(beam.PTransform):
    """Reads what `WriteSketches` or `--save` wrote, from a file or a glob.

        days = pipeline | ReadSketches("2025-*.avro")
        days | beam.WindowInto(GlobalWindows()) | UnionSketches.Globally()

    Each record comes as `BuildSketch` gives it: a sketch or a list of several, paired with its group if it
    has one, and in its window if it has one. The first file is read when the pipeline is built, to see which.
    """

    def __init__(self, path: str | os.PathLike[str]) -> None:
        super().__init__()
        self._pattern = os.fspath(path)

    def display_data(self) -> dict[str, object]:
        return {"path": self._pattern}

    def expand(self, begin: PBegin) -> PCollection:
        paths = [file.path for file in find_files([self._pattern])]
        files = ((path, saved.load(path)) for path in paths)
        path, file = next((found for found in files if found[1]), (paths[0], SavedFile()))
        first, description = next(iter(file), Scope()), file.description
        kind = keyed_type(0 if first.group is None else max(len(description.groups), 1))
        read = beam.ParDo(_Read(path, first, description)).with_output_types(kind)
        sketches = begin | beam.Create(paths) | "Read" >> read
        if first.start is not None and first.end is not None:
            # The elements are in their windows already, which need not all be of one length.
            with_windowing(
                sketches, beam.Windowing(windows_of(description.calendar or first.end - first.start))
            )
        return sketches
