"""Saving what a run has counted."""

from collections.abc import Callable
from typing import NamedTuple

from beam_sketches.jobs.observer import Observer
from beam_sketches.jobs.report.outcome import Outcome
from beam_sketches.jobs.report.start import Start, Target
from beam_sketches.jobs.report.task import Inputs
from beam_sketches.jobs.spec import ReportSpec
from beam_sketches.model.notices import collecting, inform
from beam_sketches.results.findings import Findings
from beam_sketches.store import files
from beam_sketches.store.by_file import digests_of, header_of_saved
from beam_sketches.store.folder import Store
from beam_sketches.store.history import APPEND, ERASE, OVERWRITE, Entry
from beam_sketches.store.saved import SavedSketches
from beam_sketches.store.writing import Basis, Write, write_saved


class Counted(NamedTuple):
    """One count of a run's events, and what it began with."""

    start: Start
    inputs: Inputs
    outcome: Outcome
    findings: Findings


def save(spec: ReportSpec, counted: Counted, count_again: Callable[[], Counted], observer: Observer) -> None:
    """Save the sketches. If another job has changed those that they went on from, they are counted again."""
    assert spec.save is not None
    if counted.start.target is None:
        files.save(spec.save, _sketches(counted))
        observer.saved()
        return

    def again() -> tuple[SavedSketches, Write] | None:
        inform(f"another job has written {spec.save} meanwhile, so the events are added to what it left")
        with collecting():
            return _to_write(spec, count_again())

    if first := _to_write(spec, counted):
        write_saved(Store(spec.save), *first, again, on_effect=observer.saved)


def _sketches(counted: Counted) -> SavedSketches:
    sketches = counted.outcome.to_save
    sketches.description = counted.findings.describe()
    return sketches


def _to_write(spec: ReportSpec, counted: Counted) -> tuple[SavedSketches, Write] | None:
    """None for an append that has nothing new for a store that exists."""
    target = counted.start.target
    assert target is not None
    history = target.snapshot.history
    if spec.mode == APPEND:
        if not target.inputs.pieces and target.snapshot.newest:
            return None
        target.inputs.require_unchanged()
    sketches = _sketches(counted)
    is_from_elsewhere = bool(spec.resume) and target.ids is None
    write = Write(
        target.extent,
        _entries(spec, counted, target),
        _basis(counted, target, sketches),
        erasures_applied=0 if is_from_elsewhere else len(history.remembered),
        lists=counted.inputs.requests.listed.sha256,
    )
    return sketches, write


def _entries(spec: ReportSpec, counted: Counted, target: Target) -> list[Entry]:
    """A run that resumes the store adds to it, and its requests reach every window."""
    with_rows_outside = {piece.file for piece in counted.outcome.pieces if piece.outside}
    loaded = target.inputs.as_loaded(counted.start.task.rows.times, with_rows_outside)
    action = OVERWRITE if target.ids is None else APPEND
    # If the run has gone on from this store, that has the earlier changes of a feed already.
    seen_changes = counted.outcome.seen_changes
    if target.ids is None:
        seen_changes = counted.findings.describe().seen_changes
    entries = [Entry(action=action, write_id=spec.write_id, files=loaded, seen_changes=seen_changes)]
    if spec.resume and spec.forget and target.ids is not None:
        listed = counted.inputs.requests.listed
        entries.append(Entry(action=ERASE, requests=len(listed.requests), sha256=listed.sha256))
    return entries


def _basis(counted: Counted, target: Target, sketches: SavedSketches) -> Basis | None:
    if target.ids is None:
        return None
    resumed = counted.start.resumed.saved
    unchanged: set[str] = set()
    if resumed and header_of_saved(resumed).schema == header_of_saved(sketches).schema:
        before = digests_of(resumed)
        unchanged = {name for name, digest in digests_of(sketches).items() if before.get(name) == digest}
        unchanged &= target.ids.keys()
    return Basis(
        target.ids,
        is_complete=True,
        unchanged=frozenset(unchanged),
        entries=len(target.snapshot.history.entries),
    )
