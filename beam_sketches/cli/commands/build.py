"""`report` and `sample`: build sketches from files of events, and answer from them."""

import sys
from argparse import Namespace
from collections.abc import Sequence
from functools import partial

from beam_sketches.cli.answers import Questions
from beam_sketches.cli.errors import UsageError
from beam_sketches.cli.messages import Progress, say, say_all
from beam_sketches.cli.output.delivery import deliver, write_bad_rows
from beam_sketches.cli.running import in_process
from beam_sketches.cli.running.erasures import as_batch, read_erasures
from beam_sketches.cli.running.exact import add_truth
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
from beam_sketches.cli.running.scratch import scratch_in
from beam_sketches.formats.layout import Layout
from beam_sketches.formats.reading import Piece, have_times
from beam_sketches.formats.saved import Saved, Scope, load
from beam_sketches.lanes.plan import Plan, check_ageing
from beam_sketches.model.names import fold
from beam_sketches.model.operations import OP_NAMES
from beam_sketches.sketches import engine

_MOST_WORDS = 8


def run(options: Namespace) -> None:
    patterns = _patterns(options)
    if options.exact and options.resume:
        raise UsageError("--exact needs all the events, and those before --resume are gone")
    saved = load(options.resume) if options.resume else Saved()
    with located(patterns) as files:
        outputs = {"--save": options.save, "--html": options.html, "--bad-rows": options.bad_rows}
        check_outputs(outputs, [file.path for file in files] + (options.forget or []), options.resume)
        layout = layout_of(options)
        erasures = read_erasures(options.forget, layout)
        job = _job(options, layout, files, saved)
        size = sum(file.size for file in files)
        with Progress(size, "reading", "sketching"):
            outcome = _execute(options, job, Inputs(files, saved, as_batch(erasures)))
        if options.exact:
            with Progress(size, "reading again", "counting exactly"):
                add_truth(outcome.results, files, job, erasures)
    say_all("note", outcome.notes)
    say_all("warning", outcome.warnings)
    _remark_on_words(layout, outcome.words)
    results = [
        outcome.results[scope]
        | ({"late": outcome.late[scope[:2]]} if options.resume else {})
        | ({"bad_rows": outcome.bad_rows} if options.bad_rows else {})
        for scope in sorted(outcome.results, key=Scope.order)
    ]
    if outcome.bad_rows and (options.json or not results):
        say(f"warning: {outcome.bad_rows:,} of the rows were bad, and are in {options.bad_rows}")
    deliver(results, outcome.sketches, [file.name for file in files], options)


def _patterns(options: Namespace) -> list[str]:
    patterns = options.files or ([] if sys.stdin is None or sys.stdin.isatty() else ["-"])
    if not patterns:
        raise UsageError(f"{options.command} needs a FILE, or events on standard input")
    if [*patterns, *(options.forget or [])].count("-") > 1:
        raise UsageError("standard input can be read only once")
    return patterns


def _job(options: Namespace, layout: Layout, files: Sequence[Piece], saved: Saved) -> Job:
    """Whatever can be found wrong without reading all the events is found here."""
    templates, window = resumed_sketches(options, saved) if saved else (new_sketches(options), options.window)
    spans = {name: getattr(options, name) for name in ("every", "retain", "halve_every")}
    if options.retain and options.resume:
        raise UsageError(
            "--retain cannot continue from saved sketches, which do not say when their insertions were"
        )
    try:
        check_ageing(templates, **spans, spell=_flag)
    except ValueError as error:
        raise UsageError(str(error)) from error
    needs = {"window": window, **spans, "history": any(map(engine.keeps_times, templates))}
    for name in filter(needs.get, needs):
        layout = needing_times(layout, _flag(name))
    lenient, plan = bool(options.bad_rows), Plan("beam-sketches", templates, **spans)
    timed = have_times(files, layout, lenient)
    return Job(layout, timed, plan, window, Questions.of(options), lenient, bool(options.save))


def _flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def _execute(options: Namespace, job: Job, inputs: Inputs) -> Outcome:
    execute, temporary = in_process.execute, None
    if options.beam:
        # Only now is Beam loaded, so that a mistake is reported without waiting for it.
        from beam_sketches.cli.running import beam_runner, on_beam

        runner = beam_runner.Runner(options.beam)
        execute, temporary = partial(on_beam.execute, runner), runner.temporary
    with scratch_in(temporary) as scratch:
        outcome = execute(scratch, job, inputs)
        if options.bad_rows:
            write_bad_rows(options.bad_rows, bad_rows_in(scratch))
    return outcome


def _remark_on_words(layout: Layout, seen: set[str]) -> None:
    """A mistyped or missing word in --forget-when would turn forgets into insertions."""
    listed = {fold(word) for word in layout.forget_when}
    if seen and (unseen := sorted(listed - seen)):
        say(f"warning: no row has the operation {' or '.join(map(repr, unseen))} of --forget-when")
    if others := sorted(seen - listed - {"", *OP_NAMES}):
        more = ", ..." * (len(others) > _MOST_WORDS)
        say(f"note: counted as insertions: {', '.join(others[:_MOST_WORDS]):.300}{more}")
