"""A feed's messages by columns. What one message of an outline does, they all do, each with its own values.

Reading message by message is the rule: columns are used only where they must give the same events.
"""

from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from beam_sketches.formats.cells import flags
from beam_sketches.formats.readers.changes import LEFT_OUT
from beam_sketches.formats.readers.fields import ABSENT
from beam_sketches.formats.readers.json_outlines import INTEGER, Outlines, Slot

_MOST_OUTLINES = 10_000
#: Learning an outline costs about as much as reading so many messages.
_COST = 8
_NULL, _ABSENT = -1, -2


class Step(NamedTuple):
    """An event of a specimen. An `if_changed` one is left out where the next has no cell that differs."""

    op: int
    if_changed: bool
    time: Any
    cells: Sequence[Any]


class Columns(NamedTuple):
    """Events: the place of each one's line, its operation, its time, and a column for each wanted field."""

    lines: np.ndarray
    ops: np.ndarray
    times: Any
    cells: list[Any]


class Recipes:
    """The events of each outline. `steps` gives those of a specimen, or None if it needs more care."""

    def __init__(self, steps: Callable[[Any], list[Step] | None], width: int) -> None:
        self._steps, self._width = steps, width
        self._known: dict[int, np.ndarray | None] = {}

    def clear(self) -> None:
        """For when `steps` may answer otherwise than before."""
        self._known.clear()

    def columns(self, outlines: Outlines, begin: int, end: int) -> Columns | None:
        """The events of some lines; None if any of them must be read by itself."""
        if len(self._known) > _MOST_OUTLINES:
            self.clear()
        codes, firsts, which = np.unique(outlines.codes[begin:end], return_index=True, return_inverse=True)
        new = [
            pair for pair in zip(codes.tolist(), firsts.tolist(), strict=True) if pair[0] not in self._known
        ]
        for code, line in new[: (end - begin) // _COST]:
            self._known[code] = self._recipe(outlines, begin + line) if code else None
        recipes = [recipe for code in codes.tolist() if (recipe := self._known.get(code)) is not None]
        if len(recipes) < len(codes):
            return None
        sizes = np.array([*map(len, recipes)])
        counts = sizes[which]
        rows = np.repeat(np.cumsum(sizes)[which] - np.cumsum(counts), counts) + np.arange(counts.sum())
        try:
            return _filled(outlines, np.repeat(np.arange(begin, end), counts), np.concatenate(recipes)[rows])
        except ValueError:
            return None

    def _recipe(self, outlines: Outlines, line: int) -> np.ndarray | None:
        """A row for each event: the operation, `if_changed`, and the slots of its time and its cells."""
        with suppress(ValueError):
            if (steps := self._steps(outlines.specimen(line))) is not None:
                rows = [[step.op, step.if_changed, *map(_place, (step.time, *step.cells))] for step in steps]
                return np.array(rows, np.int32).reshape(-1, 3 + self._width)
        return None


def _place(value: Any) -> int:
    if isinstance(value, Slot):
        return value.place
    if value is None or value is ABSENT:
        return _NULL if value is None else _ABSENT
    raise ValueError("the value is part of the outline")


def _filled(outlines: Outlines, lines: np.ndarray, steps: np.ndarray) -> Columns:
    """A ValueError for values that a feed gives a meaning of their own."""
    (times, kinds), *cells = (outlines.cells(lines, slots) for slots in steps.T[2:])
    if any(_has(column, LEFT_OUT) for column, _ in cells) or _has(times, "0") or _has(times, ""):
        raise ValueError("a value stands for none")
    if len(kinds) and (kinds == INTEGER).all():
        times = times.cast(pa.int64())
    columns, same = [column for column, _ in cells], np.flatnonzero(steps[:, 1])
    if not len(same):
        return Columns(lines, steps[:, 0], times, columns)
    for (column, kind), slots in zip(cells, steps.T[3:], strict=True):
        equal = flags(pc.equal(column.take(same), column.take(same + 1))) & (kind[same] == kind[same + 1])
        same = same[equal | (slots[same] == slots[same + 1]) | (slots[same + 1] == _ABSENT)]
    kept = np.delete(np.arange(len(lines)), same)
    return Columns(lines[kept], steps[kept, 0], times.take(kept), [column.take(kept) for column in columns])


def _has(column: Any, text: str) -> bool:
    return bool(pc.index(column, text).as_py() >= 0)
