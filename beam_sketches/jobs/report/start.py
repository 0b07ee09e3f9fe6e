"""What a run starts from: the sketches that it goes on with, and the store that it will write.

Whatever can be known to be wrong with that store is refused here, before the events are counted.
"""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from beam_sketches.formats import storage
from beam_sketches.formats.files import Piece
from beam_sketches.formats.reading import Reader
from beam_sketches.ingest.layout import FEEDS
from beam_sketches.jobs.report.new_files import NewFiles, all_files, new_files
from beam_sketches.jobs.report.resumed import Resumed, survey
from beam_sketches.jobs.report.task import Task, prepare
from beam_sketches.jobs.spec import ReportSpec
from beam_sketches.model.errors import InputError, UsageError
from beam_sketches.model.notices import notify
from beam_sketches.model.runs import run_bounds
from beam_sketches.model.times.spans import Step, end_of, start_of, step_text
from beam_sketches.model.times.zones import time_text
from beam_sketches.store import files as saved_files
from beam_sketches.store.fit import Extent
from beam_sketches.store.folder import Store
from beam_sketches.store.header import Header, header_for
from beam_sketches.store.history import APPEND, OVERWRITE
from beam_sketches.store.names import file_name
from beam_sketches.store.remembered import Remembered
from beam_sketches.store.saved import SavedSketches
from beam_sketches.store.scopes import Scope
from beam_sketches.store.selection import ALL_TIMES, EVERYTHING, TimeRange
from beam_sketches.store.sketch_file import SketchFile, reading
from beam_sketches.store.snapshot import Snapshot


@dataclass(frozen=True)
class Target:
    """The store that a run writes, as it was when the run began."""

    snapshot: Snapshot
    extent: Extent
    inputs: NewFiles
    #: If the run goes on from this store's sketches, the ids of the files that it has read, by their names.
    ids: dict[str, str | None] | None


class Start(NamedTuple):
    """The `files` are those that are left to count."""

    task: Task
    files: list[Piece]
    resumed: Resumed
    target: Target | None = None


def start_of_run(spec: ReportSpec, files: list[Piece]) -> Start:
    """Look at the files' first rows, the resumed sketches and the store."""
    if spec.mode == APPEND:
        return saved_files.until_not_overtaken(lambda: _appending(spec, files))
    return saved_files.until_not_overtaken(lambda: _overwriting(spec, files))


def _overwriting(spec: ReportSpec, files: list[Piece]) -> Start:
    """The start of any run but an append."""
    store = Store(spec.save) if spec.save and saved_files.is_store(spec.save) else None
    ids = None
    if store and spec.resume and storage.resolved(spec.resume) == storage.resolved(store.path):
        snapshot, listed = store.read(EVERYTHING)
        if not listed:
            raise saved_files.missing_error(spec.resume)
        saved = saved_files.load_files(spec.resume, listed)
        ids = _ids_of(listed)
        seen_changes = snapshot.history.seen_changes
    else:
        saved = saved_files.load(spec.resume) if spec.resume else SavedSketches()
        seen_changes = saved.description.seen_changes
        if spec.resume and spec.format in FEEDS and saved_files.is_store(spec.resume):
            seen_changes = Store(spec.resume).snapshot().history.seen_changes
    resumed = survey(saved)
    task = _with_seen_changes(prepare(spec, files, resumed), seen_changes)
    if store is None or not (spec.mode or saved_files.saves_to_store(store.path, bool(task.window))):
        return Start(task, files, resumed)

    if ids is None:
        snapshot = store.snapshot()
    extent = _extent(spec, task)
    _check_fit(snapshot, extent, task, files)
    inputs = all_files(spec, files, snapshot.history, had_sketches=bool(snapshot.names))
    return Start(_keeping_out_erased(task, snapshot), files, resumed, Target(snapshot, extent, inputs, ids))


def _ids_of(listed: Sequence[SketchFile]) -> dict[str, str | None]:
    return {file.path.rpartition("/")[-1]: file.id for file in listed}


def _appending(spec: ReportSpec, files: list[Piece]) -> Start:
    """The run is like the store's newest sketches, and goes on from those of the windows that it has."""
    assert spec.save is not None
    store = Store(spec.save)
    snapshot = store.snapshot()
    like = survey(_first_record(snapshot))
    task = prepare(spec, files[:0], like)
    inputs = new_files(spec, files, snapshot.history, task.rows.times or ALL_TIMES)
    task = _with_counted(prepare(spec, inputs.pieces, like), inputs)
    extent = _extent(spec, task)

    names: list[str] = []
    if snapshot.names:
        names = _names_with_events(task, inputs.pieces) if task.window else snapshot.names
    extent.check(snapshot, _header_of(task), names, types_are_known=False)
    listed = [snapshot.files[name].identified() for name in names if name in snapshot.files]
    resumed = survey(saved_files.load_files(store.path, listed))
    if resumed.saved:
        task = _with_counted(prepare(spec, inputs.pieces, resumed), inputs)
    task = _with_seen_changes(task, snapshot.history.seen_changes)
    target = Target(snapshot, extent, inputs, _ids_of(listed))
    return Start(_keeping_out_erased(task, snapshot), inputs.pieces, resumed, target)


def _first_record(snapshot: Snapshot) -> SavedSketches:
    """The first record of the newest file that has any."""
    saved = SavedSketches(snapshot.path)
    for name in reversed(snapshot.names):
        with reading(snapshot.files[name].identified()) as (saved.description, batches):
            if records := next(batches, None):
                saved.put_all(records.slice(0, 1))
                break
    return saved


def _with_counted(task: Task, inputs: NewFiles) -> Task:
    return replace(task, rows=replace(task.rows, counted=inputs.counted))


def _with_seen_changes(task: Task, seen_changes: bytes) -> Task:
    return replace(task, layout=replace(task.layout, seen_changes=seen_changes))


def _keeping_out_erased(task: Task, snapshot: Snapshot) -> Task:
    remembered = Remembered(snapshot.path, snapshot.history.remembered, task.layout.groups)
    return replace(task, rows=replace(task.rows, remembered=remembered, window=task.window))


def _header_of(task: Task) -> Header:
    return header_for(task.description, [sketch.to_bytes() for sketch in task.plan.templates])


def _extent(spec: ReportSpec, task: Task) -> Extent:
    times = None
    if spec.mode == OVERWRITE and task.window and task.rows.times:
        times = TimeRange(spec.selection, task.layout.counting.time_zone)
        _require_whole_windows(times, task.window)
    length = task.window if isinstance(task.window, int) else None
    return Extent(spec.mode, times, has_windows=bool(task.window), window_length=length)


def _require_whole_windows(times: TimeRange, window: Step) -> None:
    for flag, bound in zip(("--since", "--until"), times.bounds, strict=True):
        if bound not in ALL_TIMES and start_of(window, bound) != bound:
            raise UsageError(
                f"{flag} {time_text(bound, times.zone)} cuts a window of --window {step_text(window)}, "
                "and --mode overwrite replaces only whole windows"
            )


def _check_fit(snapshot: Snapshot, extent: Extent, task: Task, files: Sequence[Piece]) -> None:
    """A misfit matters only with windows that stay. To know which do, the files must be read once more."""
    header = _header_of(task)
    with suppress(InputError):
        if not extent.check(snapshot, header, (), types_are_known=False):
            return
    names = _names_with_events(task, files) if task.window else [file_name(Scope())]
    if names:
        for notice in extent.check(snapshot, header, names, types_are_known=False):
            notify(notice)


def _names_with_events(task: Task, files: Sequence[Piece]) -> list[str]:
    """The names that a store has for the windows of the files' events."""
    assert task.window is not None
    starts: set[int] = set()
    for file in files:
        for chunk in Reader(file, task.layout, keep_going=True, threads=True, files=files):
            of_rows = start_of(task.window, task.rows.apply(chunk, file).batch.time)
            starts.update(np.unique(of_rows[run_bounds(of_rows)[:-1]]).tolist())
    return [file_name(Scope(None, start, end_of(task.window, start))) for start in sorted(starts)]
