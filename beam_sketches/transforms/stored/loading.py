"""`ReadSketches`: saved sketches as a PCollection."""

import os
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import apache_beam as beam
from apache_beam.pvalue import PBegin, PCollection
from apache_beam.typehints.typehints import normalize
from apache_beam.utils.windowed_value import WindowedValue

from beam_sketches.formats.group_types import TEXT, typed_key
from beam_sketches.lanes.plan import GLOBAL
from beam_sketches.model.errors import InputError
from beam_sketches.model.notices import Log, listening
from beam_sketches.model.quantities import NO_TIME
from beam_sketches.model.times.zones import time_text
from beam_sketches.sketches.base import from_bytes
from beam_sketches.store.files import find_saved, is_table, parts_in, reading, selection_for
from beam_sketches.store.folder import Part
from beam_sketches.store.records import Description, Scope, Selection, require_alike
from beam_sketches.transforms.calendar_windows import windows_of
from beam_sketches.transforms.common.beam_internals import with_windowing
from beam_sketches.transforms.common.windows import just_before, window_of
from beam_sketches.transforms.read import keyed_type

_SPANS = "spans"


class ReadPart(beam.DoFn):
    """Gives a file's records, which must be like those of the `first` file, and to `_SPANS` their scopes."""

    def __init__(
        self, first: str, scope: Scope, description: Description, selection: Selection, paths: list[str]
    ) -> None:
        self._first, self._scope, self.description, self._selection = first, scope, description, selection
        self._paths, self._log = paths, Log("ReadSketches")
        #: Whether windows of several files may overlap.
        self.gives_spans = len(paths) > 1 and scope.start is not None

    def leaves_out_of(self, path: str) -> bool:
        """Whether writing what this step reads to the path would lose records that it does not select."""
        since, until, only = self._selection
        lossy = only is not None or ((since, until) != (None, None) and not is_table(path))
        return lossy and os.path.realpath(path) in map(os.path.realpath, self._paths)

    def process(self, source: tuple[str, Part]) -> Iterator[Any]:
        (path, part), own = source, self.description
        types = own.group_types if own.typed_keys else (TEXT,) * len(own.groups)
        with reading(part, self._selection) as (description, records):
            for number, ((group, start, end), stored) in enumerate(records):
                if (group is None, start is None) != (self._scope.group is None, self._scope.start is None):
                    raise InputError(
                        f"{path}: it differs from {self._first} in whether it has groups or windows"
                    )
                if not number:
                    self._require_alike(path, description)
                span = GLOBAL if start is None or end is None else (start, end)
                value: object = [*map(from_bytes, stored)] if len(stored) > 1 else from_bytes(stored[0])
                yield WindowedValue(
                    value if group is None else (typed_key(group, types), value),
                    just_before(span[1]),
                    (window_of(span),),
                )
                if self.gives_spans:
                    yield beam.TaggedOutput(_SPANS, (group or "", (start, end, path)))

    def _require_alike(self, path: str, description: Description) -> None:
        with listening(self._log.notify):
            both = require_alike({self._first: self.description, path: description})
        if both.typed_keys != self.description.typed_keys:
            raise InputError(
                f"{path}: its keys have other types than those of {self._first}; read each by itself"
            )


class _WarnOfOverlaps(beam.DoFn):
    """Takes one group's windows, each with its file."""

    def __init__(self, zone: str | None) -> None:
        self._zone, self._log = zone, Log("ReadSketches")

    def process(self, element: tuple[str, Iterable[tuple[int, int, str]]]) -> None:
        reached, earlier = NO_TIME, ""
        for start, end, path in sorted(element[1]):
            if start < reached and path != earlier:
                self._log.warn(
                    f"{earlier} and {path} both cover {time_text(start, self._zone)}, "
                    "so a union may count the same events twice"
                )
            reached, earlier = max((reached, earlier), (end, path))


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
        self._pattern, self._wanted = os.fspath(path), (since, until, only)

    def display_data(self) -> dict[str, object]:
        return {"path": self._pattern}

    def expand(self, begin: PBegin) -> PCollection:
        paths = find_saved([self._pattern])
        selection = selection_for(paths[0], *self._wanted)
        sources = [(path, part) for path in paths for part in parts_in(path, selection)]
        first, scope, description = _first_record(sources)
        read = beam.ParDo(step := ReadPart(first, scope, description, selection, paths))
        columns = 0 if scope.group is None else max(len(description.groups), 1)
        kind = tuple[Any, Any] if columns and description.typed_keys else keyed_type(columns)
        files = begin | beam.Create(sources).with_output_types(Any)
        if step.gives_spans:
            sketches, spans = files | "Read" >> read.with_outputs(_SPANS, main="sketches")
            sketches.element_type, spans.element_type = normalize(kind), beam.typehints.KV[str, Any]
            _ = (
                spans
                | "ByGroup" >> beam.GroupByKey()
                | "Overlaps" >> beam.ParDo(_WarnOfOverlaps(description.counting.time_zone))
            )
        else:
            sketches = files | "Read" >> read.with_output_types(kind)
        if scope.start is not None and scope.end is not None:
            # The elements are in their windows already, which need not all be of one length.
            with_windowing(
                sketches, beam.Windowing(windows_of(description.calendar or scope.end - scope.start))
            )
        return sketches


def _first_record(sources: Sequence[tuple[str, Part]]) -> tuple[str, Scope, Description]:
    for path, part in sources:
        with reading(part) as (description, records):
            for scope, _ in records:
                return path, scope, description
    return path, Scope(), description
