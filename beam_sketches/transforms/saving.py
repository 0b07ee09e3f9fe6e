"""The command line's file of saved sketches, written and read by a pipeline."""

import os
from collections.abc import Iterable, Iterator
from typing import Any

import apache_beam as beam
from apache_beam.pvalue import PBegin, PCollection
from apache_beam.transforms.window import BoundedWindow, FixedWindows, GlobalWindows
from apache_beam.utils.timestamp import Duration
from apache_beam.utils.windowed_value import WindowedValue

from beam_sketches.formats import saved, storage
from beam_sketches.formats.files import find_files
from beam_sketches.formats.saved import SavedFile, Scope
from beam_sketches.lanes.plan import GLOBAL
from beam_sketches.model.errors import InputError
from beam_sketches.sketches.base import Sketch
from beam_sketches.transforms.common.beam_internals import with_windowing
from beam_sketches.transforms.common.windows import just_before, span_of, window_of


def sketches_in(element: Any, taker: str) -> list[Sketch]:
    """The sketches of an element that is one, or a list of them."""
    sketches = list(element) if isinstance(element, list | tuple) else [element]
    if not sketches or not all(isinstance(sketch, Sketch) for sketch in sketches):
        pair = len(sketches) == 2 and isinstance(sketches[1], Sketch | list)
        hint = "; (key, sketch) pairs go to its PerKey form" * pair
        raise TypeError(f"{taker} takes sketches, or lists of them, not {element!r:.200}{hint}")
    return sketches


def _as_record(element: Any, window: BoundedWindow = beam.DoFn.WindowParam) -> tuple[Any, ...]:
    group = None
    if isinstance(element, tuple) and len(element) == 2 and not isinstance(element[0], Sketch):
        key, element = element
        if not isinstance(key, str | int) or isinstance(key, bool):
            raise TypeError(
                f"a saved group is text, so WriteSketches takes text or integer keys, not {key!r:.80}"
            )
        group = str(key)
    start, end = (None, None) if (span := span_of(window)) == GLOBAL else span
    return group, start, end, [sketch.to_bytes() for sketch in sketches_in(element, "WriteSketches")]


def _write(records: Iterable[tuple[Any, ...]], path: str) -> str:
    stored: dict[Scope, list[bytes]] = {}
    for group, start, end, sketches in records:
        if (scope := Scope(group, start, end)) in stored:
            raise ValueError(
                f"WriteSketches got two elements for {scope}, and a file holds one for each key and window; "
                "add them with UnionSketches, or build them without every"
            )
        stored[scope] = sketches
    if len({scope.group is None for scope in stored}) > 1:
        raise ValueError("WriteSketches got elements both with keys and without")
    saved.save(path, SavedFile(stored))
    return path


class WriteSketches(beam.PTransform):
    """Writes sketches to one file, which `beam-sketches query`, `--resume` and `bs.load` read.

        events | BuildSketch.PerKey([bs.Summary(), bs.HeavyHitters()]) | WriteSketches("january.avro")

    Elements are as `BuildSketch` gives them, one for each key and window. A key becomes the record's group.
    The input must be bounded, and one worker holds all its bytes. The file is replaced in one step, and the
    output is its path.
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
        return (
            sketches
            | "Store" >> beam.Map(_as_record).with_output_types(Any)
            | "Unwindow" >> beam.WindowInto(GlobalWindows())
            | "Collect" >> beam.combiners.ToList()
            | "Write" >> beam.Map(_write, self._path)
        )


def _elements(path: str) -> Iterator[Any]:
    for (group, start, end), sketches in saved.load(path).items():
        span = GLOBAL if start is None or end is None else (start, end)
        value = sketches if len(sketches) > 1 else sketches[0]
        yield WindowedValue(
            value if group is None else (group, value), just_before(span[1]), (window_of(span),)
        )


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
        first = next((scope for path in paths for scope in saved.load(path)), Scope())
        grouped, windowed = first.group is not None, first.start is not None

        def read(path: str) -> Iterator[Any]:
            for element in _elements(path):
                if (isinstance(element.value, tuple), span_of(element.windows[0]) != GLOBAL) != (
                    grouped,
                    windowed,
                ):
                    raise InputError(
                        f"{path}: it differs from {paths[0]} in whether it has groups or windows"
                    )
                yield element

        kind = beam.typehints.KV[str, Any] if grouped else Any
        sketches = begin | beam.Create(paths) | "Read" >> beam.FlatMap(read).with_output_types(kind)
        if first.start is not None and first.end is not None:
            # The elements are in their windows already, which need not all be of one length.
            with_windowing(sketches, beam.Windowing(FixedWindows(Duration(micros=first.end - first.start))))
        return sketches
