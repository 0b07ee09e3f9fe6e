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
from typing import BinaryIO, NamedTuple

import pyarrow as pa

from beam_sketches.formats import storage
from beam_sketches.ingest.times import parse_time
from beam_sketches.model.errors import InputError
from beam_sketches.model.notices import warn
from beam_sketches.model.times.zones import time_text
from beam_sketches.store.ownership import require_store_or_empty
from beam_sketches.store.records import Description, Record, Scope, Selection, naming, require_version
from beam_sketches.store.table import SketchTable, schema_for, write_table

VERSION = 1
PENDING = ".pending"
#: Records with no window are dealt to so many files, so that many workers write them.
_FILES_WITHOUT_WINDOWS = 16
#: Holds the columns of a store that has no rows.
_EMPTY = "empty.parquet"
_WINDOW = re.compile(r"([-\d]+T[\d.]+Z)_([-\d]+T[\d.]+Z)\.parquet")
_TRIES = 5


class Part(NamedTuple):
    """A file of saved sketches. A store's may still lie at `staged`, and must keep its `id`."""

    path: str
    staged: str | None = None
    id: str | None = None


def file_name(scope: Scope) -> str:
    """That of the file which a record belongs in."""
    if scope.start is None or scope.end is None:
        return f"part-{zlib.crc32((scope.group or '').encode()) % _FILES_WITHOUT_WINDOWS:02}.parquet"
    return f"{time_text(scope.start)}_{time_text(scope.end)}.parquet".replace(":", "")


def open_part(part: Part) -> BinaryIO:
    """The file, wherever a write that is being completed has it just now."""
    if part.staged:
        with suppress(OSError):
            return storage.open_file(part.staged)
    return storage.open_file(part.path)


class Store:
    """The folder at a path, which need not exist yet."""

    def __init__(self, path: str) -> None:
        self.path = path.rstrip("/")
        self._pending = self.path + PENDING

    def _names(self, folder: str, pattern: str) -> list[str]:
        return [posixpath.basename(path) for path, _ in storage.match_in(folder, pattern)]

    def _journals(self) -> dict[str, dict[str, str | None]]:
        """For each, the staged file that takes the place of each name; or None, if that is to be removed."""
        journals = {}
        for name in self._names(self._pending, "*.journal"):
            path = f"{self._pending}/{name}"
            with suppress(FileNotFoundError), naming(path), storage.open_file(path) as file:
                journal = json.load(file)
                require_version(str(journal["version"]), VERSION)
                if any("/" in one for pair in journal["files"].items() for one in filter(None, pair)):
                    raise InputError(f"{path}: the journal names a file outside the store")
                journals[path] = journal["files"]
        return journals

    def _listed(self) -> dict[str, Part]:
        parts = {name: Part(f"{self.path}/{name}") for name in self._names(self.path, "*.parquet")}
        for files in self._journals().values():
            for name, staged in files.items():
                parts.pop(name, None)
                if staged:
                    parts[name] = Part(f"{self.path}/{name}", f"{self._pending}/{staged}")
        return dict(sorted(parts.items()))

    def parts(self, selection: Selection) -> list[Part]:
        """The files that may have selected records, as of one moment; and at least one, if there is any."""
        for _ in range(_TRIES):
            listed = self._listed()
            chosen = [part for name, part in listed.items() if _may_hold(name, selection)] or [
                *listed.values()
            ][:1]
            with suppress(FileNotFoundError):
                parts = [part._replace(id=self._footer(part).id) for part in chosen]
                if self._listed() == listed:
                    return parts
        raise InputError(
            f"{self.path} is being written again and again, so it cannot be read as of one moment"
        )

    def _footer(self, part: Part) -> SketchTable:
        with naming(part.path), open_part(part) as file:
            return SketchTable(file)

    def require_only_sketches(self) -> None:
        """Refuse a folder that holds something else."""
        require_store_or_empty(self.path, lambda name: bool(_WINDOW.fullmatch(name)))

    def stage(
        self, name: str, records: Iterable[Record], description: Description, columns: Sequence[str]
    ) -> tuple[str, str]:
        """Write one file where no reader sees it. Returns what `commit` takes for it."""
        own_id = uuid.uuid4().hex
        staged = f"{name}.{own_id}.staged"
        storage.make_folder(self._pending)
        with storage.replacing(f"{self._pending}/{staged}") as file:
            write_table(file, records, description, columns, own_id)
        return name, staged

    def commit(
        self, staged: Iterable[tuple[str, str]], description: Description, columns: Sequence[str]
    ) -> None:
        """Have the staged files replace those of their windows, or all files if they have no windows.

        Calling it again with the same files, as a runner may, does no harm.
        """
        files = dict[str, str | None](staged)
        self._complete(spared={*files.values()})
        old = self._listed()
        windowed = any(map(_WINDOW.fullmatch, files))
        if not files and not any(map(_WINDOW.fullmatch, old)):
            files.update([self.stage(_EMPTY, (), description, columns)])
        waiting = {*self._names(self._pending, "*.staged")}
        if not waiting.issuperset(files.values()):
            if waiting.isdisjoint(files.values()) and files.keys() <= old.keys() and self._has(files):
                return
            raise InputError(f"{self.path}: another job has written some of the same windows meanwhile")
        kept = [
            name
            for name in old
            if name not in files and name != _EMPTY and (windowed or _WINDOW.fullmatch(name))
        ]
        try:
            self.require_only_sketches()
            for name in kept[:1] if files else ():
                self._require_like(old[name], description, columns, windowed)
        except InputError:
            storage.remove([f"{self._pending}/{one}" for one in files.values()])
            storage.remove_folder_if_empty(self._pending)
            raise
        files |= dict.fromkeys(old.keys() - files.keys() - {*kept})
        storage.make_folder(self._pending)
        with storage.replacing(f"{self._pending}/{uuid.uuid4().hex}.journal") as file:
            file.write(json.dumps({"version": VERSION, "files": files}).encode())
        storage.sync_folder(self._pending)
        self._complete()

    def _has(self, files: dict[str, str | None]) -> bool:
        ids = {name: self._footer(Part(f"{self.path}/{name}")).id for name in files}
        return all(staged == f"{name}.{ids[name]}.staged" for name, staged in files.items())

    def _require_like(
        self, part: Part, description: Description, columns: Sequence[str], windowed: bool
    ) -> None:
        table, schema = self._footer(part), schema_for(description, columns)
        theirs, ours = table.description.difference(description) or (_shown(table.schema), _shown(schema))
        if windowed != bool(_WINDOW.fullmatch(posixpath.basename(part.path))):
            theirs, ours = ("no windows", "windows") if windowed else ("windows", "no windows")
        if theirs != ours:
            raise InputError(
                f"{self.path} was saved with {theirs}, and cannot take sketches with {ours}; "
                "remove it, or save to another"
            )
        if remark := table.description.other_item(description):
            warn(f"{self.path}: {remark}")

    def _complete(self, spared: Collection[str | None] = ()) -> None:
        """Carry out every journal. Files that a failed write staged for the same windows go too."""
        for path, files in self._journals().items():
            storage.make_folder(self.path)
            waiting = {*self._names(self._pending, "*")}
            for name, staged in files.items():
                if staged in waiting:
                    storage.rename(f"{self._pending}/{staged}", f"{self.path}/{name}")
            stale = (
                one
                for one in waiting - {*files.values(), *spared}
                if one.partition(".parquet.")[0] + ".parquet" in files
            )
            storage.remove([f"{self.path}/{name}" for name in files if not files[name]])
            storage.sync_folder(self.path)
            storage.remove([*(f"{self._pending}/{one}" for one in stale), path])
            storage.remove_folder_if_empty(self._pending)


def _shown(schema: pa.Schema) -> str:
    return "the columns " + ", ".join(f"{field.name} ({field.type})" for field in schema)


def _may_hold(name: str, selection: Selection) -> bool:
    if (selection.since, selection.until) == (None, None) or not (window := _WINDOW.fullmatch(name)):
        return True
    return selection.touches(*(parse_time(re.sub(r"T(..)(..)", r"T\1:\2:", one)) for one in window.groups()))
