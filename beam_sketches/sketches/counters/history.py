"""Time checkpoints (paper §5.2): a row's insertions as a chain, in the order that they were applied.

Every insertion starts with its own checkpoint. When space runs short, neighbours merge up to the
table's `grain`. A deletion that falls inside a merged checkpoint leaves anything from none to all of
it, and the row's interval says so. A row's counts are always the sums over its chain.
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


@not_inlined
def book(table: Any, row: Any, point: Any, sign: int) -> None:
    """Add a checkpoint to the sums of its row and table, or take it out of them."""
    bits, stamps = checkpoint_cost(point)
    table.used += sign * bits
    table.stamps += sign * stamps
    row.low += sign * point.low
    row.guess += sign * point.guess
    row.slack += sign * point.slack


@inlined
def release(table: Any, points: np.ndarray, first: int, last: int) -> None:
    """Let a stretch of a chain be used again."""
    points[last].next, table.free = table.free, first


@inlined
def _merge_limit(table: Any, row: Any) -> int:
    return min(table.grain, (row.low + row.slack) // _LEAST_PARTS)


@not_inlined
def append(
    table: Any, row: Any, points: np.ndarray, start: int, end: int, low: int, guess: int, slack: int
) -> None:
    """Add a checkpoint at the newest end."""
    link = table.checkpoints if table.free == NONE else table.free
    point = points[link]
    if table.free == NONE:
        table.checkpoints += 1
    else:
        table.free = point.next
    point.start, point.end, point.next = start, end, NONE
    point.low, point.guess, point.slack = low, guess, slack
    if row.oldest == NONE:
        row.oldest = link
    else:
        points[row.newest].next = link
    row.newest = link
    book(table, row, point, 1)


@inlined
def record(table: Any, row: Any, points: np.ndarray, time: int, count: int) -> None:
    """Add an insertion."""
    if row.oldest != NONE:
        last = points[row.newest]
        if last.start == time == last.end or last.low + last.slack + count <= _merge_limit(table, row):
            book(table, row, last, -1)
            last.low += count
            last.start, last.end = min(last.start, time), max(last.end, time)
            book(table, row, last, 1)
            return
    append(table, row, points, time, time, count, 0, 0)


@not_inlined
def reset(
    table: Any, row: Any, points: np.ndarray, before: int, link: int, low: int, likely: int, high: int
) -> int:
    """Give new counts to a checkpoint that was taken out of the sums. Returns the last link that stays."""
    point = points[link]
    if high:
        point.low, point.guess, point.slack = low, likely - low, high - low
        book(table, row, point, 1)
        return link
    if before == NONE:
        row.oldest = point.next
    else:
        points[before].next = point.next
    if point.next == NONE:
        row.newest = before
    release(table, points, link, link)
    return before


@not_inlined
def delete(table: Any, row: Any, points: np.ndarray, line: Any, op: int, time: int, coin: int) -> int:
    """Apply a prefix or suffix deletion. Returns how many insertions it removed for certain."""
    first, last = line.earliest, line.latest  # of the times that stay
    if op == DELETE_PREFIX:
        first = (time // line.tick + 1) * line.tick
    else:
        last = (time - 1) // line.tick * line.tick
    removed, before, link = 0, S(NONE), S(row.oldest)
    while link != NONE:
        point, following = points[link], points[link].next
        start, end = max(point.start, first), min(point.end, last)
        if start == point.start and end == point.end:
            if op == DELETE_PREFIX and not line.shuffled:
                break
            before = link
        else:
            book(table, row, point, -1)
            high = point.low + point.slack if start <= end else 0
            removed += 0 if high else point.low
            share = (end - start + line.tick) / (point.end - point.start + line.tick)
            likely = min(int(max(share, 0.0) * (point.low + point.guess) + uniform(coin)), high)
            point.start, point.end = start, end
            before = reset(table, row, points, before, link, 0, max(likely, 0), high)
        link = following
    return removed


@not_inlined
def keep_newest(table: Any, row: Any, points: np.ndarray, low: int, likely: int, high: int) -> None:
    """Apply a contraction with these results. It takes away the insertions that were applied first."""
    later_low, later_likely, later_high = row.low, row.low + row.guess, row.low + row.slack
    before, link = S(NONE), S(row.oldest)
    while link != NONE:
        point, following = points[link], points[link].next
        later_low -= point.low
        later_likely -= point.low + point.guess
        later_high -= point.low + point.slack
        book(table, row, point, -1)
        before = reset(
            table, row, points, before, link,
            min(max(low - later_high, 0), point.low),
            min(max(likely - later_likely, 0), point.low + point.guess),
            min(max(high - later_low, 0), point.low + point.slack),
        )  # fmt: skip
        link = following


@compiled
def coarsen(scalars: np.ndarray, rows: np.ndarray, points: np.ndarray) -> int:
    """Merge what the grain allows. Returns how many checkpoints remain in chains beyond `LONG_CHAIN`."""
    table, excess = scalars[0], 0
    for number in range(table.rows):
        row = rows[number]
        if row.key == NONE or row.oldest == NONE:
            continue
        table.used -= row_cost(table, row)
        limit, length, link = _merge_limit(table, row), 1, S(row.oldest)
        while points[link].next != NONE:
            point = points[link]
            later = points[point.next]
            if point.low + point.slack + later.low + later.slack > limit:
                length, link = length + 1, point.next
                continue
            book(table, row, point, -1)
            book(table, row, later, -1)
            point.low += later.low
            point.guess += later.guess
            point.slack += later.slack
            point.start, point.end = min(point.start, later.start), max(point.end, later.end)
            merged, point.next = point.next, later.next
            release(table, points, merged, merged)
            book(table, row, point, 1)
        row.newest = link
        table.used += row_cost(table, row)
        excess += max(length - LONG_CHAIN, 0)
    return excess


@compiled
def follow(
    rows: np.ndarray, points: np.ndarray, numbers: np.ndarray, lengths: np.ndarray, links: np.ndarray
) -> int:
    """List these rows' checkpoints in `links`, chain after chain, and return how many there are."""
    count = 0
    for at in range(len(numbers)):
        link, before = rows[numbers[at]].oldest, count
        while link != NONE:
            links[count], link = link, points[link].next
            count += 1
        lengths[at] = count - before
    return count
