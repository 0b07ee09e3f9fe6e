"""The pipeline that every transform expands to: encode, apply in order, join, answer."""

import copy
from collections import namedtuple
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from operator import attrgetter
from typing import Any, ClassVar, NamedTuple, TypeVar

import apache_beam as beam
from apache_beam.pvalue import PCollection
from apache_beam.transforms.window import GlobalWindows, WindowFn
from apache_beam.typehints import trivial_inference
from apache_beam.typehints.typehints import normalize
from apache_beam.utils.timestamp import Duration
from apache_beam.utils.windowed_value import WindowedValue

from beam_sketches.ingest.layout import Layout
from beam_sketches.lanes.lane import LATE, Placed
from beam_sketches.lanes.plan import KeyCoder, Plan
from beam_sketches.model.counting import CountingSettings
from beam_sketches.model.estimate import Estimate, Sample
from beam_sketches.model.events import Event
from beam_sketches.model.quantities import MICROS
from beam_sketches.model.times.spans import length_of, step_of
from beam_sketches.sketches import engine
from beam_sketches.sketches.base import Sketch
from beam_sketches.store.description import Description
from beam_sketches.transforms import planning
from beam_sketches.transforms.bounded import combining
from beam_sketches.transforms.bounded import ordered as bounded
from beam_sketches.transforms.common.beam_internals import register_schemas, with_windowing
from beam_sketches.transforms.common.elements import ElementOptions
from beam_sketches.transforms.common.encode import Encode, EncodeForAllWindows, EncodeInitial, EncodeWindowed
from beam_sketches.transforms.common.outputs import StepOutputs, apply_with_side_outputs
from beam_sketches.transforms.common.records import ADDRESSED
from beam_sketches.transforms.common.surroundings import (
    timeless_reads,
    timers_hold_watermark,
    warn_of_lossy_runner,
)
from beam_sketches.transforms.common.windows import just_before, window_of
from beam_sketches.transforms.options import Answer, Settings
from beam_sketches.transforms.streaming import ordered as streaming

SketchingT = TypeVar("SketchingT", bound="Sketching")

register_schemas(Estimate, Sample)


class _Encoded(NamedTuple):
    """A transform's inputs after the first step."""

    #: The (address, record) pairs of the events and, if it is given, of `initial`.
    sources: list[PCollection]
    #: Those of the erasures.
    erasures: PCollection | None
    #: The bad elements of the events and then of the erasures. Each is None unless the plan has side outputs.
    refused: list[PCollection]


class Sketching(beam.PTransform):
    """Builds sketches of its input and gives `answer(sketches, counting)` for each key, window and tick.

    `former` is as in `Plan`, and `options` are the keywords of `Settings`.
    """

    _keyed: ClassVar[bool] = False

    def __init__(
        self,
        sketches: Sequence[Sketch],
        answer: Answer,
        answer_type: object,
        initial: PCollection | None = None,
        former: Sequence[Sketch] = (),
        **options: Any,
    ) -> None:
        super().__init__()
        self._sketches = list(sketches)
        self._answer = answer
        self._answer_type = answer_type
        self._former = list(former)
        self._settings = Settings(self._sketches, self._keyed, initial, **options)
        self._main_tag = "good"
        #: Empty unless bad elements have an output.
        self._bad_tag = ""

    def with_exception_handling(
        self: SketchingT, main_tag: str = "good", dead_letter_tag: str = "bad"
    ) -> SketchingT:
        """This transform with a second output for bad elements, in place of a failure.

        Each is `(element, (exception class, message, traceback lines))`, as in Beam. A bad row of a
        table comes as a table of one row, and the table's other rows are applied.
        """
        reserved = {LATE, ""}
        if main_tag == dead_letter_tag or main_tag in reserved or dead_letter_tag in reserved:
            raise ValueError(f"the tags must differ from each other and from {LATE!r}, and not be empty")
        handling = copy.copy(self)
        handling._main_tag = main_tag
        handling._bad_tag = dead_letter_tag
        return handling

    def default_label(self) -> str:
        return type(self).__qualname__

    def display_data(self) -> dict[str, object]:
        settings = self._settings
        shown: dict[str, object] = {
            "sketches": ", ".join(map(engine.description, self._sketches)),
            "wait": settings.wait / MICROS,
            "on_late": settings.on_late,
        }
        if settings.combine:
            shown["combine"] = True
        spans = {
            "every": settings.every,
            "retain": settings.retain,
            "halve_every": settings.halve_every,
            "expire_after": settings.expire_after,
            "remember": settings.remember,
        }
        for name, span in spans.items():
            if span:
                shown[name] = span / MICROS if isinstance(span, int) else span
        if settings.layout:
            shown.update(settings.layout.named)
        return shown

    def expand(self, events: PCollection) -> PCollection:
        # Running jobs are updated by their steps' names and ids, so no step may be renamed or reordered.
        description = planning.describe_results(self.label, self._settings, events)
        plan = self._plan(events, description.counting.time_zone)
        warn_of_lossy_runner(events.pipeline, self.label)
        encoded = self._encode(plan, events, planning.layout_with(self._settings, description.counting))
        results, late, failed = self._count(plan, encoded)

        def deliver(
            source: PCollection, label: str, convert: Callable[[Placed], object], element_type: object
        ) -> PCollection:
            """Turn what the lanes give into the user's elements, in the windows of the events."""
            step = beam.ParDo(
                _Deliver(convert, description, tuple(map(engine.kind, plan.templates)))
            ).with_output_types(element_type)
            lateness = 0 if plan.bounded else plan.wait
            return with_windowing(source | label >> step, _allowing_lateness(events.windowing, lateness))

        as_answer = partial(_as_answer, plan, self._answer, description.counting)
        answers = deliver(results, "Answer", as_answer, self._output_type(events, self._answer_type))
        outputs = {self._main_tag: answers}
        if plan.tolerant:
            failed = deliver(failed, "Failed", attrgetter("value"), Any)
            outputs[self._bad_tag] = _flatten_bad([*encoded.refused, failed])
        if plan.divert:
            as_late_event = partial(_as_late_event, plan)
            outputs[LATE] = deliver(late, "Late", as_late_event, self._output_type(events, Event))
        return _as_named_tuple(outputs) if len(outputs) > 1 else answers

    def _output_type(self, events: PCollection, value_type: object) -> object:
        """The type of an output whose values are of this type, with their keys if the events have keys."""
        return beam.typehints.KV[_key_type_of(events), value_type] if self._keyed else value_type

    # The plan.

    def _plan(self, events: PCollection, time_zone: str | None) -> Plan:
        """What all the steps agree on. Raises if the options do not fit these events."""
        settings = self._settings
        windows = events.windowing.windowfn
        windowed = windows != GlobalWindows()
        self._check_windows(windows)
        key_coder = self._key_coder(events) if self._keyed else None
        is_bounded = planning.input_ends(settings, events)
        if settings.combine and not is_bounded:
            raise ValueError(
                f"{self.label} has combine=True, which reads all forgets first, but its input never ends; "
                "leave that out to have a stream put in order, or for insertions alone use the CombineFn"
            )
        every = step_of(settings.every, time_zone) if settings.every else None
        has_rosters = self._keyed and not is_bounded and planning.needs_rosters(settings)
        return Plan(
            label=self.label,
            templates=self._sketches,
            key_coder=key_coder,
            wait=settings.wait,
            allowed_lateness=planning.lateness_beyond_wait(settings, events) if windowed else 0,
            divert=settings.on_late == "divert",
            tolerant=bool(self._bad_tag),
            bounded=is_bounded,
            windowed=windowed,
            former=self._former,
            every=every,
            retain=length_of(step_of(settings.retain)) if settings.retain else None,
            halve_every=settings.halve_every,
            expire_after=settings.expire_after,
            remember=settings.remember,
            period=planning.roster_period(every, windows) if has_rosters else None,
            gathers=timers_hold_watermark(events.pipeline),
            combine=settings.combine,
            sliding=planning.overlapping(windows) if settings.combine else None,
            continued=settings.initial is not None,
        )

    def _check_windows(self, windows: WindowFn) -> None:
        """Raise for windows that merge, that are not those of `initial`, or that come with `retain`."""
        initial = self._settings.initial
        if windows.is_merging():
            transform_name, _, _ = type(self).__qualname__.partition(".")
            raise ValueError(
                f"{self.label} cannot take {type(windows).__name__} windows: windows that merge would "
                "have to merge sketches of the same items; use fixed or sliding windows, or for insertions "
                f"alone beam.CombinePerKey({transform_name}.CombineFn(...))"
            )
        if initial is not None and initial.windowing.windowfn != windows:
            raise ValueError(
                f"initial must have the same windows as the events, but has "
                f"{type(initial.windowing.windowfn).__name__} unlike their {type(windows).__name__}"
            )
        if self._settings.retain and windows != GlobalWindows():
            raise ValueError(f"{self.label} takes retain in place of windows, so its input must not have any")

    def _key_coder(self, events: PCollection) -> KeyCoder:
        """A deterministic coder for the option `key_type`, or else for the type that the keys have."""
        given_type = self._settings.key_type
        key_type = _key_type_of(events) if given_type is None else normalize(given_type)
        return beam.coders.registry.get_coder(key_type).as_deterministic_coder(self.label)

    # The steps.

    def _encode(self, plan: Plan, events: PCollection, layout: Layout | None) -> _Encoded:
        """Apply the first step to each of the transform's inputs."""
        settings = self._settings
        options = ElementOptions(
            layout,
            confined=(self._keyed or plan.windowed) and settings.erasures is None,
            unordered=timeless_reads(events) > 1,
        )
        encode = _encoding_step(plan, options)
        records, _, bad_events = apply_with_side_outputs(
            plan, events, "Encode", encode, ADDRESSED, settings.pin_steps
        )
        sources = [records]
        refused = [bad_events]

        if settings.initial is not None:
            encode_initial = beam.ParDo(EncodeInitial(plan)).with_output_types(ADDRESSED)
            sources.append(settings.initial | "EncodeInitial" >> encode_initial)

        erasures = None
        if settings.erasures is not None:
            requests = settings.erasures | "Requests" >> beam.WindowInto(GlobalWindows())
            encode = Encode(plan, ElementOptions(layout, requests=True))
            erasures, _, bad_requests = apply_with_side_outputs(
                plan, requests, "EncodeErasures", encode, ADDRESSED, pinned=True
            )
            if plan.tolerant and plan.windowed:
                bad_requests = bad_requests | "WindowBad" >> beam.WindowInto(events.windowing)
            refused.append(bad_requests)

        if settings.bounded is not None:
            for source in sources:
                source.is_bounded = settings.bounded
            if erasures is not None:
                erasures.is_bounded = settings.bounded
        return _Encoded(sources, erasures, refused)

    def _count(self, plan: Plan, encoded: _Encoded) -> StepOutputs:
        """Apply the steps that put the events into sketches. Returns the results, late and failed events."""
        if not plan.bounded:
            return streaming.apply_in_order(plan, encoded.sources, encoded.erasures, self._settings.pin_steps)
        # Like CombineGlobally, this gives a result for empty input too.
        result_if_empty = not self._keyed and not plan.windowed
        if plan.combine:
            return combining.combine(plan, encoded.sources, result_if_empty, encoded.erasures)
        return bounded.replay(plan, encoded.sources, result_if_empty, encoded.erasures)


class TwoForms:
    """The name that a transform's `Globally` and `PerKey` stand under, and its `CombineFn` if it has one."""

    def __init__(self, *_: object, **__: object) -> None:
        name = type(self).__name__
        raise TypeError(f"write {name}.Globally(...) or {name}.PerKey(...)")


def _key_type_of(events: PCollection) -> object:
    key_type, _ = trivial_inference.key_value_types(events.element_type)
    return key_type


def _encoding_step(plan: Plan, options: ElementOptions) -> Encode:
    """The first step for events in the plan's windows."""
    if not plan.windowed:
        return Encode(plan, options)
    if plan.combine:
        return EncodeForAllWindows(plan, options)
    return EncodeWindowed(plan, options)


class _Deliver(beam.DoFn):
    """Converts each output and puts it back in its window. Later transforms look at its attributes."""

    def __init__(
        self, convert: Callable[[Placed], object], description: Description, sketch_kinds: tuple[str, ...]
    ) -> None:
        self._convert = convert
        self.description = description
        self.sketch_kinds = sketch_kinds

    def process(self, output: Any) -> Iterator[Any]:
        placed = bounded.as_placed(output)
        yield WindowedValue(self._convert(placed), just_before(placed.tick), (window_of(placed.span),))


def _as_answer(plan: Plan, answer: Answer, counting: CountingSettings, result: Placed) -> object:
    return plan.with_key(result.key, answer(result.value, counting))


def _as_late_event(plan: Plan, late: Placed) -> object:
    return plan.with_key(late.key, late.value)


def _allowing_lateness(windowing: beam.Windowing, lateness: int) -> beam.Windowing:
    """The windowing, with at least this allowed lateness in microseconds.

    A stream's results trail the watermark by `wait`, so the steps after them must allow that much.
    """
    if lateness <= windowing.allowed_lateness.micros:
        return windowing
    windowing = copy.copy(windowing)
    windowing.allowed_lateness = Duration(micros=lateness)
    return windowing


def _flatten_bad(collections: list[PCollection]) -> PCollection:
    """All bad elements in one PCollection. Flatten needs one windowing, so all get that of the first."""
    first, *others = collections
    for other in others:
        with_windowing(other, first.windowing)
    return tuple(collections) | "Bad" >> beam.Flatten()


def _as_named_tuple(by_tag: dict[str, PCollection]) -> tuple:
    """Several PCollections, to unpack or to pick by tag: `outputs.late`, `outputs["late"]`."""
    tags = list(by_tag)

    class Outputs(namedtuple("Outputs", tags, rename=True)):  # type: ignore[misc]
        def __getitem__(self, tag_or_index: Any) -> Any:
            index = tags.index(tag_or_index) if isinstance(tag_or_index, str) else tag_or_index
            return super().__getitem__(index)

    return Outputs(*by_tag.values())
