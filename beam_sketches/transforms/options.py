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
#: Gives a result from its sketches, and the time zone, unit and rules with which they were counted.
Answer = Callable[[list[Sketch], CountingSettings], object]

#: In microseconds. Runners keep times no finer, so each span in the options is a multiple of this.
MILLISECOND = 1000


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
        _require_pcollection(initial, "initial", example="[sketch]")
        _require_pcollection(erasures, "erasures", example="items")
        if not keyed and (expire_after is not None or key_type is not None):
            raise ValueError(
                "expire_after and key_type are about keys, so they need the transform's PerKey form"
            )
        self.on_late = on_late
        self.initial = initial
        self.erasures = erasures
        self.key_type = key_type
        self.halve_every = _optional_duration(halve_every, "halve_every")
        self.expire_after = _optional_duration(expire_after, "expire_after")
        self.remember = _optional_duration(remember, "remember")
        self.every = _duration_or_calendar_span(every, "every")
        self.retain = _duration_or_calendar_span(retain, "retain")
        self.combine = flag(combine, "combine")
        self._check_together(sketches)
        self.layout = layout_named(**fields)
        self.wait = duration(wait, "wait", least=0)
        self.bounded = None if bounded is None else flag(bounded, "bounded")
        self.pin_steps = flag(pin_steps, "pin_steps")

    def _check_together(self, sketches: list[Sketch]) -> None:
        """Raise for options that do not go with each other, or with these sketches."""
        if self.combine:
            check_combining(sketches, self.halve_every, "combine=True")
            if self.initial is not None and (self.on_late == "divert" or self.remember is not None):
                raise ValueError(
                    "combine=True cannot divert or drop events that are older than initial, as "
                    'on_late="divert" and remember would; leave one of them out'
                )
        every = step_of(self.every) if self.every else None
        retain = step_of(self.retain) if self.retain else None
        check_ageing(sketches, every, retain, self.halve_every)
        if self.retain is not None and self.initial is not None:
            raise ValueError(
                "retain cannot continue from initial, which does not say when its insertions were"
            )
        if self.erasures is not None:
            any_forget = batch_of([forget("")])
            if refusals := engine.refusals(sketches, any_forget):
                raise ValueError(f"erasures are forgets, but {refusals[0]}")


def layout_named(**fields: Unpack[FieldOptions]) -> Layout | None:
    """The layout that the keywords give; None if they name nothing."""
    if unknown := fields.keys() - FieldOptions.__annotations__.keys():
        raise TypeError(f"the transform got an unexpected keyword argument {min(unknown)!r}")
    layout = layout_from(**fields)
    return None if layout == Layout() else layout


def _require_pcollection(given: object, name: str, example: str) -> None:
    if given is not None and not isinstance(given, beam.PCollection):
        raise TypeError(f"{name} must be a PCollection, as from beam.Create({example}), not {given!r:.80}")


def duration(seconds: Seconds, name: str, least: int) -> int:
    """The keyword `name` in microseconds. Raises unless it is whole milliseconds, and `least` or more."""
    number = seconds.total_seconds() if isinstance(seconds, timedelta) else seconds
    micros = to_micros(number, name)
    if micros < least or micros % MILLISECOND != 0:
        raise ValueError(
            f"{name} must be {least / MICROS:g} seconds or more, in whole milliseconds, not {seconds}"
        )
    return micros


def _optional_duration(seconds: Seconds | None, name: str) -> int | None:
    return None if seconds is None else duration(seconds, name, least=MILLISECOND)


def _duration_or_calendar_span(span: Seconds | str | None, name: str) -> int | str | None:
    """Microseconds for a number or for text such as "6h", and a name such as "month" as it is."""
    return span_named(span, name) if isinstance(span, str) else _optional_duration(span, name)
