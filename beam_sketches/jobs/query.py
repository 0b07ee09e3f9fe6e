"""`query`: new questions, erasures and unions, for saved sketches."""

from collections.abc import Generator, Iterable, Iterator, Sequence
from contextlib import closing
from dataclasses import replace
from functools import partial

import pyarrow as pa

from beam_sketches.erasure.forms import ItemForm, form_of_saved
from beam_sketches.erasure.lists import read_lists
from beam_sketches.erasure.occurrences import Occurrences
from beam_sketches.erasure.receipts import receipts_for
from beam_sketches.erasure.requests import Requests
from beam_sketches.formats import storage
from beam_sketches.formats.files import Piece
from beam_sketches.formats.read_ahead import in_parallel
from beam_sketches.formats.sources import located
from beam_sketches.ingest.groups import cells_of
from beam_sketches.jobs import outputs
from beam_sketches.jobs.answering import Answered, Answering, Sums
from beam_sketches.jobs.cohorts import cohort_results
from beam_sketches.jobs.erasers import Eraser, item_columns, item_eraser
from beam_sketches.jobs.in_place import staged_erasure
from beam_sketches.jobs.observer import Observer, observing, stage
from beam_sketches.jobs.roll_up import RollUp
from beam_sketches.jobs.running import Running
from beam_sketches.jobs.saving import Saving
from beam_sketches.jobs.selected import FilesOf, SelectedRecords
from beam_sketches.jobs.spec import QuerySpec
from beam_sketches.model.errors import UsageError
from beam_sketches.model.notices import Level, Notice, collecting, note, notify_few, warn
from beam_sketches.results.figures import Figures
from beam_sketches.results.findings import Findings
from beam_sketches.results.held import Results
from beam_sketches.sketches.base import Sketch
from beam_sketches.store.description import Description
from beam_sketches.store.files import different_saved, files_in, until_not_overtaken
from beam_sketches.store.saved import SavedSketches
from beam_sketches.store.scopes import column_of
from beam_sketches.store.selection import EVERYTHING


def query(spec: QuerySpec, observer: Observer) -> Figures:
    """Answer from the selected records of the spec's files, after erasing from them and adding them up."""
    with observing(observer):
        storage.use_options(spec.beam)
        outputs.check_writable(spec)
        paths = different_saved(spec.files)
        selection = spec.selection
        # Only the whole of a file, with its items erased, may take its place.
        is_whole_file = len(paths) == 1 and selection == EVERYTHING and not spec.adds_up
        outputs.check_overwriting(spec, [] if is_whole_file else paths, saved_before=paths[0])
        is_in_place = bool(spec.save) and storage.resolved(spec.save or "") == storage.resolved(paths[0])
        with located(spec.forget) as lists:
            if spec.forget and is_in_place and not storage.is_special(paths[0]):
                return _erase_in_place(spec, paths[0], lists, observer)
            saving = Saving(spec, paths)
            read = partial(_selected, spec, paths, partial(files_in, selection=selection), observer)
            run = _Run(spec, until_not_overtaken(read), lists, observer)
        findings = run.answer_all()
        receipts = receipts_for(run.requests, run.found, from_saved=True) if spec.forget else []
        save = saving.checked(run.to_save, findings, run.requests.listed)
        figures = outputs.deliver(spec, findings, receipts, save, observer)
        if spec.forget and not (is_whole_file and spec.save) and not saving.writes_back:
            _note_files_unchanged(paths, is_whole_file)
        return figures


def _erase_in_place(spec: QuerySpec, path: str, lists: Sequence[Piece], observer: Observer) -> Figures:
    """As `erase` does, with the answers from the new files before those are committed."""

    def eraser_for(description: Description, records: Iterable[Sequence[Sketch]]) -> Eraser:
        layout = item_columns(description, spec.item)
        return item_eraser(lists, spec.forget_column, layout, description, records)

    with staged_erasure(path, eraser_for, observer) as erasure:
        read = partial(_selected, spec, [path], lambda _: erasure.files(), observer)
        records = until_not_overtaken(read, between=erasure.refresh)
        findings = _Run(replace(spec, save=None, mode=None), records, (), observer).answer_all()
        receipts = receipts_for(erasure.eraser.requests, erasure.found(), from_saved=True)
        return outputs.deliver(spec, findings, receipts, erasure.commit, observer)


def _selected(
    spec: QuerySpec, paths: Sequence[str], files_of: FilesOf, observer: Observer
) -> SelectedRecords:
    """Read the records, and tell the user of windows that were cut and of a selection that is empty."""
    with collecting() as notices:
        records = SelectedRecords(spec, paths, files_of, observer)
    notify_few(sorted(notice for notice in notices if notice.level is Level.NOTE))
    notify_few(notice for notice in notices if notice.level is Level.WARNING)
    selection = spec.selection
    if not records and selection != EVERYTHING:
        conditions = []
        if selection.limits_time:
            conditions.append("lies within --since and --until")
        if selection.only is not None:
            conditions.append("is of a group of --only")
        if selection.where:
            conditions.append("meets --where")
        warn(f"no saved window {' and '.join(conditions)}")
    columns = records.description.groups
    if any(len(cells_of(group, len(columns))) < len(columns) for group in selection.only or ()):
        warn(f"--only takes a whole group, which has {','.join(columns)}; --where takes values of one column")
    return records


def _note_files_unchanged(paths: Sequence[str], is_whole_file: bool) -> None:
    subject = f"{paths[0]} is" if len(paths) == 1 else "the files are"
    remedy = f"add --save {paths[0]}" if is_whole_file else "run `beam-sketches erase`"
    if len(paths) > 1:
        remedy += " on each"
    note(f"{subject} unchanged; {remedy} to erase the items there too")


class _Run:
    """One pass over the selected records, which gathers what the job delivers."""

    def __init__(
        self, spec: QuerySpec, records: SelectedRecords, lists: Sequence[Piece], observer: Observer
    ) -> None:
        self._spec = spec
        self._records = records
        self._observer = observer
        counting = records.description.counting
        layout = item_columns(records.description, spec.item)
        form = ItemForm()
        if lists or spec.count:
            form = form_of_saved(layout.parts or records.description.item, records.each_opened())
        self.requests = Requests(
            read_lists(lists, spec.forget_column, layout, form), counting.normalize, form
        )
        self.found = Occurrences()
        self.to_save = SavedSketches()
        self._questions = spec.questions(counting, form)
        names_files = len(records.paths) > 1 and not spec.adds_up
        self._roll_up = RollUp(spec, records.description, records.paths[0])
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
        spec = self._spec
        if spec.adds_up:
            batches = answering.in_whole_unions(batches, self.found)
        if not (spec.every or spec.cohorts):
            self._keep_all(in_parallel(answering.answer, batches))
        elif self._records:
            with closing(in_parallel(answering.sums_of, batches)) as all_sums:
                if spec.cohorts:
                    self._keep_cohorts(all_sums)
                else:
                    results = Running(self._records, self._roll_up, spec.memory).results(all_sums)
                    self._keep_all(in_parallel(answering.answer_sums, results))

    def _keep_cohorts(self, all_sums: Iterable[Sums]) -> None:
        step = self._roll_up.step or self._records.description.calendar
        last_end = int(column_of(self._records.target_spans(), "last").max())
        for scope, result in cohort_results(all_sums, step, last_end, self._spec.confidence):
            self._results.put(scope, result)

    def _keep_all(self, all_answered: Generator[Answered, None, None]) -> None:
        with closing(all_answered):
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
        return self._roll_up.described(description)
