"""Time checkpoints (paper §5.2): a row's insertions as a chain, in the order that they were applied.

Every insertion starts with its own checkpoint. When space runs short, neighbours merge up to the
table's `grain`. A deletion that falls inside a merged checkpoint leaves anything from none to all of
it, and the row's interval says so. A row's counts are always the sums over its chain.

Throughout, `table` is the record of `layout.SCALARS`, `points` has all of the table's checkpoints, and a
*link* is a place in `points`.
"""

from typing import Any

import numpy as np

from beam_sketches.jit import S, compiled, inlined, not_inlined
from beam_sketches.model.hashing import uniform
from beam_sketches.model.operations import DELETE_PREFIX
from beam_sketches.sketches.counters.layout import NONE, checkpoint_cost, row_cost

# No merge spans more than a sixth of its row, so that small counts keep their times, and a
# chain that is fully merged has at most 13 checkpoints.
_LEAST_PARTS = 6
LONG_CHAIN = 16

# The signs that `book` takes.
_ADD = 1
_TAKE_OUT = -1


@not_inlined
def book(table: Any, row: Any, point: Any, sign: int) -> None:
    """Add a checkpoint to the sums of its row and table if `sign` is 1, or take it out if it is -1."""
    bits, stamps = checkpoint_cost(point)
    table.used += sign * bits
    table.stamps += sign * stamps
    row.low += sign * point.low
    row.guess += sign * point.guess
    row.slack += sign * point.slack


@inlined
def release(table: Any, points: np.ndarray, first: int, last: int) -> None:
    """Put the part of a chain from the link `first` to the link `last` among the free checkpoints."""
    points[last].next = table.free_checkpoint
    table.free_checkpoint = first


@inlined
def _merge_limit(table: Any, row: Any) -> int:
    """The most insertions that a merged checkpoint of this row may hold."""
    return min(table.grain, (row.low + row.slack) // _LEAST_PARTS)


@not_inlined
def append(
    table: Any, row: Any, points: np.ndarray, start: int, end: int, low: int, guess: int, slack: int
) -> None:
    """Add a checkpoint at the newest end of a row's chain, in a freed place if there is one."""
    if table.free_checkpoint == NONE:
        link = table.checkpoints
        table.checkpoints += 1
    else:
        link = table.free_checkpoint
        table.free_checkpoint = points[link].next
    point = points[link]
    point.start = start
    point.end = end
    point.next = NONE
    point.low = low
    point.guess = guess
    point.slack = slack
    if row.oldest == NONE:
        row.oldest = link
    else:
        points[row.newest].next = link
    row.newest = link
    book(table, row, point, _ADD)


@inlined
def record(table: Any, row: Any, points: np.ndarray, time: int, count: int) -> None:
    """Add an insertion to a row's newest checkpoint if that has its time or has room, else to a new one."""
    if row.oldest != NONE:
        newest = points[row.newest]
        has_same_time = newest.start == time == newest.end
        if has_same_time or newest.low + newest.slack + count <= _merge_limit(table, row):
            book(table, row, newest, _TAKE_OUT)
            newest.low += count
            newest.start = min(newest.start, time)
            newest.end = max(newest.end, time)
            book(table, row, newest, _ADD)
            return
    append(table, row, points, time, time, count, 0, 0)


@not_inlined
def reset(
    table: Any, row: Any, points: np.ndarray, before: int, link: int, low: int, likely: int, high: int
) -> int:
    """Give new counts to the checkpoint at `link`, which was taken out of the sums, and add it to them again.

    If `high` is 0, it leaves the chain instead. `before` is the link that leads to it, or NONE if it is the
    oldest. Returns the `before` of the next checkpoint.
    """
    point = points[link]
    if high:
        point.low = low
        point.guess = likely - low
        point.slack = high - low
        book(table, row, point, _ADD)
        return link
    if before == NONE:
        row.oldest = point.next
    else:
        points[before].next = point.next
    if point.next == NONE:
        row.newest = before
    release(table, points, link, link)
    return before


@inlined
def _times_that_stay(timeline: Any, op: int, time: int) -> tuple[int, int]:
    """The first and the last time that a prefix or suffix deletion at `time` leaves, in whole ticks."""
    if op == DELETE_PREFIX:
        return (time // timeline.tick + 1) * timeline.tick, timeline.latest
    return timeline.earliest, (time - 1) // timeline.tick * timeline.tick


@not_inlined
def delete(table: Any, row: Any, points: np.ndarray, timeline: Any, op: int, time: int, coin: int) -> int:
    """Apply a prefix or suffix deletion to a row. Returns how many insertions it removed for certain.

    A checkpoint that is cut keeps its high count, and its low count falls to 0. Its likely count shrinks by
    the share of its time that is left, rounded at random by `coin`.
    """
    first, last = _times_that_stay(timeline, op, time)
    removed = 0
    before = S(NONE)
    link = S(row.oldest)
    while link != NONE:
        point = points[link]
        following = point.next
        start = max(point.start, first)
        end = min(point.end, last)
        if start == point.start and end == point.end:
            if op == DELETE_PREFIX and not timeline.shuffled:
                break  # the times came in order, so all later checkpoints stay whole too
            before = link
        else:
            book(table, row, point, _TAKE_OUT)
            high = point.low + point.slack if start <= end else 0
            if high == 0:
                removed += point.low
            share_left = (end - start + timeline.tick) / (point.end - point.start + timeline.tick)
            expected = max(share_left, 0.0) * (point.low + point.guess)
            likely = max(min(int(expected + uniform(coin)), high), 0)
            point.start = start
            point.end = end
            before = reset(table, row, points, before, link, 0, likely, high)
        link = following
    return removed


@not_inlined
def keep_newest(table: Any, row: Any, points: np.ndarray, low: int, likely: int, high: int) -> None:
    """Bring a row down to the counts that a contraction gave it, by taking away its oldest insertions.

    Each checkpoint keeps what the later ones leave of the new count. That is least when the later ones are at
    their highest, and most when they are at their lowest.
    """
    later_low = row.low
    later_likely = row.low + row.guess
    later_high = row.low + row.slack
    before = S(NONE)
    link = S(row.oldest)
    while link != NONE:
        point = points[link]
        following = point.next
        later_low -= point.low
        later_likely -= point.low + point.guess
        later_high -= point.low + point.slack
        book(table, row, point, _TAKE_OUT)
        kept_low = min(max(low - later_high, 0), point.low)
        kept_likely = min(max(likely - later_likely, 0), point.low + point.guess)
        kept_high = min(max(high - later_low, 0), point.low + point.slack)
        before = reset(table, row, points, before, link, kept_low, kept_likely, kept_high)
        link = following


@inlined
def _merge_with_next(table: Any, row: Any, points: np.ndarray, point: Any) -> None:
    """Make a checkpoint take over the counts and times of the next in its chain, which is freed."""
    next_link = point.next
    later = points[next_link]
    book(table, row, point, _TAKE_OUT)
    book(table, row, later, _TAKE_OUT)
    point.low += later.low
    point.guess += later.guess
    point.slack += later.slack
    point.start = min(point.start, later.start)
    point.end = max(point.end, later.end)
    point.next = later.next
    release(table, points, next_link, next_link)
    book(table, row, point, _ADD)


@compiled
def coarsen(scalars: np.ndarray, rows: np.ndarray, points: np.ndarray) -> int:
    """Merge neighbouring checkpoints as far as the table's grain allows.

    Returns how many checkpoints remain beyond the first `LONG_CHAIN` of their chains.
    """
    table = scalars[0]
    excess = 0
    for number in range(table.rows):
        row = rows[number]
        if row.key == NONE or row.oldest == NONE:
            continue
        table.used -= row_cost(table, row)
        limit = _merge_limit(table, row)
        length = 1
        link = S(row.oldest)
        while points[link].next != NONE:
            point = points[link]
            later = points[point.next]
            if point.low + point.slack + later.low + later.slack > limit:
                length += 1
                link = point.next
            else:
                _merge_with_next(table, row, points, point)
        row.newest = link
        table.used += row_cost(table, row)
        excess += max(length - LONG_CHAIN, 0)
    return excess


@compiled
def follow(
    rows: np.ndarray, points: np.ndarray, numbers: np.ndarray, lengths: np.ndarray, links: np.ndarray
) -> int:
    """List the checkpoints of the rows with these numbers in `links`, chain after chain.

    `lengths` gets the length of each chain. Returns how many checkpoints there are.
    """
    count = 0
    for at in range(len(numbers)):
        count_before = count
        link = rows[numbers[at]].oldest
        while link != NONE:
            links[count] = link
            count += 1
            link = points[link].next
        lengths[at] = count - count_before
    return count
