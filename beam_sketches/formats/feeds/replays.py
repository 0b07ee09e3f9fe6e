"""Changes that a feed sends twice, as a connector does after a restart."""

from collections import deque
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from beam_sketches.formats.feeds.change import Change
from beam_sketches.formats.feeds.history import History
from beam_sketches.model.errors import InputError

#: Changes are remembered in runs of about this many, at 8 bytes each.
RUN_CHANGES = 65_536
#: So many of the last changes are remembered, at the least.
MOST_CHANGES = 4_000_000


class _Run(NamedTuple):
    """Some changes that followed each other: their sorted identities, the last one's, and positions."""

    identities: np.ndarray
    last: int
    lowest: int
    highest: int

    def holds(self, identities: np.ndarray) -> np.ndarray:
        return self.identities.take(self.identities.searchsorted(identities), mode="clip") == identities


class Replays:
    """Knows the changes before a point of a file, also those of earlier files.

    A replay runs up to where the feed had got. So one that begins before what is remembered passes the last
    change of a run that was dropped, and those are kept to stop at.
    """

    def __init__(self, history: History | None = None) -> None:
        self._history, self._earlier_files = history, history.file if history else 0
        self._runs, self._earlier_runs, self._dropped = deque[_Run](), list[_Run](), set[int]()
        self._recent: dict[int, int] = {}

    def among(self, changes: Sequence[Change]) -> set[int]:
        """The places of the changes that came before. The others are remembered."""
        placed = [
            (at, one.identity(), one.position) for at, one in enumerate(changes) if one.position is not None
        ]
        if not placed:
            return set()
        _, identities, positions = zip(*placed, strict=True)
        lowest, highest, known = min(positions), max(positions), np.zeros(len(placed), bool)
        self._recall(lowest)
        if not self._dropped.isdisjoint(identities):
            raise InputError(
                f"the feed repeats changes from more than {MOST_CHANGES:,} changes before, which is too far "
                "back to count each once; remove the repeated part"
            )
        wanted = np.array(identities, np.int64)
        for run in (*self._earlier_runs, *self._runs):
            if run.lowest <= highest and lowest <= run.highest:
                known |= run.holds(wanted)
        repeated = set()
        for (at, identity, position), is_known in zip(placed, known.tolist(), strict=True):
            if is_known or identity in self._recent:
                repeated.add(at)
            else:
                self._recent[identity] = position
        if len(self._recent) >= RUN_CHANGES:
            self._end_run()
        return repeated

    def _end_run(self) -> None:
        if recent := self._recent:
            identities, positions = np.fromiter(recent, np.int64, len(recent)), recent.values()
            self._runs.append(_Run(np.sort(identities), int(identities[-1]), min(positions), max(positions)))
            self._recent = {}
        while _size(self._runs) - len(self._runs[0].identities if self._runs else ()) >= MOST_CHANGES:
            self._dropped.add(self._runs.popleft().last)

    def _recall(self, position: int) -> None:
        """Read the files before this one, from the last, as far back as they may have this position."""
        while self._history and self._earlier_files:
            file = self._earlier_files - 1
            last = self._history.last_placed(file)
            # All the files of a snapshot end at its one position, and need not each read all the others.
            if last and last.position and last.position < position + bool(self._earlier_runs):
                return
            if _size(self._earlier_runs) >= MOST_CHANGES:
                self._dropped.update([last.identity()] if last else [])
                self._earlier_files = 0
                return
            earlier, self._earlier_files = Replays(), file
            for part in self._history.parts(file):
                earlier.among([change for _, change in part])
            earlier._end_run()
            self._earlier_runs += earlier._runs
            self._dropped |= earlier._dropped


def _size(runs: Iterable[_Run]) -> int:
    return sum(len(run.identities) for run in runs)


class Snapshots:
    """Notices a snapshot of a table whose rows are counted already, which `retract` would count twice."""

    def __init__(self) -> None:
        self._lowest: dict[str, int] = {}
        self._known: set[tuple[str, int | None]] = set()

    def is_repeated(self, change: Change) -> bool:
        """Whether the change is a row of such a snapshot. It must be shown every change."""
        table, position = change.table, change.position
        if change.snapshot == "incremental":
            raise InputError(
                "an incremental snapshot has rows that may be counted already, so deletes cannot be "
                "retracted from here on; start afresh from an initial snapshot"
            )
        if position is None:
            return False
        lowest = self._lowest[table] = min(self._lowest.get(table, position), position)
        if not change.snapshot or (table, position) in self._known:
            return False
        if lowest == position:
            self.accept(change)
        return lowest < position

    def accept(self, change: Change) -> None:
        """The snapshot of this row repeats nothing that is still counted."""
        self._known.add((change.table, change.position))
