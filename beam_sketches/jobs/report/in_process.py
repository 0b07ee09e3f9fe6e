"""Counting and answering in this process, without Beam."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from beam_sketches.in_process.combining import Combining
from beam_sketches.in_process.ordered import Built, drive
from beam_sketches.in_process.small import Small
from beam_sketches.in_process.sources import Source
from beam_sketches.jobs.observer import Observer
from beam_sketches.jobs.report.intake import Intake
from beam_sketches.jobs.report.outcome import Outcome, answered, without_requested
from beam_sketches.jobs.report.scratch import Scratch
from beam_sketches.jobs.report.task import Inputs, Task
from beam_sketches.lanes.plan import Plan, check_combining
from beam_sketches.model.notices import Level, Notice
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
        combining = Combining(task.plan, grouped, task.window, inputs.resumed)
        outcome = answer_all(combining.run(inputs.files, (first_pass.chunks, intake.chunks), erase))
    else:
        source = Source(inputs.files, intake.chunks, {sketch.seed for sketch in task.plan.templates})
        outcome = drive(
            task.plan, source, answer_all, grouped=grouped, window=task.window, earlier=inputs.resumed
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


def _answer_all(task: Task, inputs: Inputs, observer: Observer, counted: Iterator[Built | Small]) -> Outcome:
    outcome = Outcome(task)
    for scopes in counted:
        if isinstance(scopes, Small):
            _answer_small(scopes, task, inputs, outcome)
            if task.keep_sketches:
                _keep_small(scopes, inputs, outcome, observer)
        else:
            _answer_built(scopes, task, inputs, outcome)
        observer.count_results(len(outcome.results))
    return outcome


def _answer_built(built: Built, task: Task, inputs: Inputs, outcome: Outcome) -> None:
    # Combining takes the requested items out of the events, but resumed sketches may still have them.
    already_erased = task.plan.combine and not inputs.resumed
    sketches, answer = answered(built.scope, built.sketches, task, inputs.requests, already_erased)
    outcome.add(answer)
    if built.last and task.keep_sketches:
        # The last running result is saved as the group's whole, with no time.
        outcome.to_save.add(Scope(built.scope.group) if task.plan.every else built.scope, sketches)


def _answer_small(small: Small, task: Task, inputs: Inputs, outcome: Outcome) -> None:
    """Answer for many small scopes from their plain counts."""
    seed = task.plan.templates[0].seed
    owners, items = small.counted(seed)
    is_left = inputs.requests.erased_among(items, seed).value > 0
    forgets = small.forgets()
    insertions = np.diff(small.bounds) - forgets
    outcome.results.put_counts(small.scopes, insertions, forgets, owners[is_left], items[is_left])
    outcome.events_without_sketch += len(small.events)


def _keep_small(small: Small, inputs: Inputs, outcome: Outcome, observer: Observer) -> None:
    """Small scopes get sketches only to be saved."""
    for scope, built in zip(small.scopes, small.sketches(), strict=True):
        sketches, _ = without_requested(built, inputs.requests, already_erased=small.forgets_applied)
        outcome.to_save.add(scope, sketches)
        observer.count_results(len(outcome.to_save))
