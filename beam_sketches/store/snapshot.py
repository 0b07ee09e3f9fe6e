"""A store as of one commit."""

from collections.abc import Collection, Iterable

from beam_sketches.formats import storage
from beam_sketches.store.checks import naming, overtaken_at
from beam_sketches.store.header import Header
from beam_sketches.store.history import History, read_history
from beam_sketches.store.names import EMPTY, is_window, window_of
from beam_sketches.store.selection import Selection, TimeRange
from beam_sketches.store.sketch_file import SketchFile, expecting


class Snapshot:
    """The store's `files` by name, the newest window last, after so many `commits`.

    The history's file is not among them.
    """

    def __init__(
        self, path: str, files: dict[str, SketchFile], history_file: SketchFile | None, commits: int
    ) -> None:
        self.path = path
        self.files = {name: files[name] for name in sorted(files, key=lambda name: (is_window(name), name))}
        self.history_file = history_file
        self.commits = commits
        self._history = History()

    @property
    def history(self) -> History:
        """The history, which is read at first need."""
        if self.history_file and self._history.commits != self.commits:
            path = self.history_file.path
            with naming(path), expecting(path), self.history_file.open() as file:
                self._history = read_history(file)
            if self._history.commits != self.commits:
                raise overtaken_at(path)
        return self._history

    @property
    def names(self) -> list[str]:
        """The names of the files that have records."""
        return [name for name in self.files if name != EMPTY]

    @property
    def has_windows(self) -> bool:
        """Whether any record has a window."""
        return any(map(is_window, self.files))

    @property
    def newest(self) -> SketchFile | None:
        """The last file; or the history's, if that alone is left to tell the store's columns."""
        return next(reversed(self.files.values()), self.history_file)

    def header(self) -> Header | None:
        """That of the newest file, if there is any."""
        return self.newest.header() if self.newest else None

    def id_of(self, name: str) -> str | None:
        """The id of the file with this name, or None if there is none."""
        return self.files[name].footer().id if name in self.files else None

    def names_among(self, paths: Iterable[str]) -> list[str]:
        """The names of the files that some paths stand for: all, if one is the store's own."""
        folder = storage.resolved(self.path)
        resolved = set(map(storage.resolved, paths))
        return [name for name in self.files if folder in resolved or f"{folder}/{name}" in resolved]

    def can_take_back(self, names: Collection[str]) -> bool:
        """Whether writing the records of these files alone loses no other.

        Without windows, it replaces all.
        """
        return self.has_windows or len(names) == len(self.files)

    def selected(self, selection: Selection) -> list[SketchFile]:
        """The files whose names allow for selected records; or else one file, for its description."""
        if self.newest is None:
            return []
        chosen = list(self.files.values())
        if selection.limits_time:
            # The selection's times are in the store's zone, which any of its files tells.
            near = self._touching(TimeRange(selection, zone=None)) or [self.newest]
            zone = near[0].footer().description.counting.time_zone
            chosen = self._touching(TimeRange(selection, zone))
        return chosen or [self.newest]

    def _touching(self, times: TimeRange) -> list[SketchFile]:
        chosen = []
        for name, file in self.files.items():
            window = window_of(name)
            if window is None or times.touches(*window):
                chosen.append(file)
        return chosen
