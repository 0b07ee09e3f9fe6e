"""`report` and `sample` on the in-process drivers."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from beam_sketches.cli.messages import ProgressBar
from beam_sketches.cli.running.intake import Intake, Outcome, answered
from beam_sketches.cli.running.job import Inputs, Job
from beam_sketches.cli.running.scratch import Scratch
from beam_sketches.in_process.combining import Combining
from beam_sketches.in_process.ordered import Built, drive
from beam_sketches.in_process.small import Small
from beam_sketches.in_process.sources import Source
from beam_sketches.lanes.plan import check_combining
from beam_sketches.store.records import Scope

_TRY_COMBINE = (
    "the events were sorted through the disk; --combine counts them without sorting, which is faster"
)


def execute(scratch: Scratch, job: Job, inputs: Inputs) -> Outcome:
    """Build the sketches, and answer from each as soon as it is ready."""
    intake, grouped = Intake(job, inputs, scratch), bool(job.layout.group)
    answer_all = partial(_answer_all, job, inputs)
    if job.plan.combine:
        reads = Intake(job, inputs, scratch).chunks, intake.chunks
        erase = partial(inputs.requests.erased_among, seed=job.plan.seeds[0])
        outcome = answer_all(
            Combining(job.plan, grouped, job.window, inputs.saved).run(inputs.files, reads, erase)
        )
    else:
        source = Source(inputs.files, intake.chunks, {s.seed for s in job.plan.templates})
        outcome = drive(
            job.plan, source, answer_all, grouped=grouped, window=job.window, earlier=inputs.saved
        )
        if source.used_disk and not intake.needs_order and _could_combine(job):
            outcome.notes.append(_TRY_COMBINE)
    outcome.summaries = [intake.summaries[name] for name in sorted(intake.summaries)]
    return outcome


def _could_combine(job: Job) -> bool:
    try:
        check_combining(job.plan.templates, job.plan.halve_every, "--combine")
    except ValueError:
        return False
    return True


def _answer_all(job: Job, inputs: Inputs, results: Iterator[Built | Small]) -> Outcome:
    outcome = Outcome(job)
    for result in results:
        if isinstance(result, Small):
            _answer_small(result, job, inputs, outcome)
        else:
            scope, built, last = result
            erased = job.plan.combine and not inputs.saved
            sketches, entry = answered(scope, built, job, inputs.requests, erased)
            outcome.enter(*entry)
            if last and job.keep_sketches:
                outcome.sketches.add(Scope(scope.group) if job.plan.every else scope, sketches)
        ProgressBar.count_results(len(outcome.results))
    return outcome


def _answer_small(small: Small, job: Job, inputs: Inputs, outcome: Outcome) -> None:
    requests, seed, forgets = inputs.requests, job.plan.templates[0].seed, small.forgets()
    owners, items = small.counted(seed)
    left = requests.erased_among(items, seed).value > 0
    insertions = np.diff(small.bounds) - forgets
    outcome.results.add_counts(small.scopes, insertions, forgets, owners[left], items[left])
    outcome.counted += len(small.events)
    if job.keep_sketches:
        for scope, built in zip(small.scopes, small.sketches(), strict=True):
            outcome.sketches.add(scope, requests.applied_to(built, small.sifted)[0])
            ProgressBar.count_results(len(outcome.sketches))
