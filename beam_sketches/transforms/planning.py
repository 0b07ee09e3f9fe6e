"""How a sketching transform is to run, from its options and from the PCollection that it is applied to."""

import math
from dataclasses import replace

from apache_beam.pvalue import PCollection
from apache_beam.transforms.window import SlidingWindows, WindowFn
from apache_beam.utils.timestamp import Duration, Timestamp

from beam_sketches.ingest.layout import Layout
from beam_sketches.ingest.names import with_keywords
from beam_sketches.lanes.plan import Sliding
from beam_sketches.model.counting import CountingSettings
from beam_sketches.model.notices import warn
from beam_sketches.model.quantities import MICROS
from beam_sketches.model.times.spans import Calendar, Step, length_of
from beam_sketches.store.description import Description
from beam_sketches.transforms.calendar_windows import CalendarWindows, calendar_of
from beam_sketches.transforms.common.surroundings import (
    description_of_sketches,
    descriptions_of_events,
    inherited,
)
from beam_sketches.transforms.options import MILLISECOND, Settings

_MINUTE = 60 * MICROS


def describe_results(label: str, settings: Settings, events: PCollection) -> Description:
    """The time zone, unit, rules and item of a transform's sketches.

    What its own options leave open comes from the steps that read the events, then from the calendar of
    the windows, and then from `initial`. Raises where those disagree.
    """
    layout = settings.layout or Layout()
    sources = descriptions_of_events(events)
    counting = inherited(label, layout.counting, sources)
    if calendar := calendar_of(events.windowing.windowfn):
        counting = counting.filled_from(CountingSettings(time_zone=calendar.zone))

    initial = None if settings.initial is None else description_of_sketches(label, settings.initial)
    if initial:
        if not sources:  # Events that a step of ours has read keep the settings that they were read with.
            counting = counting.filled_from(initial.counting)
        _require_same_counting(label, counting, initial.counting)
    if layout.value == "":  # Each row counts once.
        counting = replace(counting, unit=None)

    item = next((source.item for source in sources if source.item), layout.parts)
    if not initial:
        return Description(counting=counting, item=item)
    description = replace(initial, counting=counting, item=item or initial.item)
    if mismatch := initial.other_item(description):
        warn(f"{label}: {mismatch}")
    return description


def _require_same_counting(label: str, counting: CountingSettings, of_initial: CountingSettings) -> None:
    if differences := counting.differences(of_initial):
        name = differences[0]
        message = f"{label} has {counting.flag(name)}, but initial was made with {of_initial.flag(name)}"
        raise ValueError(with_keywords(message))


def layout_with(settings: Settings, counting: CountingSettings) -> Layout | None:
    """The layout by which elements are read: that of the options, with these `CountingSettings` if any."""
    if not counting:
        return settings.layout
    return replace(settings.layout or Layout(), counting=counting)


def input_ends(settings: Settings, events: PCollection) -> bool:
    """Whether both the events and the erasures are bounded, unless the option `bounded` says otherwise."""
    if settings.bounded is not None:
        return settings.bounded
    return events.is_bounded and (settings.erasures is None or settings.erasures.is_bounded)


def lateness_beyond_wait(settings: Settings, events: PCollection) -> int:
    """How much longer than `wait` the events' windows take events, rounded up to a millisecond."""
    lateness = events.windowing.allowed_lateness.micros
    rounded_up = (lateness + MILLISECOND - 1) // MILLISECOND * MILLISECOND
    return max(rounded_up - settings.wait, 0)


def needs_rosters(settings: Settings) -> bool:
    """Whether a stream with keys and these options must send its events through rosters."""
    # Without rosters, a key that has expired could not tell that an insertion is too late to be checked.
    remembers_past_expiry = settings.remember is not None and settings.expire_after is not None
    return settings.erasures is not None or remembers_past_expiry


def roster_period(every: Step | None, windows: WindowFn) -> int:
    """The longest span, up to a minute, at whose multiples all ticks and windows end."""
    lengths = []
    if every:
        lengths.append(_divisor_of_bounds(every))
    if isinstance(windows, CalendarWindows):
        lengths.append(_divisor_of_bounds(windows.step))
    for name in ("size", "period", "offset"):  # Beam's fixed and sliding windows have these.
        length = getattr(windows, name, None)
        if isinstance(length, Duration | Timestamp):
            lengths.append(length.micros)
    period = math.gcd(*lengths)
    if not 0 < period <= _MINUTE:
        period = math.gcd(period, _MINUTE)
    return math.lcm(period, MILLISECOND)  # Runners keep timers to the millisecond.


def _divisor_of_bounds(step: Step) -> int:
    """A length that divides the time of each bound of a step. A zone shifts those by whole minutes."""
    return math.gcd(length_of(step), _MINUTE) if isinstance(step, Calendar) else step


def overlapping(windows: WindowFn) -> Sliding | None:
    """The measures of these windows if they overlap, and else None."""
    if not isinstance(windows, SlidingWindows) or windows.size <= windows.period:
        return None
    return Sliding(windows.size.micros, windows.period.micros, windows.offset.micros)
