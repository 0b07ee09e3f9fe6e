"""Tells all lanes of a stream which results are due, since each must give its share of every one.

A bundle sends events only to the lanes that own them. A notice of their window and ticks goes to an
announcer, which passes it on to the other lanes unless it has done so before. A tick that the watermark has
passed is announced every time, because a late event calls for one more result.
"""

from beam_sketches.lanes.chunks import Chunk
from beam_sketches.lanes.plan import END
from beam_sketches.streaming.messages import Announced

#: An announcer knows this many of its latest notices. It would only repeat an earlier one.
_MOST_KNOWN = 64


def announce(known: Announced, notice: Chunk) -> tuple[Announced, list[int]] | None:
    """What is known after a notice, and the ticks to be woken at. None if the notice says nothing new."""
    calls = [(notice.span, tick, notice.erases) for tick in notice.ticks or [END]]
    new = [call for call in calls if call not in known.calls]
    if not new:
        return None
    coming = [call for call in new if call[1] > known.frontier][-_MOST_KNOWN:]
    ticks = [tick for _, tick, _ in coming if tick < END]
    return known._replace(calls=[*known.calls, *coming][-_MOST_KNOWN:]), ticks


def pass_time(known: Announced, passed: int) -> Announced:
    """What is known once the watermark, less `wait`, has reached a time."""
    return Announced(max(known.frontier, passed), [call for call in known.calls if call[1] > passed])
