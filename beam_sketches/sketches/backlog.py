"""Events that came one at a time, kept to be applied together. A batch costs the same for one as for many."""

from typing import Any

from beam_sketches.model.events import Event
from beam_sketches.model.operations import FORGET, INSERT
from beam_sketches.model.quantities import MAX_COUNT

_MOST_EVENTS = 4096


class Backlog:
    """Takes only events that are sure to apply with no error and no warning. The rest go the long way."""

    def __init__(self, forgets: bool, weight: int, last_time: int) -> None:
        self.events: list[Any] = []
        self._highest_op, self._last_time = FORGET if forgets else INSERT, last_time
        self._largest_count = (MAX_COUNT - weight) // _MOST_EVENTS

    def take(self, event: Any) -> bool:
        """Whether the event was kept."""
        kind = type(event)
        if len(self.events) >= _MOST_EVENTS or not self._largest_count:
            return False
        if kind is Event:
            if event.op > self._highest_op or event.value > self._largest_count:
                return False
            if event.micros is not None:
                if event.micros < self._last_time:
                    return False
                self._last_time = event.micros
        elif not (kind is int or kind is bytes or (kind is str and (event.isascii() or event.isprintable()))):
            return False
        self.events.append(event)
        return True
