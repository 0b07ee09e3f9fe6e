"""Events that came one at a time, kept to be applied together. A batch costs the same for one as for many."""

from beam_sketches.model.events import Event
from beam_sketches.model.operations import FORGET, INSERT
from beam_sketches.model.quantities import MAX_COUNT

_MOST_EVENTS = 4096


class Backlog:
    """Keeps only events that are sure to apply with no error and no warning.

    Any other event has to be applied at once, so that the call which gave it is the one that fails or warns.
    """

    def __init__(self, takes_forgets: bool, weight: int, last_time: int) -> None:
        """`weight` is the sum of the counts that the sketch has taken, and `last_time` its latest time."""
        self.events: list[object] = []
        self._highest_op = FORGET if takes_forgets else INSERT
        self._last_time = last_time
        # Not even a full backlog of counts this large overflows the sketch.
        self._largest_count = (MAX_COUNT - weight) // _MOST_EVENTS

    def take(self, event: object) -> bool:
        """Keep an event or a bare item if that is safe, and return whether it was kept."""
        if len(self.events) >= _MOST_EVENTS or not self._largest_count:
            return False
        if type(event) is Event:
            if event.op > self._highest_op or event.value > self._largest_count:
                return False
            if event.micros is not None:
                if event.micros < self._last_time:
                    return False
                self._last_time = event.micros
        elif type(event) is str:
            # These quick tests rule out a lone surrogate, which UTF-8 cannot encode.
            if not (event.isascii() or event.isprintable()):
                return False
        elif type(event) is not int and type(event) is not bytes:
            return False
        self.events.append(event)
        return True
