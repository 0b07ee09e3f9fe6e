"""Counting and answering in this process, without Beam."""

from collections.abc import Iterator
from functools import partial

from beam_sketches.in_process.combining import Combining
from beam_sketches.in_process.ordered import Built, drive
from beam_sketches.in_process.sources import Source
from beam_sketches.jobs.observer import Observer
from beam_sketches.jobs.report.intake import Intake
from beam_sketches.jobs.report.outcome import Outcome, answered
from beam_sketches.jobs.report.scratch import Scratch
from beam_sketches.jobs.report.task import Inputs, Task
from beam_sketches.lanes.plan import Plan, check_combining
from beam_sketches.model.notices import Level, Notice
from beam_sketches.store.records import ExactRecords
from beam_sketches.store.scopes import Scope

_TRY_COMBINE = Notice(
    Level.NOTE,
    "the events were sorted through the disk; --combine counts them without sorting, which is faster",
)


def execute(task: Task, inputs: Inputs, scratch: Scratch, observer: Observer) -> Outcome:
    """Build the sketches, and answer from each as soon as it is ready."""
    intake = Intake(task, inputs, scratch, observer)
    grouped = bool(task.layout.group)
    answer_all = partial(_answer_all, task, inputs, observer)
    if task.plan.combine:
        # The first of the two passes has an intake of its own, so that no row is reported on twice.
        first_pass = Intake(task, inputs, scratch, observer)
        erase = partial(inputs.requests.erased_among, seed=task.plan.seeds[0])
        combining = Combining(task.plan, grouped, task.window, inputs.resumed.saved)
        outcome = answer_all(combining.run(inputs.files, (first_pass.chunks, intake.chunks), erase))
    else:
        source = Source(inputs.files, intake.chunks, {sketch.seed for sketch in task.plan.templates})
        outcome = drive(
            task.plan, source, answer_all, grouped=grouped, window=task.window, earlier=inputs.resumed.saved
        )
        if source.used_disk and not intake.needs_order and _could_combine(task.plan):
            outcome.notices[_TRY_COMBINE] = None
    outcome.pieces = [intake.summaries[name] for name in sorted(intake.summaries)]
    return outcome


def _could_combine(plan: Plan) -> bool:
    try:
        check_combining(plan.templates, plan.halve_every, "--combine")
    except ValueError:
        return False
    return True


def _answer_all(
    task: Task, inputs: Inputs, observer: Observer, counted: Iterator[Built | ExactRecords]
) -> Outcome:
    outcome = Outcome(task)
    for built in counted:
        if isinstance(built, ExactRecords):
            _answer_exact(built, task, inputs, outcome)
        else:
            _answer_built(built, task, inputs, outcome)
        observer.count_results(len(outcome.results))
    return outcome


def _answer_built(built: Built, task: Task, inputs: Inputs, outcome: Outcome) -> None:
    # Combining takes the requested items out of the events, but resumed sketches may still have them.
    already_erased = task.plan.combine and not inputs.resumed.saved
    sketches, answer = answered(built.scope, built.sketches, task, inputs.requests, already_erased)
    outcome.add(answer)
    if built.last and task.keep_sketches:
        # The last running result is saved as the group's whole, with no time.
        outcome.to_save.add(Scope(built.scope.group) if task.plan.every else built.scope, sketches)


def _answer_exact(records: ExactRecords, task: Task, inputs: Inputs, outcome: Outcome) -> None:
    columns, matches = inputs.requests.erased_from_columns(records.columns)
    records = records._replace(columns=columns)
    outcome.found.add_matches(matches)
    outcome.add_exact(records)
    if task.keep_sketches:
        outcome.to_save.put_all(records.stored())
