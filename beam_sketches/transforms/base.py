"""The pipeline that every transform expands to: encode, apply in order, join, answer."""

import copy
from collections import namedtuple
from collections.abc import Callable, Iterator, Sequence
from datetime import timedelta
from typing import Any, ClassVar, TypeVar

import apache_beam as beam
from apache_beam.transforms.window import GlobalWindows
from apache_beam.typehints import trivial_inference
from apache_beam.utils.timestamp import Duration
from apache_beam.utils.windowed_value import WindowedValue

from beam_sketches.lanes.lane import LATE, Placed
from beam_sketches.lanes.plan import Plan, check_ageing
from beam_sketches.model.events import Event
from beam_sketches.model.quantities import MICROS, to_micros
from beam_sketches.sketches import engine
from beam_sketches.sketches.base import Sketch
from beam_sketches.transforms import bounded, streaming
from beam_sketches.transforms.encode import Encode, EncodeInitial, EncodeWindowed
from beam_sketches.transforms.lane import merged, outputs_of
from beam_sketches.transforms.records import ADDRESSED
from beam_sketches.transforms.windows import just_before, window_of

SketchingT = TypeVar("SketchingT", bound="Sketching")


def _named(tagged: dict[str, Any]) -> tuple:
    """Several PCollections, to unpack or to pick by tag: `outputs.late`, `outputs["late"]`."""
    tags = list(tagged)

    class Outputs(namedtuple("Outputs", tags, rename=True)):  # type: ignore[misc]
        def __getitem__(self, tag: Any) -> Any:
            return super().__getitem__(tags.index(tag) if isinstance(tag, str) else tag)

    return Outputs(*tagged.values())


class Sketching(beam.PTransform):
    """Builds sketches of its input and gives `answer(sketches)` for each key, window and tick."""

    _keyed: ClassVar[bool] = False

    def __init__(
        self,
        sketches: Sequence[Sketch],
        answer: Callable[[list[Sketch]], Any],
        answer_type: Any,
        *,
        every: Any,
        wait: Any,
        on_late: str,
        initial: Any = None,
        retain: Any = None,
        halve_every: Any = None,
    ) -> None:
        super().__init__()
        if on_late not in ("apply", "divert"):
            raise ValueError(f'on_late must be "apply" or "divert", not {on_late!r}')
        if initial is not None and not isinstance(initial, beam.PCollection):
            raise TypeError(
                f"initial must be a PCollection, as from beam.Create([sketch]), not {initial!r:.80}"
            )
        self._sketches, self._answer, self._answer_type = list(sketches), answer, answer_type
        spans = {"every": every, "retain": retain, "halve_every": halve_every}
        self._spans = {
            name: _duration(span, name, least=1000) for name, span in spans.items() if span is not None
        }
        check_ageing(
            self._sketches,
            self._spans.get("every"),
            self._spans.get("retain"),
            self._spans.get("halve_every"),
        )
        if retain is not None and initial is not None:
            raise ValueError(
                "retain cannot continue from initial, which does not say when its insertions were"
            )
        self._wait = _duration(wait, "wait", least=0)
        self._on_late, self._initial = on_late, initial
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

    def display_data(self) -> dict[str, Any]:
        return {
            "sketches": ", ".join(map(engine.description, self._sketches)),
            "wait": self._wait / MICROS,
            "on_late": self._on_late,
        } | {name: span / MICROS for name, span in self._spans.items()}

    def expand(self, events: Any) -> Any:
        key_type = trivial_inference.key_value_types(events.element_type)[0] if self._keyed else None
        plan = self._plan(events, key_type)
        records, refused = self._encode(plan, events)
        if plan.bounded:
            # Like CombineGlobally, this gives a result for empty input too.
            always = not self._keyed and events.windowing.windowfn == GlobalWindows()
            results, late, failed = bounded.replay(plan, records, always)
        else:
            results, late, failed = streaming.apply_in_order(plan, merged(records))

        def deliver(label: str, placed: Any, convert: Callable[[Placed], Any], value_type: Any) -> Any:
            output = placed | label >> beam.ParDo(_Deliver(convert)).with_output_types(value_type)
            # As in Beam's Reshuffle: the elements are back in their windows, which WindowInto cannot do.
            output._windowing = _allowing(events.windowing, 0 if plan.bounded else plan.wait)
            return output

        def keyed(value_type: Any) -> Any:
            return beam.typehints.KV[key_type, value_type] if self._keyed else value_type

        answer = self._answer
        outputs = {
            self._main_tag: deliver(
                "Answer",
                results,
                lambda at: plan.with_key(at.key, answer(at.value)),
                keyed(self._answer_type),
            )
        }
        if plan.tolerant:
            failed = deliver("Failed", failed, lambda at: at.value, Any)
            failed._windowing = refused.windowing
            outputs[self._bad_tag] = (refused, failed) | "Bad" >> beam.Flatten()
        if plan.divert:
            outputs[LATE] = deliver("Late", late, lambda at: plan.with_key(at.key, at.value), keyed(Event))
        return _named(outputs) if len(outputs) > 1 else outputs[self._main_tag]

    def _plan(self, events: Any, key_type: Any) -> Plan:
        windows = events.windowing.windowfn
        if windows.is_merging():
            raise ValueError(
                f"{self.label} cannot take {type(windows).__name__} windows: windows that merge would "
                "have to merge sketches of the same items; use fixed or sliding windows"
            )
        if self._initial is not None and self._initial.windowing.windowfn != windows:
            raise ValueError(
                f"initial must have the same windows as the events, but has "
                f"{type(self._initial.windowing.windowfn).__name__} unlike their {type(windows).__name__}"
            )
        if "retain" in self._spans and windows != GlobalWindows():
            raise ValueError(f"{self.label} takes retain in place of windows, so its input must not have any")
        key_coder = None
        if self._keyed:
            key_coder = beam.coders.registry.get_coder(key_type).as_deterministic_coder(self.label)
        lateness = 0 if windows == GlobalWindows() else events.windowing.allowed_lateness.micros
        return Plan(
            label=self.label,
            templates=self._sketches,
            key_coder=key_coder,
            every=self._spans.get("every"),
            retain=self._spans.get("retain"),
            halve_every=self._spans.get("halve_every"),
            wait=max(self._wait, -(-lateness // 1000) * 1000),
            divert=self._on_late == "divert",
            tolerant=bool(self._bad_tag),
            bounded=events.is_bounded,
        )

    def _encode(self, plan: Plan, events: Any) -> tuple[list[Any], Any]:
        """The sources of (address, record) pairs, and the refused elements."""
        unwindowed = events.windowing.windowfn == GlobalWindows()
        encoder = Encode(plan) if unwindowed else EncodeWindowed(plan)
        encoded, _, refused = outputs_of(plan, events, "Encode", encoder, ADDRESSED)
        sources = [encoded]
        if self._initial is not None:
            split = beam.ParDo(EncodeInitial(plan)).with_output_types(ADDRESSED)
            sources.append(self._initial | "EncodeInitial" >> split)
        return sources, refused


class TwoForms:
    """The name that a transform's `Globally` and `PerKey` stand under."""

    def __init__(self, *_: Any, **__: Any) -> None:
        name = type(self).__name__
        raise TypeError(f"write {name}.Globally(...) or {name}.PerKey(...)")


class _Deliver(beam.DoFn):
    """Puts each output back in its window."""

    def __init__(self, convert: Callable[[Placed], Any]) -> None:
        self._convert = convert

    def process(self, output: Any) -> Iterator[Any]:
        placed = bounded.placed(output)
        yield WindowedValue(self._convert(placed), just_before(placed.tick), (window_of(placed.span),))


def _allowing(windowing: Any, lateness: int) -> Any:
    """Results trail the watermark by `wait`, so the steps after them must allow that much lateness."""
    if lateness <= windowing.allowed_lateness.micros:
        return windowing
    windowing = copy.copy(windowing)
    windowing.allowed_lateness = Duration(micros=lateness)
    return windowing


def _duration(seconds: Any, name: str, least: int) -> int:
    micros = to_micros(seconds.total_seconds() if isinstance(seconds, timedelta) else seconds, name)
    if micros < least or micros % 1000:
        raise ValueError(
            f"{name} must be {least / MICROS:g} seconds or more, in whole milliseconds, not {seconds}"
        )
    return micros
