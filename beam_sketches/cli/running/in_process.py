"""`report` and `sample` on the in-process driver."""

from collections.abc import Iterator

from beam_sketches.cli.running.intake import Intake, Outcome, answered
from beam_sketches.cli.running.job import Inputs, Job
from beam_sketches.cli.running.scratch import Scratch
from beam_sketches.formats.saved import Scope
from beam_sketches.lanes.driver import Built, drive
from beam_sketches.lanes.sources import Source


def execute(scratch: Scratch, job: Job, inputs: Inputs) -> Outcome:
    """Build the sketches, and answer from each as soon as it is ready."""

    def answer_all(results: Iterator[Built]) -> Outcome:
        outcome = Outcome()
        for scope, built, last in results:
            sketches, entry = answered(scope, built, job, inputs.requests)
            outcome.enter(*entry)
            if last and job.keep_sketches:
                outcome.sketches.add(Scope(scope.group) if job.plan.every else scope, sketches)
        return outcome

    intake = Intake(job, inputs, scratch)
    source = Source(inputs.files, intake.chunks, {s.seed for s in job.plan.templates})
    grouped = bool(job.layout.group)
    outcome = drive(job.plan, source, answer_all, grouped=grouped, window=job.window, earlier=inputs.saved)
    outcome.receipts = [intake.receipts[name] for name in sorted(intake.receipts)]
    return outcome
