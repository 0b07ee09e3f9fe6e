"""When an idle key expires. That follows from its events' times, and never from their order of arrival.

A key's events fall into sessions. A session goes on for as long as each event comes before the expiry that
those before it have set. An event at or after that time begins a new session, with empty sketches, even if
it arrived early.
"""

import numpy as np

from beam_sketches.lanes.plan import END, GLOBAL, Plan
from beam_sketches.model.quantities import NO_TIME
from beam_sketches.model.times.spans import end_of


def expiry(plan: Plan, newest: int) -> int:
    """The frontier at which a key expires if its last event is at `newest`; `END` if it never does."""
    if plan.expire_after is None or newest == NO_TIME:
        return END
    expires_at = newest + plan.expire_after + plan.allowed_lateness
    if plan.every and not plan.windowed:
        # The key first gives the result that covers its last event.
        expires_at = max(expires_at, plan.tick_after(newest, GLOBAL))
    return min(expires_at, END)


def in_one_session(plan: Plan, newest: int, times: np.ndarray) -> np.ndarray:
    """These ordered times, up to the first at which the key would have expired.

    `newest` is the time of the session's last event so far. With `NO_TIME`, the first time begins a session.
    """
    if plan.expire_after is None or plan.windowed or not len(times):
        return times
    first_previous = times[0] if newest == NO_TIME else newest
    previous = np.maximum(np.append(first_previous, times[:-1]), newest)
    begins_session = times - previous >= plan.expire_after
    if plan.every:
        begins_session &= times >= end_of(plan.every, previous)
    if not begins_session.any():
        return times
    return times[: begins_session.argmax()]
