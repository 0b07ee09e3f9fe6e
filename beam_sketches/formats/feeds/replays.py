"""Changes that a feed sends twice, as a connector does after a restart."""

import math
from collections import deque
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from beam_sketches.formats.feeds import seen
from beam_sketches.formats.feeds.change import Change, as_floats, identities, marks_of
from beam_sketches.formats.feeds.history import History
from beam_sketches.formats.feeds.seen import SeenChanges
from beam_sketches.model.errors import InputError

#: Changes are remembered in runs of about this many, at 8 bytes each.
RUN_CHANGES = 65_536
#: So many of the last changes are remembered, at the least.
MOST_CHANGES = 4_000_000


class _Run(NamedTuple):
    """What is remembered of some changes that followed each other."""

    sorted_identities: np.ndarray
    last_identity: int
    lowest_position: float
    highest_position: float

    def holds(self, found: np.ndarray) -> np.ndarray:
        """A mask of the identities that are in this run."""
        nearest = self.sorted_identities.take(self.sorted_identities.searchsorted(found), mode="clip")
        return nearest == found


class _Latest(NamedTuple):
    position: float
    identity: int


def _latest_of(changes: Sequence[Change]) -> _Latest | None:
    """The last of the changes that have the highest position, or None if none has any."""
    marks = marks_of(changes)
    highest = max((mark for mark in marks if mark is not None), default=None)
    if highest is None:
        return None
    index = len(marks) - 1 - marks[::-1].index(highest)
    return _Latest(float(highest), changes[index].identity())


def _change_count(runs: Iterable[_Run]) -> int:
    return sum(len(run.sorted_identities) for run in runs)


class Repeats(NamedTuple):
    """What some changes repeat of the earlier ones."""

    #: A mask of those that are replays.
    is_replay: np.ndarray
    #: How many others equal an earlier one, but have no position to show whether they are replays.
    doubtful: int


class Replays:
    """Recognises the changes that came before: in a file, in the files of its `history`, or as `saved` ones.

    Only the last `MOST_CHANGES` are sure to be recognised. A longer replay is an error. It is noticed because
    a replay runs up to where the feed had got, and so passes the last change of each run that was dropped.
    The identities of those are kept.
    """

    def __init__(self, history: History | None = None, saved: SeenChanges | None = None) -> None:
        self._history = history
        #: The files with numbers below this one have not been read yet.
        self._unread_files = history.current_file if history else 0
        self._runs_of_earlier_files: list[_Run] = []
        self._runs: deque[_Run] = deque()
        #: The changes since the last run: their identities, and those and their positions in order.
        self._recent: set[int] = set()
        self._recent_identities: list[np.ndarray] = []
        self._recent_positions: list[np.ndarray] = []
        #: The identity of the last change of each run that is no longer remembered.
        self._ends_of_dropped_runs: set[int] = set()
        #: The runs whose positions are not known: the saved changes, and the end of the file before.
        self._runs_anywhere: list[_Run] = []
        self._has_read_last_file = False
        self._saved_ends: set[int] = set()
        if saved is not None:
            self._add_run_anywhere(saved.recent)
            self._saved_ends = set(saved.ends.tolist())
        #: The identities of the last changes that are no replays, in order.
        self._latest: deque[np.ndarray] = deque()

    def among(self, changes: Sequence[Change]) -> Repeats:
        """Find those of the changes that came before. The others are remembered."""
        if not changes:
            return Repeats(np.zeros(0, bool), doubtful=0)
        marks = marks_of(changes)
        found = identities(changes, marks)
        positions = as_floats(marks)
        has_position = ~np.isnan(positions)
        if has_position.any():
            self._read_earlier_files(back_to=positions[has_position].min())
        if not has_position.all():
            self._read_end_of_last_file()
        positions[~has_position] = 0
        came_before = self._are_in_runs(found, positions) | self._are_recent(found)
        came_before |= self._are_ends(found, has_position)
        self._remember(found[~came_before], positions[~came_before])
        unsure = np.flatnonzero(came_before & ~has_position).tolist()
        doubtful = sum(1 for index in unsure if not changes[index].snapshot)
        return Repeats(came_before & has_position, doubtful)

    def seen(self, most: int) -> SeenChanges:
        """At most so many of the last changes that were no replays, for a later run to know."""
        return SeenChanges(np.concatenate([SeenChanges().recent, *self._latest])).last(most)

    def _are_ends(self, found: np.ndarray, has_position: np.ndarray) -> np.ndarray:
        """A mask of the changes that show a replay from beyond what is remembered. Raises at a sure one."""
        is_end = np.zeros(len(found), bool)
        too_far = {
            f"from more than {MOST_CHANGES:,} changes before": self._ends_of_dropped_runs,
            "that the saved sketches hold, from before the last that they remember": self._saved_ends,
        }
        for which, ends in too_far.items():
            if ends and not ends.isdisjoint(found.tolist()):
                is_end |= np.isin(found, list(ends))
            if (is_end & has_position).any():
                raise InputError(
                    f"the feed repeats changes {which}, which is too far back to count each once; "
                    "remove the repeated part"
                )
        return is_end

    def _are_recent(self, found: np.ndarray) -> np.ndarray:
        """A mask of the identities that have been met since the last run, also among these."""
        listed = found.tolist()
        is_recent = np.zeros(len(listed), bool)
        distinct = set(listed)
        if len(distinct) == len(listed) and distinct.isdisjoint(self._recent):
            self._recent |= distinct
            return is_recent
        for index, identity in enumerate(listed):
            is_recent[index] = identity in self._recent
            self._recent.add(identity)
        return is_recent

    def _remember(self, found: np.ndarray, positions: np.ndarray) -> None:
        if not len(found):
            return
        self._recent_identities.append(found)
        self._recent_positions.append(positions)
        if len(self._recent) >= RUN_CHANGES:
            self._end_run()
        self._latest.append(found)
        while sum(map(len, self._latest)) - len(self._latest[0]) > seen.MOST_OF_A_FILE:
            self._latest.popleft()

    def _add_run_anywhere(self, found: np.ndarray) -> None:
        if len(found):
            self._runs_anywhere.append(_Run(np.sort(found), int(found[-1]), -math.inf, math.inf))

    def _read_end_of_last_file(self) -> None:
        """Remember the last changes of the file before this one. A replay of that file runs up to those."""
        if self._history and self._history.current_file and not self._has_read_last_file:
            self._has_read_last_file = True
            changes = self._history.last_changes(self._history.current_file - 1)
            self._add_run_anywhere(identities(changes, marks_of(changes)))

    def _are_in_runs(self, found: np.ndarray, positions: np.ndarray) -> np.ndarray:
        """A mask of the changes that are in any run. Only runs that overlap the positions are searched."""
        lowest = positions.min()
        highest = positions.max()
        is_found = np.zeros(len(found), bool)
        for run in (*self._runs_anywhere, *self._runs_of_earlier_files, *self._runs):
            if run.lowest_position <= highest and lowest <= run.highest_position:
                is_found |= run.holds(found)
        return is_found

    def _end_run(self) -> None:
        """Make a run of the recent changes, and drop the oldest runs while the others remember enough."""
        if self._recent_identities:
            found = np.concatenate(self._recent_identities)
            positions = np.concatenate(self._recent_positions)
            self._runs.append(_Run(np.sort(found), int(found[-1]), positions.min(), positions.max()))
        self._recent = set()
        self._recent_identities = []
        self._recent_positions = []
        while self._runs:
            oldest = self._runs[0]
            if _change_count(self._runs) - len(oldest.sorted_identities) < MOST_CHANGES:
                break
            self._runs.popleft()
            self._ends_of_dropped_runs.add(oldest.last_identity)

    def _read_earlier_files(self, back_to: float) -> None:
        """Remember the changes of the files before this one, from the last, while they reach a position."""
        while self._history and self._unread_files:
            file = self._unread_files - 1
            latest = _latest_of(self._history.last_changes(file))
            # All the files of a snapshot end at its one position, and need not each read all the others.
            # So once any earlier changes are remembered, a file must end beyond the position to be read.
            least_end = math.nextafter(back_to, math.inf) if self._runs_of_earlier_files else back_to
            if latest and latest.position < least_end:
                return
            if _change_count(self._runs_of_earlier_files) >= MOST_CHANGES:
                if latest:
                    self._ends_of_dropped_runs.add(latest.identity)
                self._unread_files = 0
                return
            self._unread_files = file
            earlier = Replays()
            for batch in self._history.batches(file):
                earlier.among([located.change for located in batch])
            earlier._end_run()
            self._runs_of_earlier_files += earlier._runs
            self._ends_of_dropped_runs |= earlier._ends_of_dropped_runs
