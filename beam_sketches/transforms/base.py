"""The pipeline that every transform expands to: encode, apply in order, join, answer."""

import copy
import math
from collections import namedtuple
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Any, ClassVar, TypeVar

import apache_beam as beam
from apache_beam.pvalue import PCollection
from apache_beam.transforms.window import GlobalWindows, SlidingWindows, WindowFn
from apache_beam.typehints import trivial_inference
from apache_beam.typehints.typehints import normalize
from apache_beam.utils.timestamp import Duration, Timestamp
from apache_beam.utils.windowed_value import WindowedValue

from beam_sketches.ingest.layout import Layout
from beam_sketches.ingest.names import with_keywords
from beam_sketches.lanes.lane import LATE, Placed
from beam_sketches.lanes.plan import Plan, Sliding
from beam_sketches.model.counting import CountingSettings
from beam_sketches.model.estimate import Estimate, Sample
from beam_sketches.model.events import Event
from beam_sketches.model.notices import warn
from beam_sketches.model.quantities import MICROS
from beam_sketches.model.times.spans import Calendar, Step, length_of, step_of
from beam_sketches.sketches import engine
from beam_sketches.sketches.base import Sketch
from beam_sketches.store.records import Description
from beam_sketches.transforms.bounded import combining
from beam_sketches.transforms.bounded import ordered as bounded
from beam_sketches.transforms.calendar_windows import CalendarWindows, calendar_of
from beam_sketches.transforms.common.beam_internals import register_schemas, with_windowing
from beam_sketches.transforms.common.elements import ElementOptions
from beam_sketches.transforms.common.encode import Encode, EncodeForAllWindows, EncodeInitial, EncodeWindowed
from beam_sketches.transforms.common.outputs import outputs_of
from beam_sketches.transforms.common.records import ADDRESSED
from beam_sketches.transforms.common.surroundings import (
    description_of_sketches,
    descriptions_of_events,
    inherited,
    timeless_reads,
    timers_hold_watermark,
    warn_of_lossy_runner,
)
from beam_sketches.transforms.common.windows import just_before, window_of
from beam_sketches.transforms.options import Answer, Settings
from beam_sketches.transforms.streaming import ordered as streaming

SketchingT = TypeVar("SketchingT", bound="Sketching")

_MINUTE = 60 * MICROS

register_schemas(Estimate, Sample)


def _named(tagged: dict[str, PCollection]) -> tuple:
    """Several PCollections, to unpack or to pick by tag: `outputs.late`, `outputs["late"]`."""
    tags = list(tagged)

    class Outputs(namedtuple("Outputs", tags, rename=True)):  # type: ignore[misc]
        def __getitem__(self, tag: Any) -> Any:
            return super().__getitem__(tags.index(tag) if isinstance(tag, str) else tag)

    return Outputs(*tagged.values())


class Sketching(beam.PTransform):
    """Builds sketches of its input and gives `answer(sketches, counting)` for each key, window and tick."""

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
        self._sketches, self._answer, self._answer_type = list(sketches), answer, answer_type
        self._settings, self._former = Settings(self._sketches, self._keyed, initial, **options), list(former)
        self._main_tag, self._bad_tag = "good", ""

    def with_exception_handling(
        self: SketchingT, main_tag: str = "good", dead_letter_tag: str = "bad"
    ) -> SketchingT:
        """This transform with a second output for bad elements, in place of a failure.

        Each is `(element, (exception class, message, traceback lines))`, as in Beam. A bad row of a
        table comes as a table of one row, and the table's other rows are applied.
        """
        if len({main_tag, dead_letter_tag, LATE, ""}) < 4:
            raise ValueError(f"the tags must differ from each other and from {LATE!r}, and not be empty")
        handling = copy.copy(self)
        handling._main_tag, handling._bad_tag = main_tag, dead_letter_tag
        return handling

    def default_label(self) -> str:
        return type(self).__qualname__

    def display_data(self) -> dict[str, object]:
        settings = self._settings
        spans = {"every": settings.every, "retain": settings.retain, **settings.spans}
        return {
            "sketches": ", ".join(map(engine.description, self._sketches)),
            "wait": settings.wait / MICROS,
            "on_late": settings.on_late,
            **({"combine": True} if settings.combine else {}),
            **{
                name: span / MICROS if isinstance(span, int) else span for name, span in spans.items() if span
            },
            **(settings.layout.named if settings.layout else {}),
        }

    def expand(self, events: PCollection) -> PCollection:
        settings = self._settings
        key_type = trivial_inference.key_value_types(events.element_type)[0] if self._keyed else None
        layout, description = self._reading(events)
        plan = self._plan(events, key_type, description.counting.time_zone)
        warn_of_lossy_runner(events.pipeline, self.label)
        records, erasures, refused = self._encode(plan, events, layout)
        if plan.bounded:
            # Like CombineGlobally, this gives a result for empty input too.
            always = not self._keyed and not plan.windowed
            count = combining.combine if plan.combine else bounded.replay
            results, late, failed = count(plan, records, always, erasures)
        else:
            results, late, failed = streaming.apply_in_order(plan, records, erasures, settings.pin_steps)

        def deliver(
            label: str, placed: PCollection, convert: Callable[[Placed], object], value_type: object
        ) -> PCollection:
            output = placed | label >> beam.ParDo(_Deliver(convert, description)).with_output_types(
                value_type
            )
            return with_windowing(output, _allowing(events.windowing, 0 if plan.bounded else plan.wait))

        def keyed(value_type: object) -> Any:
            return beam.typehints.KV[key_type, value_type] if self._keyed else value_type

        answer, counting = self._answer, description.counting
        outputs = {
            self._main_tag: deliver(
                "Answer",
                results,
                lambda at: plan.with_key(at.key, answer(at.value, counting)),
                keyed(self._answer_type),
            )
        }
        if plan.tolerant:
            failed = deliver("Failed", failed, lambda at: at.value, Any)
            for other in (failed, *refused[1:]):
                with_windowing(other, refused[0].windowing)
            outputs[self._bad_tag] = (*refused, failed) | "Bad" >> beam.Flatten()
        if plan.divert:
            outputs[LATE] = deliver("Late", late, lambda at: plan.with_key(at.key, at.value), keyed(Event))
        return _named(outputs) if len(outputs) > 1 else outputs[self._main_tag]

    def _reading(self, events: PCollection) -> tuple[Layout | None, Description]:
        """How elements are read, with the zone, unit and rules of the steps before this one."""
        settings, earlier = self._settings, descriptions_of_events(events)
        layout, calendar = settings.layout or Layout(), calendar_of(events.windowing.windowfn)
        counting = inherited(self.label, layout.counting, earlier).filled_from(
            CountingSettings(calendar.zone if calendar else None)
        )
        saved = None if settings.initial is None else description_of_sketches(self.label, settings.initial)
        if saved:
            earlier.append(saved)
            counting = counting.filled_from(saved.counting) if len(earlier) == 1 else counting
            for name in counting.differences(saved.counting):
                flags = f"{counting.flag(name)}, but initial was made with {saved.counting.flag(name)}"
                raise ValueError(with_keywords(f"{self.label} has {flags}"))
        if layout.value == "":  # each row counts once
            counting = replace(counting, unit=None)
        item = next((one.item for one in earlier if one.item and one is not saved), layout.parts)
        description = replace(
            saved or Description(), counting=counting, item=item or (saved.item if saved else ())
        )
        if saved and (remark := saved.other_item(description)):
            warn(f"{self.label}: {remark}")
        return replace(layout, counting=counting) if counting else settings.layout, description

    def _plan(self, events: PCollection, key_type: object, zone: str | None) -> Plan:
        settings, windows = self._settings, events.windowing.windowfn
        if windows.is_merging():
            raise ValueError(
                f"{self.label} cannot take {type(windows).__name__} windows: windows that merge would "
                "have to merge sketches of the same items; use fixed or sliding windows, or for insertions "
                f"alone beam.CombinePerKey({type(self).__qualname__.partition('.')[0]}.CombineFn(...))"
            )
        if settings.initial is not None and settings.initial.windowing.windowfn != windows:
            raise ValueError(
                f"initial must have the same windows as the events, but has "
                f"{type(settings.initial.windowing.windowfn).__name__} unlike their {type(windows).__name__}"
            )
        windowed = windows != GlobalWindows()
        if settings.retain and windowed:
            raise ValueError(f"{self.label} takes retain in place of windows, so its input must not have any")
        key_coder = None
        if self._keyed:
            key_type = key_type if settings.key_type is None else normalize(settings.key_type)
            key_coder = beam.coders.registry.get_coder(key_type).as_deterministic_coder(self.label)
        lateness = -(-events.windowing.allowed_lateness.micros // 1000) * 1000 if windowed else 0
        ends = events.is_bounded and (settings.erasures is None or settings.erasures.is_bounded)
        ends = ends if settings.bounded is None else settings.bounded
        if settings.combine and not ends:
            raise ValueError(
                f"{self.label} has combine=True, which reads all forgets first, but its input never ends; "
                "leave that out to have a stream put in order, or for insertions alone use the CombineFn"
            )
        spans, every = settings.spans, step_of(settings.every, zone) if settings.every else None
        # Without rosters, a key that has expired could not tell that an insertion is too late to be checked.
        rosters = settings.erasures is not None or {"remember", "expire_after"} <= spans.keys()
        return Plan(
            label=self.label,
            templates=self._sketches,
            key_coder=key_coder,
            wait=settings.wait,
            allowed_lateness=max(lateness - settings.wait, 0),
            divert=settings.on_late == "divert",
            tolerant=bool(self._bad_tag),
            bounded=ends,
            windowed=windowed,
            former=self._former,
            every=every,
            retain=length_of(step_of(settings.retain)) if settings.retain else None,
            halve_every=spans.get("halve_every"),
            expire_after=spans.get("expire_after"),
            remember=spans.get("remember"),
            period=_period(every, windows) if rosters and self._keyed and not ends else None,
            gathers=timers_hold_watermark(events.pipeline),
            combine=settings.combine,
            sliding=_sliding(windows) if settings.combine else None,
            continued=settings.initial is not None,
        )

    def _encode(
        self, plan: Plan, events: PCollection, layout: Layout | None
    ) -> tuple[list[PCollection], PCollection | None, list[PCollection]]:
        """The sources of (address, record) pairs, those of the erasures, and the refused elements."""
        settings = self._settings
        confined = (self._keyed or plan.windowed) and settings.erasures is None
        options = ElementOptions(layout, confined=confined, unordered=timeless_reads(events) > 1)
        windowed = EncodeForAllWindows if plan.combine else EncodeWindowed
        encoder = (windowed if plan.windowed else Encode)(plan, options)
        encoded, _, bad = outputs_of(plan, events, "Encode", encoder, ADDRESSED, settings.pin_steps)
        sources, erasures, refused = [encoded], None, [bad]
        if settings.initial is not None:
            split = beam.ParDo(EncodeInitial(plan)).with_output_types(ADDRESSED)
            sources.append(settings.initial | "EncodeInitial" >> split)
        if settings.erasures is not None:
            requests = settings.erasures | "Requests" >> beam.WindowInto(GlobalWindows())
            encoder = Encode(plan, ElementOptions(layout, requests=True))
            erasures, _, bad = outputs_of(plan, requests, "EncodeErasures", encoder, ADDRESSED, pinned=True)
            if plan.tolerant and plan.windowed:
                bad = bad | "WindowBad" >> beam.WindowInto(events.windowing)
            refused.append(bad)
        if settings.bounded is not None:
            for records in sources if erasures is None else [*sources, erasures]:
                records.is_bounded = settings.bounded
        return sources, erasures, refused


def _period(every: Step | None, windows: WindowFn) -> int:
    """The longest span, up to a minute, at whose multiples all ticks and windows end."""
    bounds = (getattr(windows, name, None) for name in ("size", "period", "offset"))
    steps = [every or 0, windows.step if isinstance(windows, CalendarWindows) else 0]
    period = math.gcd(
        *(math.gcd(length_of(step), _MINUTE) if isinstance(step, Calendar) else step for step in steps),
        *(bound.micros for bound in bounds if isinstance(bound, Duration | Timestamp)),
    )
    if not 0 < period <= _MINUTE:
        period = math.gcd(period, _MINUTE)
    return math.lcm(period, 1000)  # runners keep timers to the millisecond


def _sliding(windows: WindowFn) -> Sliding | None:
    if not isinstance(windows, SlidingWindows) or windows.size <= windows.period:
        return None
    return Sliding(windows.size.micros, windows.period.micros, windows.offset.micros)


class TwoForms:
    """The name that a transform's `Globally` and `PerKey` stand under, and its `CombineFn` if it has one."""

    def __init__(self, *_: object, **__: object) -> None:
        name = type(self).__name__
        raise TypeError(f"write {name}.Globally(...) or {name}.PerKey(...)")


class _Deliver(beam.DoFn):
    """Puts each output back in its window."""

    def __init__(self, convert: Callable[[Placed], object], description: Description) -> None:
        self._convert, self.description = convert, description

    def process(self, output: Any) -> Iterator[Any]:
        placed = bounded.as_placed(output)
        yield WindowedValue(self._convert(placed), just_before(placed.tick), (window_of(placed.span),))


def _allowing(windowing: beam.Windowing, lateness: int) -> beam.Windowing:
    """Results trail the watermark by `wait`, so the steps after them must allow that much lateness."""
    if lateness <= windowing.allowed_lateness.micros:
        return windowing
    windowing = copy.copy(windowing)
    windowing.allowed_lateness = Duration(micros=lateness)
    return windowing
