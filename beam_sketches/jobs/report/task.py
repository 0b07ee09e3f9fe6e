"""What one run is to do, worked out from its spec, its files' first rows and the sketches that it resumes.

Whatever can be found wrong without reading all the events is found here.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

from beam_sketches.erasure.forms import ItemForm, form_of_saved
from beam_sketches.erasure.requests import Requests
from beam_sketches.formats.files import Piece
from beam_sketches.formats.probe import Probed, probe
from beam_sketches.ingest.conditions import conditions_of
from beam_sketches.ingest.groups import earlier_spellings
from beam_sketches.ingest.layout import Layout
from beam_sketches.jobs.report import resuming
from beam_sketches.jobs.report.resumed import Resumed
from beam_sketches.jobs.report.row_filter import RowFilter
from beam_sketches.jobs.spec import ReportSpec, SampleSpec, flag_name
from beam_sketches.jobs.values import SKETCHES
from beam_sketches.lanes.plan import Plan, check_ageing, check_combining
from beam_sketches.model.counting import counting_settings
from beam_sketches.model.errors import UsageError
from beam_sketches.model.notices import Level, Notice
from beam_sketches.model.times.spans import WEEK, Calendar, Step, length_of, step_of
from beam_sketches.results.questions import Questions
from beam_sketches.sketches import engine
from beam_sketches.sketches.base import Sketch
from beam_sketches.sketches.heavy_hitters import HeavyHitters
from beam_sketches.sketches.level_sets import LevelSets
from beam_sketches.sketches.sampler import LpSampler
from beam_sketches.sketches.summary import Summary
from beam_sketches.store.description import Description
from beam_sketches.store.saved import SavedSketches
from beam_sketches.store.selection import TimeRange

_WAYS_TO_WRITE_A_TAB = ("tab", "\\t")


@dataclass(frozen=True)
class Task:
    """All that the workers need, but for the inputs."""

    layout: Layout
    #: Whether the events have times; None if there are no events.
    timed: bool | None
    plan: Plan
    window: Step | None
    #: As the user gave it. The plan has only its length.
    retain: Step | None
    questions: Questions
    keep_bad_rows: bool
    keep_sketches: bool
    form: ItemForm
    #: The groups have the types of the resumed sketches, or else those of the first file.
    description: Description
    rows: RowFilter
    #: What the user should know of how the spec and the files were understood.
    notices: list[Notice]


class Inputs(NamedTuple):
    """The files of events, the sketches that they continue, and the requests that follow them."""

    files: list[Piece]
    resumed: Resumed
    requests: Requests
    #: Whether the resumed sketches are those of a store whose history says when it was erased from.
    knows_erasures: bool = False

    @property
    def size(self) -> int:
        """About how many bytes the files have."""
        return sum(file.size for file in self.files)


def prepare(spec: ReportSpec, files: Sequence[Piece], earlier: Resumed) -> Task:
    """The task, or an error that says why the spec cannot be carried out."""
    resumed = earlier.saved
    layout = _layout(spec, resumed)
    zone = layout.counting.time_zone
    window = _step(spec.window, zone)
    every = _step(spec.every, zone)
    retain = _step(spec.retain, zone)
    if resumed:
        templates, window = resuming.templates_and_window(spec, window, earlier)
    else:
        templates = _new_sketches(spec)
    _check_options_together(spec, layout)
    _check_questions(spec, templates)
    plan = _plan(spec, templates, every, retain, continued=bool(resumed))
    if reason := _flag_that_needs_times(spec, window, templates):
        if layout.time == "":
            raise UsageError(f"{reason} needs the events' times, so --time cannot be empty")
        layout = replace(layout, timed=True)
    probed = probe(files, layout, bool(spec.bad_rows))
    layout = probed.layout
    if resumed and probed.timed is not None:
        resuming.check_group_columns(spec, layout, resumed)
    form = _form_of_items(spec, probed, resumed)
    times = TimeRange(spec.selection, zone).bounds if spec.selection.limits_time else None
    return Task(
        layout=layout,
        timed=probed.timed,
        plan=plan,
        window=window,
        retain=retain,
        questions=spec.questions(layout.counting, form),
        keep_bad_rows=bool(spec.bad_rows),
        keep_sketches=bool(spec.save),
        form=form,
        description=_description(probed, window, resumed),
        rows=RowFilter(times),
        notices=[*_notes_on_spans(spec, zone), *probed.notices],
    )


def _form_of_items(spec: ReportSpec, probed: Probed, resumed: SavedSketches) -> ItemForm:
    """Binary ids among either the events or the resumed sketches are looked for in both."""
    parts = probed.layout.parts
    form = ItemForm(len(parts) if len(parts) > 1 else probed.parts, probed.binary)
    if not resumed or not (spec.forget or spec.count):
        return form
    of_resumed = form_of_saved(parts or resumed.description.item, resumed.each_opened())
    return ItemForm(form.parts or of_resumed.parts, form.is_binary or of_resumed.is_binary)


def _description(probed: Probed, window: Step | None, resumed: SavedSketches) -> Description:
    layout = probed.layout
    types = resumed.description.types if resumed else probed.group_types
    return Description(
        counting=layout.counting,
        calendar=window if isinstance(window, Calendar) else None,
        groups=layout.groups,
        types=types if len(types) == len(layout.groups) else (),
        typed_keys=resumed.description.typed_keys,
        item=layout.parts or ("item",),
        item_fields=layout.item_fields,
    )


def _step(span: int | str | None, zone: str | None) -> Step | None:
    return step_of(span, zone) if span else None


def _layout(spec: ReportSpec, resumed: SavedSketches) -> Layout:
    """How to read the files. A zone, unit or rules that are not given come from the resumed sketches."""
    try:
        counting = counting_settings(spec.time_zone, spec.unit, spec.normalize)
        if resumed:
            resuming.check_counting(spec, counting, resumed)
        return Layout(
            item=spec.item,
            op=spec.op,
            value=spec.value,
            time=spec.time,
            group=spec.group,
            where=conditions_of(spec.where),
            forget_when=_split_at_commas(spec.forget_when),
            retract_when=_split_at_commas(spec.retract_when),
            forget_if=spec.forget_if,
            deletes=spec.deletes,
            format=spec.format,
            encoding=spec.encoding,
            delimiter="\t" if spec.delimiter in _WAYS_TO_WRITE_A_TAB else spec.delimiter,
            decimal=spec.decimal,
            time_format=spec.time_format,
            counting=counting.filled_from(resumed.description.counting),
            negatives=spec.negatives,
            skip_empty=spec.skip_empty,
            table=spec.table,
            item_fields=resumed.description.item_fields,
            group_spellings=earlier_spellings(resumed.index.groups.names.to_pylist() if resumed else ()),
        )
    except ValueError as error:
        raise UsageError(str(error)) from error


def _split_at_commas(entries: Sequence[str]) -> tuple[str, ...]:
    return tuple(word for entry in entries for word in entry.split(","))


def _new_sketches(spec: ReportSpec) -> list[Sketch]:
    """The empty sketches that each scope begins with."""
    parameters = spec.sketch_parameters()
    try:
        if isinstance(spec, SampleSpec):
            return [LpSampler(**parameters)]
        sums = LevelSets(**parameters) if spec.history else Summary(**parameters)
        by_name = dict(zip(SKETCHES, [sums, HeavyHitters(**parameters)], strict=True))
        return [by_name[name] for name in spec.sketches or SKETCHES]
    except ValueError as error:
        raise UsageError(str(error)) from error


def _check_options_together(spec: ReportSpec, layout: Layout) -> None:
    """Refuse --retain with --resume, and subtractions with a way of counting that cannot take them."""
    if spec.retain and spec.continuing_flag:
        raise UsageError(
            "--retain cannot continue from saved sketches, which do not say when their insertions were"
        )
    if layout.retracts:
        subtracting = "--deletes retract or --retract-when"
    elif layout.negatives:
        subtracting = "--negatives subtract"
    else:
        return
    if spec.combine:
        refusing = "--combine"
    elif spec.retain:
        refusing = "--retain"
    elif isinstance(spec, SampleSpec):
        refusing = "`sample`"
    else:
        return
    raise UsageError(f"{refusing} takes no subtractions, so it cannot go with {subtracting}")


def _check_questions(spec: ReportSpec, templates: list[Sketch]) -> None:
    """Refuse now a question for a sketch that --sketches leaves out."""
    if isinstance(spec, SampleSpec):
        return
    methods = {
        "top": "top",
        "count": "count",
        "heavy": "heavy",
        "moments": "moment",
        "histogram": "histogram",
    }
    for field, method in methods.items():
        if getattr(spec, field) and not any(hasattr(sketch, method) for sketch in templates):
            sketches = " and ".join(map(engine.description, templates))
            raise UsageError(f"{sketches} cannot answer {flag_name(field)}; --sketches chooses the sketches")


def _plan(
    spec: ReportSpec, templates: list[Sketch], every: Step | None, retain: Step | None, continued: bool
) -> Plan:
    """The plan of the count, if these sketches can be counted in the way that is asked."""
    try:
        if spec.combine:
            check_combining(templates, spec.halve_every, "--combine", flag_name)
        check_ageing(templates, every, retain, spec.halve_every, spell=flag_name)
    except ValueError as error:
        raise UsageError(str(error)) from error
    return Plan(
        "beam-sketches",
        templates,
        every=every,
        retain=length_of(retain) if retain else None,
        halve_every=spec.halve_every,
        combine=spec.combine,
        continued=continued,
    )


def _flag_that_needs_times(spec: ReportSpec, window: Step | None, templates: list[Sketch]) -> str | None:
    """The first such flag. The window and the history may be those of resumed sketches."""
    if window:
        return "--window"
    for name in ("every", "retain", "halve_every", "since", "until"):
        if getattr(spec, name):
            return flag_name(name)
    if any(map(engine.keeps_times, templates)):
        return "--history"
    return None


def _notes_on_spans(spec: ReportSpec, zone: str | None) -> Iterator[Notice]:
    for flag, span in (("--window", spec.window), ("--every", spec.every)):
        if span == WEEK:
            text = f"the weeks of {flag} 1w begin on Thursday, as 1970 did; those of {flag} week on Monday"
            yield Notice(Level.NOTE, text)
    if spec.halve_every and zone:
        yield Notice(Level.NOTE, "--halve-every counts from midnight UTC, whatever the time zone")
