"""Tells all lanes of a stream which results are due, since each must give its share of every one.

A bundle sends events only to the lanes that own them. Their window and ticks also go to an announcer, which
passes them on to the other lanes unless it has done so before. A tick that the watermark has passed is
announced every time, because a late event calls for one more result.
"""

from typing import NamedTuple

from beam_sketches.lanes.chunks import Chunk
from beam_sketches.lanes.plan import END
from beam_sketches.streaming.messages import Announced

#: An announcer keeps this many of its latest announcements. Dropping an older one can only cause a repeat.
_MOST_KEPT = 64


class AnnouncerUpdate(NamedTuple):
    """An announcer's new state, and the ticks that need a timer to take them out of that state again."""

    announced: Announced
    timer_ticks: list[int]


def announce(announced: Announced, chunk: Chunk) -> AnnouncerUpdate | None:
    """Record the window and ticks of a chunk. Returns None if the other lanes already know them all."""
    ticks = chunk.ticks or [END]
    new_ticks = [tick for tick in ticks if (chunk.span, tick, chunk.erases) not in announced.announcements]
    if not new_ticks:
        return None
    future_ticks = [tick for tick in new_ticks if tick > announced.frontier]
    kept_ticks = future_ticks[-_MOST_KEPT:]
    announcements = list(announced.announcements)
    announcements.extend((chunk.span, tick, chunk.erases) for tick in kept_ticks)
    return AnnouncerUpdate(
        announced=Announced(announced.frontier, announcements[-_MOST_KEPT:]),
        timer_ticks=[tick for tick in kept_ticks if tick < END],
    )


def advance_frontier(announced: Announced, frontier: int) -> Announced:
    """An announcer's state without the ticks that the watermark, less `wait`, has now reached."""
    still_ahead = [(span, tick, erases) for span, tick, erases in announced.announcements if tick > frontier]
    return Announced(max(announced.frontier, frontier), still_ahead)
