"""Which of a store's files a write leaves, and whether its sketches fit those.

With a mode, a misfit is refused. With none, only one that would break the table is, and others are warned of.
"""

from collections.abc import Collection, Iterable
from dataclasses import dataclass

import numpy as np

from beam_sketches.model.errors import InputError, UsageError
from beam_sketches.model.notices import Level, Notice
from beam_sketches.model.quantities import span_text
from beam_sketches.store.header import Header, Misfit, misfit_of
from beam_sketches.store.history import APPEND, OVERWRITE
from beam_sketches.store.names import Window, is_ours, is_window, window_of
from beam_sketches.store.selection import TimeRange
from beam_sketches.store.snapshot import Snapshot


class _Windows:
    """The windows of some files, to compare others with."""

    def __init__(self, names: Iterable[str]) -> None:
        windows = sorted(filter(None, map(window_of, names)))
        self._starts = np.array([window.start for window in windows], np.int64)
        #: The latest end of each window and those before it.
        self._reach = np.maximum.accumulate(np.array([window.end for window in windows], np.int64))

    def overlap(self, window: Window) -> bool:
        """Whether any of them shares some time with the window."""
        count = self._starts.searchsorted(window.end, "left")
        return bool(count and self._reach[count - 1] > window.start)

    def contain(self, window: Window) -> bool:
        """Whether the window lies within one of them."""
        count = self._starts.searchsorted(window.start, "right")
        return bool(count and self._reach[count - 1] >= window.end)


@dataclass(frozen=True)
class Extent:
    """What part of a store a write is for."""

    #: `APPEND`, `OVERWRITE`, or None for a write that overwrites and warns.
    mode: str | None = None
    #: With `OVERWRITE`, the range of times that is replaced whole.
    times: TimeRange | None = None
    #: Whether the write has windows, even if it turns out to have no records.
    has_windows: bool | None = None
    #: The length of the write's windows, if all are known to have one.
    window_length: int | None = None

    def staying(self, snapshot: Snapshot, new: Collection[str]) -> list[str]:
        """The store's files that keep their records, when files of these names are written."""
        if self.mode == APPEND:
            return snapshot.names
        others = [name for name in snapshot.names if name not in new]
        if not self._has_windows(new):
            others = list(filter(is_window, others))  # a write with no windows replaces all that have none
        if self.mode != OVERWRITE:
            return others
        new_windows = _Windows(new)
        return [name for name in others if not self._replaces(snapshot.path, name, new_windows)]

    def _has_windows(self, new: Collection[str]) -> bool | None:
        return any(map(is_window, new)) if new else self.has_windows

    def with_stored_types(self, snapshot: Snapshot, header: Header, new: Collection[str]) -> Header:
        """With a mode, groups take the types of those that stay, whatever types they came in."""
        staying = self.staying(snapshot, new)
        if self.mode and staying:
            return header.with_types_of(snapshot.files[staying[-1]].header())
        return header

    def _replaces(self, path: str, name: str, new_windows: _Windows) -> bool:
        window = window_of(name)
        if window is None:
            return False
        if self.times and self.times.contains(*window):
            return True
        if self.times and self.times.touches(*window):
            raise UsageError(
                f"--since and --until cut the window from {window.text(self.times.zone)} of {path}, "
                "and --mode overwrite replaces only whole windows"
            )
        return new_windows.contain(window)

    def check(
        self, snapshot: Snapshot, header: Header, new: Collection[str], types_are_known: bool = True
    ) -> list[Notice]:
        """Refuse to write files of these names, or return the warnings about them."""
        _require_same_rules(snapshot, header)
        staying = self.staying(snapshot, new)
        if not staying:
            return []
        stored = snapshot.files[staying[-1]].header()
        misfit = self._misfit(staying[-1], stored, header, new, types_are_known)
        if misfit and (misfit.is_fatal or self.mode):
            raise InputError(
                f"{snapshot.path} was saved with {misfit.stored}, and cannot take sketches with "
                f"{misfit.offered}; remove it, or save to another"
            )
        faults = [
            stored.description.other_item(header.description),
            _overlap(snapshot, staying, new, stored.description.counting.time_zone),
        ]
        if misfit:
            faults.append(
                f"it was saved with {misfit.stored} and now gets sketches with {misfit.offered}, "
                "so its windows cannot all be added up"
            )
        texts = [f"{snapshot.path}: {fault}" for fault in faults if fault]
        if texts and self.mode:
            raise InputError(f"{texts[0]}, which --mode {self.mode} refuses")
        return [Notice(Level.WARNING, text) for text in texts]

    def _misfit(
        self, stored_name: str, stored: Header, header: Header, new: Collection[str], types_are_known: bool
    ) -> Misfit | None:
        window = window_of(stored_name)
        if self._has_windows(new) not in (None, bool(window)):
            words = ("windows", "no windows") if window else ("no windows", "windows")
            return Misfit(*words, is_fatal=True)
        if not is_ours(stored_name):
            return Misfit("files that another program has named", "the names of a store", is_fatal=True)
        if misfit := misfit_of(stored, header, types_are_known):
            return misfit
        if window and self.window_length not in (None, window.end - window.start):
            lengths = (window.end - window.start, self.window_length or 0)
            stored_words, offered_words = (f"--window {span_text(length)}" for length in lengths)
            return Misfit(stored_words, offered_words, is_fatal=False)
        return None


def _overlap(snapshot: Snapshot, staying: list[str], new: Collection[str], zone: str | None) -> str | None:
    """Words for the first window that stays and overlaps one that the store did not have."""
    new_windows = _Windows(name for name in new if name not in snapshot.files)
    for window in filter(None, map(window_of, staying)):
        if new_windows.overlap(window):
            remedy = " (--mode overwrite replaces it)" if new_windows.contain(window) else ""
            return (
                f"the stored window from {window.text(zone)} overlaps a new one{remedy}, "
                "so the same events would count twice"
            )
    return None


def _require_same_rules(snapshot: Snapshot, header: Header) -> None:
    """The hash of a request matches only items that have been through the same rules."""
    counting = header.description.counting
    for entry in snapshot.history.remembered:
        if entry.group is None and entry.normalize != counting.normalize:
            rules = f"--normalize {','.join(entry.normalize)}" if entry.normalize else "no --normalize"
            raise InputError(
                f"{snapshot.path} remembers erasures that were made with {rules}, and could not apply them "
                f"to sketches with {counting.flag('normalize')}; save to another, and erase from that"
            )
