"""`WriteSketches`: a PCollection of sketches as a file or a store."""

import os
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import apache_beam as beam
from apache_beam.pvalue import PCollection
from apache_beam.transforms.window import FixedWindows, GlobalWindows

from beam_sketches.formats import storage
from beam_sketches.ingest.names import with_keywords
from beam_sketches.model.errors import InputError, UsageError
from beam_sketches.model.notices import collecting, notify
from beam_sketches.store import files
from beam_sketches.store.description import Description
from beam_sketches.store.fit import Extent
from beam_sketches.store.folder import Store
from beam_sketches.store.header import Header
from beam_sketches.store.history import APPEND, ERASE, MODES, OVERWRITE, Entry
from beam_sketches.store.names import file_name
from beam_sketches.store.scopes import Record, Scope
from beam_sketches.store.staged_elsewhere import commit_staged, suffix_for
from beam_sketches.store.writing import Basis, Staged, Stager, Write
from beam_sketches.transforms.calendar_windows import calendar_of
from beam_sketches.transforms.common.beam_internals import steps_before
from beam_sketches.transforms.common.surroundings import description_of_sketches, runs_locally
from beam_sketches.transforms.stored.erasing import EraseStep
from beam_sketches.transforms.stored.loading import ReadSketchFile
from beam_sketches.transforms.stored.records import Shape, as_record, gathered, header_for_shapes, key_names


@contextmanager
def _in_keywords() -> Iterator[None]:
    """The block's errors and notices name keywords in place of flags."""
    try:
        with collecting() as notices:
            yield
    except (InputError, UsageError) as error:
        error.args = (with_keywords(str(error)),)
        raise
    for notice in notices:
        notify(notice._replace(text=with_keywords(notice.text)))


def _write_one_file(
    shaped: list[tuple[Shape, Record]], path: str, upstream: Description, named: tuple[str, ...]
) -> str:
    saved = gathered(record for _, record in shaped)
    shapes = {shape for shape, _ in shaped}
    saved.description = header_for_shapes(shapes, upstream, named, files.is_table(path)).description
    files.save(path, saved)
    return path


def _shape_of(shaped: Any) -> Any:
    shape, _ = shaped
    return shape


def _keyed_by_file(shaped: Any) -> Any:
    _, (scope, sketches) = shaped
    # A plain tuple is shuffled several times as fast as a named one.
    return file_name(scope), (tuple(scope), sketches)


def _header_in_store(
    shapes: set[Shape], upstream: Description, named: tuple[str, ...], path: str, mode: str | None
) -> Header:
    """The elements' header, with what it takes over from the store."""
    header = header_for_shapes(shapes, upstream, named, as_table=True)
    are_rows = any(shape.key_names for shape in shapes)
    if not mode and not are_rows:
        return header
    stored = files.until_not_overtaken(lambda: Store(path).snapshot().header())
    if stored is None:
        return header
    unnamed = key_names(len(header.description.groups))
    if are_rows and not named and stored.description.groups == unnamed:
        # Earlier releases took a row of two fields for a key and its sketches.
        header = header._replace(description=replace(header.description, groups=unnamed))
    return header.with_types_of(stored) if mode else header


class _Stage(beam.DoFn):
    """Takes the records of one of a store's files, and gives that file `Staged`."""

    def __init__(self, path: str, write: Write) -> None:
        self._path = path
        self._write = write

    def start_bundle(self) -> None:
        self._stager: Stager | None = None

    def process(self, file: tuple[str, Iterable[Record]], header: Header) -> Iterator[Any]:
        name, shuffled = file
        saved = gathered((Scope(*scope), sketches) for scope, sketches in shuffled)

        def stage() -> Staged:
            if self._stager is None:
                store = Store(self._path)
                self._stager = Stager(store, store.snapshot(), header, self._write)
            return self._stager.stage(name, saved.batches(), suffix_for(self._write))

        with _in_keywords():
            staged = files.until_not_overtaken(stage, between=self.start_bundle)
        yield staged


def _commit(staged: list[Staged], path: str, write: Write, header: Header) -> str:
    with _in_keywords():
        commit_staged(Store(path), write, header, staged)
    return path


class WriteSketches(beam.PTransform):
    """Saves sketches for `beam-sketches query`, `--resume`, `ReadSketches`, `bs.load` and SQL.

    Elements are as `BuildSketch` gives them, one for each key and window; or the rows of `beam.GroupBy`,
    whose fields without sketches are the key. The input must be bounded, and the output is the path. The
    keys' types are kept, as are the time zone, unit and rules of the steps before.

    A path that ends in .parquet is a store: a folder in which workers write a file for each window. Those
    take effect all at once. Any other path is one Avro file, whose bytes one worker holds, and which is
    replaced in one step.

    Args:
        path: Where to write, on any of Beam's file systems.
        mode: "append" adds each sketch to the store's of the same key and window, and "overwrite" replaces
            the windows. With none they are replaced too, with a warning if that loses events.
        write_id: The name of an append, which it needs. A store takes each name once.
        group: The names of the key's columns.

    >>> with beam.Pipeline("FnApiRunner", argv=[]) as pipeline:
    ...     sketches = pipeline | beam.Create([("north", bs.Summary().update(["ann"]))])
    ...     _ = sketches | transforms.WriteSketches("sites.parquet", group="site")
    >>> [record.columns for record in bs.load("sites.parquet")]
    [{'site': 'north'}]
    """

    def __init__(
        self,
        path: str | os.PathLike[str],
        *,
        mode: str | None = None,
        write_id: str | None = None,
        group: str | Sequence[str] | None = None,
    ) -> None:
        super().__init__()
        self._path = os.fspath(path)
        if mode not in (None, *MODES):
            raise ValueError(f'mode is "append" or "overwrite", not {mode!r:.80}')
        if mode == APPEND and not (write_id and isinstance(write_id, str)):
            raise ValueError(
                'mode="append" needs text for write_id, so that a repeated job does not count twice'
            )
        if mode != APPEND and write_id is not None:
            raise ValueError('write_id names a write with mode="append"')
        self._mode = mode
        self._write_id = write_id
        names = [name.strip() for name in group.split(",")] if isinstance(group, str) else list(group or ())
        if not all(name and isinstance(name, str) for name in names):
            raise ValueError(f"group takes the names of the key's columns, not {group!r:.80}")
        self._named = tuple(names)

    def display_data(self) -> dict[str, object]:
        shown = {"path": self._path, "mode": self._mode, "write_id": self._write_id}
        return {name: value for name, value in shown.items() if value}

    def expand(self, sketches: PCollection) -> PCollection:
        upstream = description_of_sketches(self.label, sketches) or Description()
        upstream = replace(upstream, calendar=calendar_of(sketches.windowing.windowfn))
        with _in_keywords():
            self._check(sketches, upstream)
        shaped = (
            sketches
            | "Store" >> beam.Map(as_record, upstream, self._named).with_output_types(Any)
            | "Unwindow" >> beam.WindowInto(GlobalWindows())
        )
        if not files.is_store(self._path):
            collected = shaped | "Collect" >> beam.combiners.ToList()
            return collected | "Write" >> beam.Map(_write_one_file, self._path, upstream, self._named)
        write = self._write_of(sketches)
        describe = beam.Map(_header_in_store, upstream, self._named, self._path, self._mode)
        header = beam.pvalue.AsSingleton(
            shaped
            | "Shapes" >> beam.Map(_shape_of).with_output_types(Any)
            | beam.combiners.ToSet()
            | "Describe" >> describe.with_output_types(Any)
        )
        return (
            shaped
            | "Name" >> beam.Map(_keyed_by_file).with_output_types(tuple[str, Any])
            | "ByFile" >> beam.GroupByKey()
            | "Stage" >> beam.ParDo(_Stage(self._path, write), header)
            | "Collect" >> beam.combiners.ToList()
            | "Commit" >> beam.Map(_commit, self._path, write, header)
        )

    def _extent(self, sketches: PCollection) -> Extent:
        windows = sketches.windowing.windowfn
        is_built = not any(isinstance(step, ReadSketchFile) for step in steps_before(sketches))
        length = windows.size.micros if isinstance(windows, FixedWindows) and is_built else None
        return Extent(self._mode, has_windows=not isinstance(windows, GlobalWindows), window_length=length)

    def _write_of(self, sketches: PCollection) -> Write:
        """Sketches that were read from this store are written back only if no other job has changed them."""
        steps = steps_before(sketches)
        reads = [step for step in steps if isinstance(step, ReadSketchFile)]
        ids = {name: file_id for read in reads for name, file_id in read.ids_in(self._path).items()}
        entries = [Entry(action=self._mode or OVERWRITE, write_id=self._write_id)]
        if not ids:
            return Write(self._extent(sketches), entries)
        if self._mode == APPEND:
            raise ValueError(f"{self.label} would append to {self._path} what ReadSketches reads from it")
        erasures = [Entry(action=ERASE, requests=step.count) for step in steps if isinstance(step, EraseStep)]
        if erasures and not any(hasattr(step, "sketch_kinds") for step in steps):
            entries = []  # nothing is built, so nothing is new
        return Write(self._extent(sketches), entries + erasures, Basis(ids))

    def _check(self, sketches: PCollection, upstream: Description) -> None:
        """Refuse, as early as can be, a write that would fail or lose something."""
        path = self._path
        if not sketches.is_bounded:
            raise ValueError(f"{self.label} writes when its input ends, so it needs bounded input")
        if self._mode:
            files.require_store(path, f"--mode {self._mode}")
        if runs_locally(sketches.pipeline) or not storage.is_remote(path):
            files.check_savable(path)
            if self._mode == APPEND:
                files.until_not_overtaken(lambda: self._check_fit(sketches, upstream))
        else:  # workers may be allowed what the launcher is not, so one of them tries as the job starts
            _ = sketches.pipeline | "Path" >> beam.Create([path]) | "Check" >> beam.Map(files.check_savable)
        for step in steps_before(sketches):
            if isinstance(step, ReadSketchFile) and step.leaves_out_of(path):
                raise ValueError(
                    f"{self.label} would replace {path} by the part of it that ReadSketches selects"
                )

    def _check_fit(self, sketches: PCollection, upstream: Description) -> None:
        """Compare with the store all that the steps before tell. The rest shows only in the elements."""
        snapshot = Store(self._path).snapshot()
        stored = snapshot.header()
        if stored is None:
            return
        description = replace(upstream, groups=self._named or stored.description.groups, types=())
        last_step, *_ = steps_before(sketches)
        header = Header(description, stored.columns, getattr(last_step, "sketch_kinds", ()))
        self._extent(sketches).check(snapshot, header, (), types_are_known=False)
