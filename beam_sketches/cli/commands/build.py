"""`report` and `sample`: build sketches from files of events, and answer from them."""

import sys
from argparse import Namespace
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

from beam_sketches.cli.answers import Questions
from beam_sketches.cli.messages import ProgressBar
from beam_sketches.cli.output.delivery import deliver, write_bad_rows
from beam_sketches.cli.running import in_process
from beam_sketches.cli.running.erasures import Requests, read_erasures
from beam_sketches.cli.running.exact import add_truth
from beam_sketches.cli.running.first_run import compile_side_by_side
from beam_sketches.cli.running.inputs import check_outputs, located
from beam_sketches.cli.running.intake import Outcome, bad_rows_in
from beam_sketches.cli.running.job import (
    Inputs,
    Job,
    layout_of,
    needing_times,
    new_sketches,
    resumed_sketches,
)
from beam_sketches.cli.running.remarks import check_whole, remark
from beam_sketches.cli.running.scratch import scratch_in
from beam_sketches.formats import storage
from beam_sketches.formats.files import Piece
from beam_sketches.formats.probe import probe
from beam_sketches.formats.saved import SavedFile, load
from beam_sketches.ingest.groups import earlier_spellings
from beam_sketches.lanes.plan import Plan, check_ageing, check_combining
from beam_sketches.model.errors import UsageError
from beam_sketches.sketches import engine


def run(options: Namespace) -> None:
    patterns = _patterns(options)
    if options.exact and options.resume:
        raise UsageError("--exact needs all the events, and those before --resume are gone")
    storage.use_options(options.beam)
    saved = load(options.resume) if options.resume else SavedFile()
    with located(patterns) as files:
        outputs = {"--save": options.save, "--html": options.html, "--bad-rows": options.bad_rows}
        check_outputs(outputs, [file.path for file in files] + (options.forget or []), options.resume)
        job, notes = _job(options, files, saved)
        inputs = Inputs(files, saved, Requests(read_erasures(options.forget, job.layout)))
        size = sum(file.size for file in files)
        with ProgressBar(size * (2 if options.combine and not options.beam else 1), "reading"):
            outcome = _execute(options, job, inputs)
        results = outcome.results
        if options.every:
            results.drop_timeless()  # with no event there is no tick
        if options.exact:
            with ProgressBar(size, "counting exactly"):
                add_truth(results, files, job, inputs.requests.items)
    late = Counter[Any]()
    for (group, start), count in outcome.listed("late"):
        late[group, start] += count
    bad_rows = {"bad_rows": outcome.total("bad_rows")} if options.bad_rows else {}
    if options.resume or bad_rows:
        results.more = lambda scope: ({"late": late[scope[:2]]} if options.resume else {}) | bad_rows
    remark(outcome, job.layout, notes, options.bad_rows, quiet=options.json or not results)
    if options.forget:
        inputs.requests.report(outcome.matches)
    deliver(results, outcome.sketches, [file.name for file in files], options)


def _patterns(options: Namespace) -> list[str]:
    patterns = options.files or ([] if sys.stdin is None or sys.stdin.isatty() else ["-"])
    if not patterns:
        raise UsageError(f"{options.command} needs a FILE, or events on standard input")
    if [*patterns, *(options.forget or [])].count("-") > 1:
        raise UsageError("standard input can be read only once")
    return patterns


def _job(options: Namespace, files: Sequence[Piece], saved: SavedFile) -> tuple[Job, list[str]]:
    """Whatever can be found wrong without reading all the events is found here."""
    layout = layout_of(options)
    templates, window = resumed_sketches(options, saved) if saved else (new_sketches(options), options.window)
    spans = {name: getattr(options, name) for name in ("every", "retain", "halve_every")}
    if options.retain and options.resume:
        raise UsageError(
            "--retain cannot continue from saved sketches, which do not say when their insertions were"
        )
    if layout.retracts and (options.combine or options.retain or options.command == "sample"):
        way = "--combine" if options.combine else "--retain" if options.retain else "`sample`"
        raise UsageError(
            f"{way} takes no subtractions, so it cannot go with --deletes retract or --retract-when"
        )
    try:
        if options.combine:
            check_combining(templates, options.halve_every, "--combine", _flag)
        check_ageing(templates, **spans, spell=_flag)
    except ValueError as error:
        raise UsageError(str(error)) from error
    needs = {"window": window, **spans, "history": any(map(engine.keeps_times, templates))}
    for name in filter(needs.get, needs):
        layout = needing_times(layout, _flag(name))
    plan = Plan("beam-sketches", templates, **spans, combine=options.combine, continued=bool(saved))
    lenient = bool(options.bad_rows)
    layout = replace(layout, group_spellings=earlier_spellings(scope.group for scope in saved if scope.group))
    layout, timed, notes = probe(files, layout, lenient)
    questions = Questions.of(options).of_parts(len(layout.parts))
    return Job(layout, timed, plan, window, questions, lenient, bool(options.save)), notes


def _flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def _execute(options: Namespace, job: Job, inputs: Inputs) -> Outcome:
    execute, temporary = in_process.execute, None
    if options.beam:
        # Only now is Beam loaded, so that a mistake is reported without waiting for it.
        from beam_sketches.cli.running import beam_runner, on_beam

        runner = beam_runner.Runner(options.beam)
        execute, temporary = partial(on_beam.execute, runner), runner.temporary
    elif not options.resume:
        compile_side_by_side(job.plan.templates)
    with scratch_in(temporary) as scratch:
        outcome = execute(scratch, job, inputs)
        check_whole(outcome, job, inputs)
        if options.bad_rows:
            write_bad_rows(options.bad_rows, bad_rows_in(scratch))
    return outcome
