"""`ReadSketches`: saved sketches as a PCollection."""

import os
from collections.abc import Iterable, Iterator, Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import apache_beam as beam
import pyarrow as pa
from apache_beam.pvalue import PBegin, PCollection
from apache_beam.typehints.typehints import normalize
from apache_beam.utils.windowed_value import WindowedValue

from beam_sketches.formats import storage
from beam_sketches.formats.group_types import typed_key
from beam_sketches.lanes.chunks import Span
from beam_sketches.lanes.plan import GLOBAL
from beam_sketches.model.arrays import as_array
from beam_sketches.model.errors import InputError
from beam_sketches.model.notices import Log, collecting, listening
from beam_sketches.model.times.zones import time_text
from beam_sketches.sketches.base import Sketch
from beam_sketches.sketches.many import sets
from beam_sketches.store.description import Description, require_alike
from beam_sketches.store.files import files_in, find_saved, is_table
from beam_sketches.store.folder import Store
from beam_sketches.store.names import Window
from beam_sketches.store.names import window_of as window_of_name
from beam_sketches.store.records import sketches_of
from beam_sketches.store.scopes import Scope, overlapping, scopes_in
from beam_sketches.store.selection import Selection, TimeRange, selection_of
from beam_sketches.store.sketch_file import SketchFile, reading, windows_in
from beam_sketches.transforms.calendar_windows import windows_of
from beam_sketches.transforms.common.beam_internals import with_windowing
from beam_sketches.transforms.common.windows import just_before, window_of
from beam_sketches.transforms.read import keyed_type

_SPANS = "spans"


class _FirstRecord(NamedTuple):
    """The first record of all that are read, which the others must be like."""

    path: str
    scope: Scope
    description: Description


class _Window(NamedTuple):
    """A record's window, and the file or store that it came from."""

    start: int
    end: int
    path: str


def _checked_records(batches: Iterable[pa.Table]) -> Iterator[tuple[Scope, list[Sketch]]]:
    """Each record. Exact sketches are checked together, and stay unopened until they are needed."""
    for batch in batches:
        stored = sketches_of(batch)
        exact, others = sets.opened(stored)
        exact_sets = sets.unopened(exact.columns, stored.take(as_array(exact.places)))
        for place, scope in enumerate(scopes_in(batch)):
            yield scope, others[place]() if place in others else next(exact_sets)


@lru_cache(maxsize=64)
def _placed_in(span: Span) -> WindowedValue:
    """No value, at the end of a window."""
    _, end = span
    return WindowedValue(None, just_before(end), (window_of(span),))


class ReadSketchFile(beam.DoFn):
    """Takes a file with the path that it was found under, and gives its selected records as elements."""

    def __init__(
        self, first: _FirstRecord, selection: Selection, sources: Sequence[tuple[str, SketchFile]]
    ) -> None:
        self.description = first.description
        self._first = first
        self._selection = selection
        self._paths = list(dict.fromkeys(path for path, _ in sources))
        self._ids = {file.path: file.id for _, file in sources}
        self._log = Log("ReadSketches")
        #: Whether windows of several files may overlap. Each record's window then goes to `_SPANS` too.
        self.gives_spans = len(self._paths) > 1 and first.scope.start is not None

    def leaves_out_of(self, path: str) -> bool:
        """Whether writing what this step reads to the path would lose records that it does not select."""
        if ids := self.ids_in(path):
            # A store keeps the windows that a write does not have, but not their other groups.
            return self._selection.only is not None or not Store(path).snapshot().can_take_back(ids)
        loses_windows = self._selection.limits_time and not is_table(path)
        if self._selection.only is None and not loses_windows:
            return False
        return storage.resolved(path) in map(storage.resolved, self._paths)

    def windows(self) -> Iterator[Window]:
        """The windows that this step reads. A file is opened only if its name does not tell."""
        times = TimeRange(self._selection, self.description.counting.time_zone)
        for path in self._ids:
            window = window_of_name(os.path.basename(path))
            with collecting():
                windows = {window} if window else windows_in(SketchFile(path))
            yield from (window for window in sorted(windows) if times.contains(*window))

    def ids_in(self, store: str) -> dict[str, str | None]:
        """By their names, the ids of those files of a store that this step reads."""
        folder = storage.resolved(store)
        ids = {}
        for path, file_id in self._ids.items():
            parent, name = os.path.split(path)
            if storage.resolved(parent or ".") == folder:
                ids[name] = SketchFile(path).footer().id if file_id is None else file_id
        return ids

    def process(self, source: tuple[str, SketchFile]) -> Iterator[Any]:
        path, file = source
        with reading(file, self._selection) as (description, batches):
            for number, (scope, sketches) in enumerate(_checked_records(batches)):
                self._require_same_kind_of_scope(path, scope)
                if number == 0:
                    self._require_same_description(path, description)
                yield self._element(scope, sketches)
                if self.gives_spans:
                    yield beam.TaggedOutput(_SPANS, (scope.group or "", (scope.start, scope.end, path)))

    def _element(self, scope: Scope, sketches: list[Sketch]) -> WindowedValue:
        """A record as `BuildSketch` would give it."""
        value: object = sketches if len(sketches) > 1 else sketches[0]
        if scope.group is not None:
            description = self.description
            types = description.group_types if description.typed_keys else description.text_types
            value = (typed_key(scope.group, types), value)
        span = GLOBAL if scope.start is None or scope.end is None else (scope.start, scope.end)
        return _placed_in(span).with_value(value)

    def _require_same_kind_of_scope(self, path: str, scope: Scope) -> None:
        first = self._first.scope
        if (scope.group is None) != (first.group is None) or (scope.start is None) != (first.start is None):
            raise InputError(
                f"{path}: it differs from {self._first.path} in whether it has groups or windows"
            )

    def _require_same_description(self, path: str, description: Description) -> None:
        with listening(self._log.notify):
            shared = require_alike({self._first.path: self.description, path: description})
        if shared.typed_keys != self.description.typed_keys:
            raise InputError(
                f"{path}: its keys have other types than those of {self._first.path}; read each by itself"
            )


class _WarnOfOverlaps(beam.DoFn):
    """Takes a group with its windows, and warns where those of two files share some time."""

    def __init__(self, zone: str | None) -> None:
        self._zone = zone
        self._log = Log("ReadSketches")

    def process(self, element: tuple[str, Iterable[tuple[int, int, str]]]) -> None:
        _, windows = element
        for earlier, later in overlapping(sorted(map(_Window._make, windows))):
            if earlier.path != later.path:
                self._log.warn(
                    f"{earlier.path} and {later.path} both cover {time_text(later.start, self._zone)}, "
                    "so a union may count the same events twice"
                )


class ReadSketches(beam.PTransform):
    r"""Reads what `WriteSketches` or `--save` wrote, from a file, a store or a glob.

    Each record comes as `BuildSketch` gives it: a sketch or a list of several, paired with its key if it has
    one, and in its window if it has one. The first file is read when the pipeline is built, to see which.
    `since` and `until` keep the windows that lie within those times, and `only` the records of some keys.

    Args:
        path, since, until, only: As for `load`.

    >>> _ = Path("clicks.csv").write_text("time,user\n2025-03-01,ann\n2025-03-02,ann\n2025-03-02,bob\n")
    >>> _ = bs.report("clicks.csv", item="user", time="time", window="day", save="days.parquet")
    >>> with beam.Pipeline("FnApiRunner", argv=[]) as pipeline:
    ...     days = pipeline | transforms.ReadSketches("days.parquet", since="2025-03-02")
    ...     _ = days | beam.Map(lambda sketches: print(sketches[0].distinct()))
    2 (exact)
    """

    def __init__(
        self,
        path: str | os.PathLike[str],
        *,
        since: Any = None,
        until: Any = None,
        only: Iterable[Any] | None = None,
    ) -> None:
        super().__init__()
        self._pattern = os.fspath(path)
        self._since = since
        self._until = until
        self._only = only

    def display_data(self) -> dict[str, object]:
        return {"path": self._pattern}

    def expand(self, begin: PBegin) -> PCollection:
        paths = find_saved([self._pattern])
        selection = selection_of(self._since, self._until, self._only)
        sources = [(path, file) for path in paths for file in files_in(path, selection)]
        first = _first_record(sources)
        step = ReadSketchFile(first, selection, sources)
        files = begin | beam.Create(sources).with_output_types(Any)
        if step.gives_spans:
            sketches, spans = files | "Read" >> beam.ParDo(step).with_outputs(_SPANS, main="sketches")
            sketches.element_type = normalize(_element_type(first))
            spans.element_type = beam.typehints.KV[str, Any]
            warn_of_overlaps = _WarnOfOverlaps(first.description.counting.time_zone)
            _ = spans | "ByGroup" >> beam.GroupByKey() | "Overlaps" >> beam.ParDo(warn_of_overlaps)
        else:
            sketches = files | "Read" >> beam.ParDo(step).with_output_types(_element_type(first))
        if first.scope.start is not None and first.scope.end is not None:
            # The elements are in their windows already, which need not all be of one length.
            length = first.scope.end - first.scope.start
            with_windowing(sketches, beam.Windowing(windows_of(first.description.calendar or length)))
        return sketches


def _element_type(first: _FirstRecord) -> Any:
    if first.scope.group is None:
        return keyed_type(0)
    if first.description.typed_keys:
        return tuple[Any, Any]
    return keyed_type(max(len(first.description.groups), 1))


def _first_record(sources: Sequence[tuple[str, SketchFile]]) -> _FirstRecord:
    """Where all files are empty, it is that of the last file, with no group and no window."""
    for path, file in sources:
        with reading(file) as (description, batches):
            if batch := next(batches, None):
                return _FirstRecord(path, scopes_in(batch.slice(0, 1))[0], description)
    return _FirstRecord(path, Scope(), description)
