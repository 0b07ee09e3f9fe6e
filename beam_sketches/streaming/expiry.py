"""When an idle key expires. That follows from its events' times, and never from their order of arrival.

A key's life goes on for as long as each event comes before the expiry that those before it have set. An
event at or after that time begins a new life, even if it arrived early.
"""

import numpy as np

from beam_sketches.lanes.plan import END, GLOBAL, Plan
from beam_sketches.model.quantities import NO_TIME
from beam_sketches.model.times.spans import end_of


def expiry(plan: Plan, newest: int) -> int:
    """The frontier at which a key expires if this is its last event. It first gives that event's tick."""
    if plan.expire_after is None or newest == NO_TIME:
        return END
    tick = plan.tick_after(newest, GLOBAL) if plan.every and not plan.windowed else NO_TIME
    return min(max(newest + plan.expire_after + plan.allowed_lateness, tick), END)


def in_one_life(plan: Plan, newest: int, times: np.ndarray) -> np.ndarray:
    """The first of these ordered times, as far as they go on with the life whose last event is `newest`."""
    if plan.expire_after is None or plan.windowed or not len(times):
        return times
    before = np.maximum(np.append(times[0], times[:-1]), newest)
    if newest != NO_TIME:
        before[0] = newest
    over = times - before >= plan.expire_after
    if plan.every:
        over &= times >= end_of(plan.every, before)
    return times[: over.argmax()] if over.any() else times
