"""`query`: new questions, erasures and unions, for saved sketches."""

import os
from collections.abc import Iterator, Sequence
from contextlib import closing
from dataclasses import replace

import pyarrow as pa

from beam_sketches.erasure.lists import read_requests
from beam_sketches.erasure.occurrences import Occurrences, has_binary_ids
from beam_sketches.erasure.receipts import receipts_for
from beam_sketches.erasure.requests import Requests
from beam_sketches.formats import storage
from beam_sketches.formats.read_ahead import in_parallel
from beam_sketches.ingest.layout import Layout
from beam_sketches.jobs import outputs
from beam_sketches.jobs.answering import Answered, Answering
from beam_sketches.jobs.observer import Observer, observing, stage
from beam_sketches.jobs.selected import SelectedRecords
from beam_sketches.jobs.spec import QuerySpec
from beam_sketches.model.errors import UsageError
from beam_sketches.model.notices import Level, Notice, collecting, note, notify_few, warn
from beam_sketches.results.figures import Figures
from beam_sketches.results.findings import Findings
from beam_sketches.results.held import Results
from beam_sketches.store.description import Description
from beam_sketches.store.files import find_saved
from beam_sketches.store.saved import SavedSketches
from beam_sketches.store.selection import EVERYTHING, Selection, selection_of


def query(spec: QuerySpec, observer: Observer) -> Figures:
    """Answer from the selected records of the spec's files, after erasing from them and adding them up."""
    with observing(observer):
        storage.use_options(spec.beam)
        outputs.check_writable(spec)
        paths = _different_paths(spec.files)
        selection = selection_of(spec.since, spec.until, spec.only)
        # Only the whole of a file, with its items erased, may take its place.
        is_whole_file = len(paths) == 1 and selection == EVERYTHING and not spec.union
        outputs.check_overwriting(spec, [] if is_whole_file else paths, saved_before=paths[0])
        run = _Run(spec, _selected(paths, selection, spec.union, observer), observer)
        findings = run.answer_all()
        receipts = receipts_for(run.requests, run.found, from_saved=True) if spec.forget else []
        figures = outputs.deliver(spec, findings, run.to_save, receipts, observer)
        if spec.forget and not (is_whole_file and spec.save):
            _note_files_unchanged(paths, is_whole_file)
        return figures


def _different_paths(patterns: Sequence[str]) -> list[str]:
    """The files and stores that the patterns stand for, or an error if any is among them twice."""
    seen: dict[object, str] = {}
    for path in find_saved(patterns):
        identity: object = path
        if os.path.exists(path):
            status = os.stat(path)
            identity = (status.st_dev, status.st_ino)
        if identity in seen:
            again = "given twice" if seen[identity] == path else f"{seen[identity]} again"
            raise UsageError(f"{path} is {again}, so its windows would count twice")
        seen[identity] = path
    return list(seen.values())


def _selected(
    paths: Sequence[str], selection: Selection, union: str | None, observer: Observer
) -> SelectedRecords:
    """Read the records, and tell the user of windows that were cut and of a selection that is empty."""
    with collecting() as notices:
        records = SelectedRecords(paths, selection, union, observer)
    notify_few(sorted(notice for notice in notices if notice.level is Level.NOTE))
    notify_few(notice for notice in notices if notice.level is Level.WARNING)
    if not records and selection != EVERYTHING:
        conditions = []
        if selection.limits_time:
            conditions.append("lies within --since and --until")
        if selection.only is not None:
            conditions.append("is of a group of --only")
        warn(f"no saved window {' and '.join(conditions)}")
    return records


def _note_files_unchanged(paths: Sequence[str], is_whole_file: bool) -> None:
    subject = f"{paths[0]} is" if len(paths) == 1 else "the files are"
    remedy = (
        f"add --save {paths[0]}" if is_whole_file else "run `query FILE --forget ... --save FILE` on each"
    )
    note(f"{subject} unchanged; {remedy} to erase the items there too")


class _Run:
    """One pass over the selected records, which gathers what the job delivers."""

    def __init__(self, spec: QuerySpec, records: SelectedRecords, observer: Observer) -> None:
        self._spec = spec
        self._records = records
        self._observer = observer
        counting = records.description.counting
        layout = Layout(spec.item or None)
        layout = layout.parted() or layout  # "user,site" names the two columns of a composite item
        ids_are_binary = bool(spec.forget or spec.count) and has_binary_ids(records.each_opened())
        listed = read_requests(spec.forget, spec.forget_column, layout)
        self.requests = Requests(listed, counting.normalize, ids_are_binary)
        self.found = Occurrences()
        self.to_save = SavedSketches()
        self._questions = spec.questions(len(layout.parts), counting, ids_are_binary)
        names_files = len(records.paths) > 1 and not spec.union
        self._results = Results(self._questions, records.paths if names_files else ())
        self._warnings: dict[Notice, None] = {}

    def answer_all(self) -> Findings:
        """Work out every result, and then give the first few warnings about them."""
        with stage(self._observer, "answering", len(self._records)), collecting() as warnings:
            self._answer_batches()
        if self._spec.save and self._records.repeats_scope:
            raise UsageError(
                "several files have the same group and window, so --save needs --union or --keep-last"
            )
        for warning in self._records.counted_twice:
            warn(warning)
        notify_few([*warnings, *self._warnings])
        counting = self._records.description.counting
        return Findings(self._results, self._questions, counting, self._description, self._records.paths)

    def _answer_batches(self) -> None:
        answering = Answering(self._spec, self._records, self.requests, self._results)
        batches = self._in_turn(self._records.batches(self._spec.keep_last))
        if self._spec.union:
            batches = answering.in_whole_unions(batches, self.found)
        with closing(in_parallel(answering.answer, batches)) as all_answered:
            for answered in all_answered:
                self._keep(answered)

    def _in_turn(self, batches: Iterator[pa.Table]) -> Iterator[pa.Table]:
        """The same batches, each of which counts as progress."""
        for batch in batches:
            yield batch
            self._observer.advance(len(batch))

    def _keep(self, answered: Answered) -> None:
        for rows in answered.results:
            self._results.put_all(rows)
        for records in answered.to_save:
            self.to_save.put_all(records)
        self.found.add(answered.found)
        self._warnings.update(dict.fromkeys(answered.warnings))

    def _description(self) -> Description:
        """That of the records, as the erasures and the union leave them."""
        description = self._records.description
        if self.requests.items:
            description = replace(description, erased=True)
        if self._spec.union in ("groups", "all"):
            description = replace(description, groups=(), types=(), typed_keys=False)
        return description
