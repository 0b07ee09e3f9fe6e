"""A folder of Parquet files, one for each window, that a write changes as a whole.

Writers stage their files in a folder beside it, whose name ends in `.pending`. The write takes effect when
its journal appears there: a list of the files to move and to remove. Our readers follow a journal that a
crash has left, and the next write completes it. Other readers see each window whole and once, since a
window's file keeps its name and is replaced by one rename.
"""

import json
import posixpath
import re
import uuid
import zlib
from collections.abc import Collection, Iterable, Sequence
from contextlib import suppress
from functools import lru_cache
from typing import BinaryIO, NamedTuple

import pyarrow as pa

from beam_sketches.formats import storage
from beam_sketches.ingest.times import parse_time
from beam_sketches.model.errors import InputError
from beam_sketches.model.notices import warn
from beam_sketches.model.times.zones import time_text
from beam_sketches.store.checks import naming, require_version
from beam_sketches.store.description import Description
from beam_sketches.store.ownership import require_store_or_empty
from beam_sketches.store.scopes import Scope
from beam_sketches.store.selection import Selection, TimeRange
from beam_sketches.store.table import SketchTable, schema_for, write_table

JOURNAL_VERSION = 1
PENDING = ".pending"
#: Records with no window are dealt to so many files, so that many workers write them.
_FILES_WITHOUT_WINDOWS = 16
#: Holds the columns of a store that has no rows.
_EMPTY = "empty.parquet"
#: Such as 2025-03-01T000000Z_2025-03-02T000000Z.parquet.
_WINDOW_NAME = re.compile(r"(?P<start>[-\d]+T[\d.]+Z)_(?P<end>[-\d]+T[\d.]+Z)\.parquet")
_READ_ATTEMPTS = 5

#: By the name of a store's file, the staged file that takes its place; or None, if it is to be removed.
Changes = dict[str, str | None]


class SketchFile(NamedTuple):
    """A file of saved sketches, alone or in a store."""

    path: str
    #: Where the file lies until a write that has taken effect moves it to `path`.
    staged: str | None = None
    #: The id that its footer had when the store was listed.
    id: str | None = None

    def open(self) -> BinaryIO:
        """The file, wherever it is just now."""
        if self.staged:
            with suppress(OSError):
                return storage.open_file(self.staged)
        return storage.open_file(self.path)

    def footer(self) -> SketchTable:
        """The id, schema and description of a Parquet file. Its records cannot be read from the result."""
        with naming(self.path), self.open() as file:
            return SketchTable(file)


def file_number(group: str) -> int:
    """The number of the file that a record with no window belongs in."""
    return zlib.crc32(group.encode()) % _FILES_WITHOUT_WINDOWS


def file_name(scope: Scope) -> str:
    """The name of the file that a record belongs in."""
    if scope.start is None or scope.end is None:
        number = file_number(scope.group or "")
        return f"part-{number:02}.parquet"
    return _window_name(scope.start, scope.end)


@lru_cache(maxsize=4096)
def _window_name(start: int, end: int) -> str:
    return f"{time_text(start)}_{time_text(end)}.parquet".replace(":", "")


def _is_window(name: str) -> bool:
    return bool(_WINDOW_NAME.fullmatch(name))


def _time_in_name(text: str) -> int:
    """The microseconds of a time such as 2025-03-01T000000Z, which a file's name has without colons."""
    return parse_time(re.sub(r"T(..)(..)", r"T\1:\2:", text))


def _staged_name(name: str, file_id: str) -> str:
    return f"{name}.{file_id}.staged"


def _name_staged_for(staged: str) -> str:
    """The name in the store that a staged file, or a draft of one, is meant for."""
    stem, _, _ = staged.partition(".parquet.")
    return f"{stem}.parquet"


def _names_in(folder: str, pattern: str) -> list[str]:
    return [posixpath.basename(path) for path, _ in storage.match_in(folder, pattern)]


def _touching(listed: dict[str, SketchFile], times: TimeRange) -> list[SketchFile]:
    """The files whose names allow for records in the range; or else one file, for its description."""
    chosen = []
    for name, file in listed.items():
        window = _WINDOW_NAME.fullmatch(name)
        if not window or times.touches(_time_in_name(window["start"]), _time_in_name(window["end"])):
            chosen.append(file)
    return chosen or list(listed.values())[:1]


def _selected(listed: dict[str, SketchFile], selection: Selection) -> list[SketchFile]:
    if not listed or not selection.limits_time:
        return list(listed.values())
    # The selection's times are in the store's zone, which any of its files tells.
    near = _touching(listed, TimeRange(selection, zone=None))
    zone = near[0].footer().description.counting.time_zone
    return _touching(listed, TimeRange(selection, zone))


def _columns_text(schema: pa.Schema) -> str:
    return "the columns " + ", ".join(f"{field.name} ({field.type})" for field in schema)


class Store:
    """The folder at a path, which need not exist yet."""

    def __init__(self, path: str) -> None:
        self.path = path.rstrip("/")
        self._pending = self.path + PENDING

    def files(self, selection: Selection) -> list[SketchFile]:
        """The files that may have selected records, as of one moment; and at least one, if there is any."""
        for _ in range(_READ_ATTEMPTS):
            listed = self._listed()
            with suppress(FileNotFoundError):
                files = [file._replace(id=file.footer().id) for file in _selected(listed, selection)]
                if self._listed() == listed:
                    return files
        raise InputError(
            f"{self.path} is being written again and again, so it cannot be read as of one moment"
        )

    def _listed(self) -> dict[str, SketchFile]:
        """The store's files by name, with the changes of every journal applied."""
        files = {name: SketchFile(f"{self.path}/{name}") for name in _names_in(self.path, "*.parquet")}
        for changes in self._journals().values():
            for name, staged in changes.items():
                if staged:
                    files[name] = SketchFile(f"{self.path}/{name}", f"{self._pending}/{staged}")
                else:
                    files.pop(name, None)
        return dict(sorted(files.items()))

    def _journals(self) -> dict[str, Changes]:
        """The changes that have taken effect and are not yet carried out, by their journals' paths."""
        journals = {}
        for name in _names_in(self._pending, "*.journal"):
            path = f"{self._pending}/{name}"
            with suppress(FileNotFoundError):  # its writer has just completed it
                journals[path] = _read_journal(path)
        return journals

    def require_only_sketches(self) -> None:
        """Refuse a folder that holds something else."""
        require_store_or_empty(self.path, is_our_name=_is_window)

    def stage(
        self, name: str, batches: Iterable[pa.Table], description: Description, columns: Sequence[str]
    ) -> tuple[str, str]:
        """Write one file where no reader sees it. Returns its name and its staged name, for `commit`."""
        file_id = uuid.uuid4().hex
        staged = _staged_name(name, file_id)
        storage.make_folder(self._pending)
        with storage.replacing(f"{self._pending}/{staged}") as file:
            write_table(file, batches, description, columns, file_id)
        return name, staged

    def commit(
        self, staged: Iterable[tuple[str, str]], description: Description, columns: Sequence[str]
    ) -> None:
        """Have the staged files replace those of their windows, or all files if they have no windows.

        Calling it again with the same files, as a runner may, does no harm.
        """
        new = dict(staged)
        self._complete_journals(keep=set(new.values()))
        old = self._listed()
        if not new and not any(map(_is_window, old)):
            new = dict([self.stage(_EMPTY, (), description, columns)])
        waiting = set(_names_in(self._pending, "*.staged"))
        if not waiting.issuperset(new.values()):
            if waiting.isdisjoint(new.values()) and _are_in_place(new, old):
                return
            raise InputError(f"{self.path}: another job has written some of the same windows meanwhile")
        has_windows = any(map(_is_window, new))
        kept = [name for name in old if name not in new and _outlasts_write(name, has_windows)]
        try:
            self.require_only_sketches()
            if new and kept:
                self._require_like(old[kept[0]], description, columns, has_windows)
        except InputError:
            storage.remove([f"{self._pending}/{name}" for name in new.values()])
            storage.remove_folder_if_empty(self._pending)
            raise
        removed = old.keys() - new.keys() - set(kept)
        self._write_journal({**new, **dict.fromkeys(removed)})
        self._complete_journals()

    def _require_like(
        self, kept: SketchFile, description: Description, columns: Sequence[str], has_windows: bool
    ) -> None:
        """Refuse new sketches that cannot stand in one table with those of a file that stays."""
        footer = kept.footer()
        if has_windows != _is_window(posixpath.basename(kept.path)):
            stored, offered = ("no windows", "windows") if has_windows else ("windows", "no windows")
        elif difference := footer.description.difference(description):
            stored, offered = difference
        else:
            stored = _columns_text(footer.schema)
            offered = _columns_text(schema_for(description, columns))
        if stored != offered:
            raise InputError(
                f"{self.path} was saved with {stored}, and cannot take sketches with {offered}; "
                "remove it, or save to another"
            )
        if warning := footer.description.other_item(description):
            warn(f"{self.path}: {warning}")

    def _write_journal(self, changes: Changes) -> None:
        """The step at which a write takes effect."""
        storage.make_folder(self._pending)
        with storage.replacing(f"{self._pending}/{uuid.uuid4().hex}.journal") as file:
            file.write(json.dumps({"version": JOURNAL_VERSION, "files": changes}).encode())
        storage.sync_folder(self._pending)

    def _complete_journals(self, keep: Collection[str] = ()) -> None:
        """Carry out every journal, and remove it.

        Files that a failed write staged for the same windows are removed too, except those to `keep`.
        """
        for journal, changes in self._journals().items():
            storage.make_folder(self.path)
            waiting = set(_names_in(self._pending, "*"))
            for name, staged in changes.items():
                if staged in waiting:
                    storage.rename(f"{self._pending}/{staged}", f"{self.path}/{name}")
            storage.remove([f"{self.path}/{name}" for name, staged in changes.items() if not staged])
            storage.sync_folder(self.path)
            others = waiting.difference(changes.values(), keep)
            stale = [f"{self._pending}/{name}" for name in others if _name_staged_for(name) in changes]
            storage.remove([*stale, journal])
            storage.remove_folder_if_empty(self._pending)


def _read_journal(path: str) -> Changes:
    with naming(path), storage.open_file(path) as file:
        journal = json.load(file)
        require_version(str(journal["version"]), JOURNAL_VERSION)
    changes: Changes = journal["files"]
    for name, staged in changes.items():
        if "/" in name or "/" in (staged or ""):
            raise InputError(f"{path}: the journal names a file outside the store")
    return changes


def _outlasts_write(name: str, has_windows: bool) -> bool:
    """Whether a file stays, when a write with or without windows has no file of its name."""
    if name == _EMPTY:
        return False
    return has_windows or _is_window(name)


def _are_in_place(staged_names: dict[str, str], listed: dict[str, SketchFile]) -> bool:
    """Whether the store's files are the ones that were staged under these names."""
    return all(
        name in listed and staged == _staged_name(name, listed[name].footer().id)
        for name, staged in staged_names.items()
    )
