"""The steps of `report` and `sample`, from the spec to the figures."""

from collections import Counter
from dataclasses import replace
from functools import cache, partial

from beam_sketches.erasure.lists import read_lists
from beam_sketches.erasure.receipts import Receipt, receipts_for
from beam_sketches.erasure.requests import Requests
from beam_sketches.formats import storage
from beam_sketches.formats.feeds import seen
from beam_sketches.formats.files import Piece
from beam_sketches.formats.group_types import TEXT, fitting
from beam_sketches.formats.sources import STANDARD_INPUT, located
from beam_sketches.jobs import outputs
from beam_sketches.jobs.observer import Observer, observing, stage
from beam_sketches.jobs.report import in_process, storing
from beam_sketches.jobs.report.after_reading import check_whole, give_notices
from beam_sketches.jobs.report.below_zero import tell_of_below_zero
from beam_sketches.jobs.report.dated_forgets import dated_forget_warning
from beam_sketches.jobs.report.exact import with_truth
from beam_sketches.jobs.report.first_run import compile_side_by_side
from beam_sketches.jobs.report.intake import write_bad_rows
from beam_sketches.jobs.report.outcome import Outcome
from beam_sketches.jobs.report.scratch import scratch_in
from beam_sketches.jobs.report.start import start_of_run
from beam_sketches.jobs.report.storing import Counted
from beam_sketches.jobs.report.task import Inputs, Task
from beam_sketches.jobs.spec import ReportSpec
from beam_sketches.model.arrays import single
from beam_sketches.model.errors import UsageError
from beam_sketches.model.notices import warn
from beam_sketches.results.figures import Figures
from beam_sketches.results.findings import Findings, Stream
from beam_sketches.results.held import Results
from beam_sketches.sketches.many import sets
from beam_sketches.store.description import Description
from beam_sketches.store.records import sketches_of


def report(spec: ReportSpec, observer: Observer) -> Figures:
    """Read the spec's events into sketches, and answer from them. A `SampleSpec` draws items."""
    with observing(observer):
        _check(spec)
        with located(spec.files) as files, located(spec.forget) as lists:
            outputs.check_overwriting(spec, [file.path for file in files if file.path], spec.resume)
            count = partial(_counted, spec, files, lists, observer)
            counted = count()
            receipts = _receipts(counted.inputs, counted.outcome) if spec.forget else []
            save = partial(storing.save, spec, counted, count, observer)
            return outputs.deliver(spec, counted.findings, receipts, save, observer)


def _check(spec: ReportSpec) -> None:
    """Refuse what is wrong whatever the files hold."""
    if [*spec.files, *spec.forget].count(STANDARD_INPUT) > 1:
        raise UsageError("standard input can be read only once")
    if spec.exact and spec.continuing_flag:
        raise UsageError(f"--exact needs all the events, and those before {spec.continuing_flag} are gone")
    storage.use_options(spec.beam)
    outputs.check_writable(spec)


def _counted(spec: ReportSpec, files: list[Piece], lists: list[Piece], observer: Observer) -> Counted:
    """Count the events into the saved sketches as they are now, and give the notices."""
    start = start_of_run(spec, files)
    task = start.task
    listed = read_lists(lists, spec.forget_column, task.layout, task.form)
    requests = Requests(listed, task.layout.counting.normalize, task.form)
    knows_erasures = bool(
        start.target and start.target.ids is not None and start.target.snapshot.history.erasures
    )
    inputs = Inputs(start.files, start.resumed, requests, knows_erasures)
    outcome = _count(spec, task, inputs, observer)
    if spec.exact:
        with stage(observer, "counting exactly", inputs.size):
            outcome.results = with_truth(outcome.results, task, inputs, observer)
    give_notices(spec, task, outcome, dated_forget_warning(task, inputs.files, outcome.pieces))
    subtractions = [piece.subtractions for piece in outcome.pieces]
    tell_of_below_zero(task, inputs, subtractions, outcome.taken_by_stream.values())
    return Counted(start, inputs, outcome, _findings(spec, task, inputs, outcome))


def _count(spec: ReportSpec, task: Task, inputs: Inputs, observer: Observer) -> Outcome:
    """Build the sketches and ask them, on Beam if the spec has any of its options."""
    if spec.beam and inputs.files:
        # Only now is Beam loaded, so that a mistake is reported without waiting for it.
        from beam_sketches.jobs.report import beam_runner, on_beam

        runner = beam_runner.Runner(spec.beam)
        execute = partial(on_beam.execute, runner)
        scratch_parent = runner.temp_location
    else:
        if not inputs.resumed.saved:
            compile_side_by_side(task.plan.templates)
        execute = partial(in_process.execute)
        scratch_parent = None
    passes = 2 if spec.combine and not spec.beam else 1
    with stage(observer, "reading", passes * inputs.size), scratch_in(scratch_parent) as scratch:
        outcome = execute(task, inputs, scratch, observer)
        check_whole(task, inputs, outcome)
        if spec.bad_rows:
            write_bad_rows(spec.bad_rows, scratch)
    return outcome


def _findings(spec: ReportSpec, task: Task, inputs: Inputs, outcome: Outcome) -> Findings:
    """The results, with the counts of late, skipped and bad rows where the flags allow any."""
    late: Counter[Stream] = Counter()
    for piece in outcome.pieces:
        late.update(dict(piece.late))
    left_out = {}
    if spec.skip_empty:
        left_out["skipped"] = sum(piece.skipped for piece in outcome.pieces)
    if spec.bad_rows:
        left_out["bad_rows"] = sum(piece.bad_rows for piece in outcome.pieces)
    resumed = inputs.resumed.saved.description
    description = replace(
        task.description,
        erased=bool(inputs.requests.items) or resumed.erased,
        seen_changes=seen.joined([task.layout.seen_changes, outcome.seen_changes]),
    )
    if warning := resumed.other_item(description):
        warn(f"--resume: {warning}")
    return Findings(
        outcome.results,
        task.questions,
        task.layout.counting,
        describe=cache(partial(_with_types_that_fit, description, outcome.results)),
        names=[file.name for file in inputs.files],
        late=late if spec.continuing_flag else None,
        left_out=left_out,
    )


def _with_types_that_fit(description: Description, results: Results) -> Description:
    """A group column is text unless its type can hold the groups of all results."""
    if not description.types:
        return description
    types = fitting(description.types, (single(batch["group"]) for batch in results.batches()))
    return replace(description, types=() if set(types) <= {TEXT} else types)


def _receipts(inputs: Inputs, outcome: Outcome) -> list[Receipt]:
    found = outcome.found
    for piece in outcome.pieces:
        found.add(piece.found)
    matcher = inputs.requests.matcher
    for records in inputs.resumed.saved.batches():
        exact, others = sets.opened(sketches_of(records))
        matcher.look_at_columns(exact.columns, found)
        for open_sketches in others.values():
            matcher.look_at_sketches(open_sketches(), found)
    return receipts_for(inputs.requests, found, from_saved=bool(inputs.resumed.saved))
