"""The keywords that every sketching transform takes, checked when the transform is made."""

from collections.abc import Callable, Iterable
from datetime import timedelta
from decimal import Decimal
from typing import Any, TypedDict

import apache_beam as beam
from apache_beam.pvalue import PCollection
from typing_extensions import Unpack

from beam_sketches.formats.request import Columns, layout_from, span_named
from beam_sketches.ingest.layout import Layout
from beam_sketches.ingest.objects import batch_of
from beam_sketches.lanes.plan import check_ageing, check_combining
from beam_sketches.model.counting import CountingSettings
from beam_sketches.model.events import forget
from beam_sketches.model.quantities import MICROS, flag, to_micros
from beam_sketches.model.times.spans import step_of
from beam_sketches.sketches import engine
from beam_sketches.sketches.base import Sketch

Seconds = float | timedelta
#: Gives a result from its sketches, and the terms in which they were counted.
Answer = Callable[[list[Sketch], CountingSettings], object]


class FieldOptions(TypedDict, total=False):
    """The keywords that name the fields of rows and tables."""

    item: Columns | None
    op: str | None
    value: str | None
    time: str | None
    forget_when: str | Iterable[str]
    retract_when: str | Iterable[str]
    forget_if: str | None
    time_format: str | None
    time_zone: str | None
    unit: float | str | Decimal | None
    negatives: str | None
    skip_empty: bool
    normalize: str | Iterable[str]


class SharedOptions(FieldOptions, total=False):
    """The keywords of `Settings`, beyond `every`, `wait` and `on_late`."""

    retain: float | str | None
    halve_every: float | None
    erasures: Any
    bounded: bool | None
    expire_after: float | None
    remember: float | None
    key_type: object
    pin_steps: bool
    combine: bool


class Settings:
    """What the user asked for. Spans are microseconds, but `every` and `retain` may be such as "month"."""

    def __init__(
        self,
        sketches: list[Sketch],
        keyed: bool,
        initial: PCollection | None = None,
        *,
        every: Seconds | str | None = None,
        wait: Seconds = 0,
        on_late: str = "apply",
        retain: Seconds | str | None = None,
        halve_every: Seconds | None = None,
        erasures: PCollection | None = None,
        bounded: bool | None = None,
        expire_after: Seconds | None = None,
        key_type: object = None,
        pin_steps: bool = False,
        combine: bool = False,
        remember: Seconds | None = None,
        **fields: Unpack[FieldOptions],
    ) -> None:
        if on_late not in ("apply", "divert"):
            raise ValueError(f'on_late must be "apply" or "divert", not {on_late!r}')
        for name, given, example in ("initial", initial, "[sketch]"), ("erasures", erasures, "items"):
            if given is not None and not isinstance(given, beam.PCollection):
                raise TypeError(
                    f"{name} must be a PCollection, as from beam.Create({example}), not {given!r:.80}"
                )
        if not keyed and (expire_after, key_type) != (None, None):
            raise ValueError(
                "expire_after and key_type are about keys, so they need the transform's PerKey form"
            )
        spans = {"halve_every": halve_every, "expire_after": expire_after, "remember": remember}
        self.spans = {name: duration(span, name, 1000) for name, span in spans.items() if span is not None}
        self.every, self.retain = _span(every, "every"), _span(retain, "retain")
        self.combine = flag(combine, "combine")
        if combine:
            check_combining(sketches, self.spans.get("halve_every"), "combine=True")
            if initial is not None and (on_late == "divert" or remember is not None):
                raise ValueError(
                    "combine=True cannot divert or drop events that are older than initial, as "
                    'on_late="divert" and remember would; leave one of them out'
                )
        ticks, retained = (step_of(span) if span else None for span in (self.every, self.retain))
        check_ageing(sketches, ticks, retained, self.spans.get("halve_every"))
        if retain is not None and initial is not None:
            raise ValueError(
                "retain cannot continue from initial, which does not say when its insertions were"
            )
        if erasures is not None and (refusals := engine.refusals(sketches, batch_of([forget("")]))):
            raise ValueError(f"erasures are forgets, but {refusals[0]}")
        self.layout = layout_named(**fields)
        self.wait, self.on_late = duration(wait, "wait", 0), on_late
        self.initial, self.erasures, self.key_type = initial, erasures, key_type
        self.bounded = None if bounded is None else flag(bounded, "bounded")
        self.pin_steps = flag(pin_steps, "pin_steps")


def layout_named(**fields: Unpack[FieldOptions]) -> Layout | None:
    """The layout that the keywords give; None if they name nothing."""
    for name in fields.keys() - FieldOptions.__annotations__.keys():
        raise TypeError(f"the transform got an unexpected keyword argument {name!r}")
    return None if (layout := layout_from(**fields)) == Layout() else layout


def _span(span: Seconds | str | None, name: str) -> int | str | None:
    if span is None:
        return None
    return span_named(span, name) if isinstance(span, str) else duration(span, name, 1000)


def duration(seconds: Seconds, name: str, least: int) -> int:
    """A keyword's span of time in microseconds, checked."""
    micros = to_micros(seconds.total_seconds() if isinstance(seconds, timedelta) else seconds, name)
    if micros < least or micros % 1000:
        raise ValueError(
            f"{name} must be {least / MICROS:g} seconds or more, in whole milliseconds, not {seconds}"
        )
    return micros
