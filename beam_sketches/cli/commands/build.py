"""`report` and `sample`: build sketches from files of events, and answer from them."""

import sys
from argparse import Namespace
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

from beam_sketches.cli.answers import Questions
from beam_sketches.cli.messages import ProgressBar, say
from beam_sketches.cli.output.delivery import Findings, deliver
from beam_sketches.cli.output.paths import check_outputs, check_overwriting
from beam_sketches.cli.running import in_process
from beam_sketches.cli.running.dated_forgets import dated_warning
from beam_sketches.cli.running.erasures.lists import read_requests
from beam_sketches.cli.running.erasures.requests import Receipt, Requests
from beam_sketches.cli.running.erasures.sightings import has_binary_ids, named_items
from beam_sketches.cli.running.exact import add_truth
from beam_sketches.cli.running.first_run import compile_side_by_side
from beam_sketches.cli.running.inputs import located
from beam_sketches.cli.running.intake import Outcome, write_bad_rows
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
from beam_sketches.formats.group_types import TEXT, fitting
from beam_sketches.formats.probe import Probed, probe
from beam_sketches.ingest.groups import earlier_spellings
from beam_sketches.ingest.layout import Layout
from beam_sketches.lanes.plan import Plan, check_ageing, check_combining
from beam_sketches.model.errors import UsageError
from beam_sketches.model.notices import Level, Notice
from beam_sketches.model.times.spans import WEEK, Calendar, length_of, step_of
from beam_sketches.sketches import engine
from beam_sketches.store.files import load
from beam_sketches.store.records import Description, SavedFile, Scope


def run(options: Namespace) -> None:
    deliver(findings(options), options)


def findings(options: Namespace) -> Findings:
    """Read the files, answer, and say what the user should know of that."""
    patterns = _patterns(options)
    if options.exact and options.resume:
        raise UsageError("--exact needs all the events, and those before --resume are gone")
    storage.use_options(options.beam)
    check_outputs(options)
    saved = load(options.resume) if options.resume else SavedFile()
    with located(patterns) as files:
        check_overwriting(options, [file.path for file in files] + (options.forget or []), options.resume)
        job, probed = _job(options, files, saved)
        listed = read_requests(options.forget, options.forget_column, job.layout)
        inputs = Inputs(files, saved, Requests(listed, job.layout.counting.normalize, probed.binary))
        size = sum(file.size for file in files)
        with ProgressBar(size * (2 if options.combine and not options.beam else 1), "reading"):
            outcome = _execute(options, job, inputs)
        results = outcome.results
        if options.every:
            results.drop_timeless()  # with no event there is no tick
        if options.exact:
            with ProgressBar(size, "counting exactly"):
                add_truth(results, files, job, inputs.requests.items)
        with_dates = {summary.file for summary in outcome.summaries if summary.dated}
        if (
            with_dates
            and outcome.total("times_of_day")
            and (warning := dated_warning(job, files, with_dates))
        ):
            outcome.warnings.insert(0, warning)
    _add_counts(outcome, options)
    remark(
        outcome,
        job.layout,
        [n.text for n in probed.notices],
        options.bad_rows,
        quiet=options.json or not results,
    )
    outcome.sketches.description = replace(
        _description(job, probed, saved, results.scopes), erased=bool(listed) or saved.description.erased
    )
    receipts = _receipts(outcome, inputs) if options.forget else []
    return Findings(results, outcome.sketches, [file.name for file in files], receipts)


def _description(job: Job, probed: Probed, saved: SavedFile, scopes: Iterable[Scope]) -> Description:
    calendar = job.window if isinstance(job.window, Calendar) else None
    description = Description(
        job.layout.counting, calendar, job.layout.groups, item=job.layout.parts or ("item",)
    )
    if mixed := saved.description.other_item(description):
        say(f"warning: --resume: {mixed}")
    types = saved.description.types if saved else probed.group_types
    types = (
        fitting(types, (scope.group or "" for scope in scopes))
        if len(types) == len(description.groups)
        else ()
    )
    return replace(
        description, types=types if {*types} - {TEXT} else (), typed_keys=saved.description.typed_keys
    )


def _add_counts(outcome: Outcome, options: Namespace) -> None:
    """Have each result say how many events were late, bad or left out, where the flags allow any."""
    late = Counter[Any]()
    for (group, start), count in outcome.listed("late"):
        late[group, start] += count
    allowed = {"skipped": options.skip_empty, "bad_rows": options.bad_rows}
    counts = {name: outcome.total(name) for name in allowed if allowed[name]}
    if options.resume or counts:
        outcome.results.more = lambda scope: ({"late": late[scope[:2]]} if options.resume else {}) | counts


def _receipts(outcome: Outcome, inputs: Inputs) -> list[Receipt]:
    sightings = outcome.sightings
    for summary in outcome.summaries:
        sightings.add(*summary.sightings)
    for sketches in inputs.saved.values():
        inputs.requests.lookout.look_at_names(named_items(sketches), sightings)
    return inputs.requests.report(sightings, bool(inputs.saved))


def _patterns(options: Namespace) -> list[str]:
    patterns = options.files or ([] if sys.stdin is None or sys.stdin.isatty() else ["-"])
    if not patterns:
        raise UsageError(f"{options.command} needs a FILE, or events on standard input")
    if [*patterns, *(options.forget or [])].count("-") > 1:
        raise UsageError("standard input can be read only once")
    return patterns


def _job(options: Namespace, files: Sequence[Piece], saved: SavedFile) -> tuple[Job, Probed]:
    """Whatever can be found wrong without reading all the events is found here."""
    layout = layout_of(options, saved)
    window, every, retain = (
        step_of(span, layout.counting.time_zone) if span else None
        for span in (options.window, options.every, options.retain)
    )
    templates, window = resumed_sketches(options, window, saved) if saved else (new_sketches(options), window)
    halve_every, spans = options.halve_every, {"every": every, "retain": retain}
    if options.retain and options.resume:
        raise UsageError(
            "--retain cannot continue from saved sketches, which do not say when their insertions were"
        )
    if (layout.retracts or layout.negatives) and (
        options.combine or options.retain or options.command == "sample"
    ):
        way = "--combine" if options.combine else "--retain" if options.retain else "`sample`"
        cause = "--deletes retract or --retract-when" if layout.retracts else "--negatives subtract"
        raise UsageError(f"{way} takes no subtractions, so it cannot go with {cause}")
    try:
        if options.combine:
            check_combining(templates, options.halve_every, "--combine", _flag)
        check_ageing(templates, every, retain, halve_every, spell=_flag)
    except ValueError as error:
        raise UsageError(str(error)) from error
    needs = {
        "window": window,
        **spans,
        "halve_every": halve_every,
        "history": any(map(engine.keeps_times, templates)),
    }
    for name in filter(needs.get, needs):
        layout = needing_times(layout, _flag(name))
    plan = Plan(
        "beam-sketches",
        templates,
        every=every,
        retain=length_of(retain) if retain else None,
        halve_every=halve_every,
        combine=options.combine,
        continued=bool(saved),
    )
    lenient = bool(options.bad_rows)
    layout = replace(layout, group_spellings=earlier_spellings(scope.group for scope in saved if scope.group))
    layout, timed, notes, binary, types = probe(files, layout, lenient)
    if (
        saved
        and timed is not None
        and len(layout.groups) != max(len(saved.description.groups), bool(layout.group))
    ):
        raise UsageError(
            f"cannot resume {options.resume}: its groups have another number of columns than --group"
        )
    binary = binary or (
        bool(options.forget or getattr(options, "count", None)) and has_binary_ids(saved.values())
    )
    questions = Questions.of(options).about(len(layout.parts), layout.counting, binary)
    job = Job(layout, timed, plan, window, spans, questions, lenient, bool(options.save))
    return job, Probed(
        layout,
        timed,
        [*(Notice(Level.NOTE, text) for text in _notes_on_spans(options, layout)), *notes],
        binary,
        types,
    )


def _notes_on_spans(options: Namespace, layout: Layout) -> Iterator[str]:
    for name in ("window", "every"):
        if isinstance(span := getattr(options, name), int) and span == WEEK:
            yield f"the weeks of --{name} 1w begin on Thursday, as 1970 did; those of --{name} week on Monday"
    if options.halve_every and layout.counting.time_zone:
        yield "--halve-every counts from midnight UTC, whatever the time zone"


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
            write_bad_rows(options.bad_rows, scratch)
    return outcome
