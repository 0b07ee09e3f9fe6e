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
    """What is remembered of some changes that followed each other."""

    sorted_identities: np.ndarray
    last_identity: int
    lowest_position: int
    highest_position: int

    def holds(self, identities: np.ndarray) -> np.ndarray:
        """A mask of the identities that are in this run."""
        nearest = self.sorted_identities.take(self.sorted_identities.searchsorted(identities), mode="clip")
        return nearest == identities


def _change_count(runs: Iterable[_Run]) -> int:
    return sum(len(run.sorted_identities) for run in runs)


class Replays:
    """Recognises the changes that came before in a file, or with a `history` in the files before it.

    Only changes that have a position can be recognised, and only the last `MOST_CHANGES` are sure to be.
    A longer replay is an error. It is noticed because a replay runs up to where the feed had got, and so
    passes the last change of each run that was dropped. The identities of those are kept.
    """

    def __init__(self, history: History | None = None) -> None:
        self._history = history
        #: The files with numbers below this one have not been read yet.
        self._unread_files = history.current_file if history else 0
        self._runs_of_earlier_files: list[_Run] = []
        self._runs: deque[_Run] = deque()
        #: The position of each change since the last run, by its identity.
        self._recent: dict[int, int] = {}
        #: The identity of the last change of each run that is no longer remembered.
        self._ends_of_dropped_runs: set[int] = set()

    def among(self, changes: Sequence[Change]) -> set[int]:
        """The indices of those of the changes that came before. The others are remembered."""
        indices = [index for index, change in enumerate(changes) if change.position is not None]
        if not indices:
            return set()
        identities = [changes[index].identity() for index in indices]
        positions = [change.position for change in changes if change.position is not None]
        self._read_earlier_files(back_to=min(positions))
        if not self._ends_of_dropped_runs.isdisjoint(identities):
            raise InputError(
                f"the feed repeats changes from more than {MOST_CHANGES:,} changes before, which is too far "
                "back to count each once; remove the repeated part"
            )
        in_runs = self._are_in_runs(identities, positions)
        repeated = set()
        for index, identity, position, is_in_run in zip(indices, identities, positions, in_runs, strict=True):
            if is_in_run or identity in self._recent:
                repeated.add(index)
            else:
                self._recent[identity] = position
        if len(self._recent) >= RUN_CHANGES:
            self._end_run()
        return repeated

    def _are_in_runs(self, identities: list[int], positions: list[int]) -> list[bool]:
        """Whether each change is in any run. Only the runs that overlap the positions are searched."""
        lowest = min(positions)
        highest = max(positions)
        wanted = np.array(identities, np.int64)
        is_found = np.zeros(len(identities), bool)
        for run in (*self._runs_of_earlier_files, *self._runs):
            if run.lowest_position <= highest and lowest <= run.highest_position:
                is_found |= run.holds(wanted)
        return is_found.tolist()

    def _end_run(self) -> None:
        """Make a run of the recent changes, and drop the oldest runs while the others remember enough."""
        if self._recent:
            identities = np.fromiter(self._recent, np.int64, len(self._recent))
            run = _Run(
                sorted_identities=np.sort(identities),
                last_identity=int(identities[-1]),
                lowest_position=min(self._recent.values()),
                highest_position=max(self._recent.values()),
            )
            self._runs.append(run)
            self._recent = {}
        while self._runs:
            oldest = self._runs[0]
            if _change_count(self._runs) - len(oldest.sorted_identities) < MOST_CHANGES:
                break
            self._runs.popleft()
            self._ends_of_dropped_runs.add(oldest.last_identity)

    def _read_earlier_files(self, back_to: int) -> None:
        """Remember the changes of the files before this one, from the last, while they reach a position."""
        while self._history and self._unread_files:
            file = self._unread_files - 1
            latest = self._history.latest_near_end(file)
            # All the files of a snapshot end at its one position, and need not each read all the others.
            # So once any earlier changes are remembered, a file must end beyond the position to be read.
            least_end = back_to + 1 if self._runs_of_earlier_files else back_to
            if latest and latest.position and latest.position < least_end:
                return
            if _change_count(self._runs_of_earlier_files) >= MOST_CHANGES:
                if latest:
                    self._ends_of_dropped_runs.add(latest.identity())
                self._unread_files = 0
                return
            self._unread_files = file
            earlier = Replays()
            for batch in self._history.batches(file):
                earlier.among([located.change for located in batch])
            earlier._end_run()
            self._runs_of_earlier_files += earlier._runs
            self._ends_of_dropped_runs |= earlier._ends_of_dropped_runs


class Snapshots:
    """Recognises a snapshot of a table whose rows are counted already, which `retract` would count twice."""

    def __init__(self) -> None:
        #: The lowest position that has been met in each table.
        self._lowest_positions: dict[str, int] = {}
        #: The table and the position of each snapshot that repeats nothing.
        self._accepted: set[tuple[str, int | None]] = set()

    def is_repeated(self, change: Change) -> bool:
        """Whether the change is a row of a snapshot that follows other changes of its table.

        It must be called with every change, in order.
        """
        if change.snapshot == "incremental":
            raise InputError(
                "an incremental snapshot has rows that may be counted already, so deletes cannot be "
                "retracted from here on; start afresh from an initial snapshot"
            )
        table = change.table
        position = change.position
        if position is None:
            return False
        lowest = min(self._lowest_positions.get(table, position), position)
        self._lowest_positions[table] = lowest
        if not change.snapshot or (table, position) in self._accepted:
            return False
        if lowest < position:
            return True
        self.accept(change)
        return False

    def accept(self, change: Change) -> None:
        """Record that the snapshot which this row is of repeats nothing that is still counted."""
        self._accepted.add((change.table, change.position))
