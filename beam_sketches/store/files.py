"""Finding, loading and saving sketches in any of their forms."""

import glob
import os
from collections.abc import Callable, Iterable, Sequence
from typing import BinaryIO, TypeVar

from beam_sketches.formats import storage
from beam_sketches.formats.files import find_files
from beam_sketches.formats.folders import natural_sort_key
from beam_sketches.model.errors import InputError, UsageError
from beam_sketches.store import table
from beam_sketches.store.avro import write_avro
from beam_sketches.store.by_file import by_window, header_of_saved
from beam_sketches.store.checks import OvertakenError
from beam_sketches.store.description import require_alike
from beam_sketches.store.folder import Store, is_pending_file
from beam_sketches.store.names import HISTORY
from beam_sketches.store.ownership import require_replaceable_file
from beam_sketches.store.saved import SavedSketches
from beam_sketches.store.scopes import Scope
from beam_sketches.store.selection import EVERYTHING, Selection
from beam_sketches.store.sketch_file import SketchFile, reading
from beam_sketches.store.writing import Write, write_saved

_READ_ATTEMPTS = 20

T = TypeVar("T")


def is_table(path: str) -> bool:
    """Whether the name is that of a Parquet table."""
    return path.rstrip("/").lower().endswith(".parquet")


def is_store(path: str) -> bool:
    """Whether the name is that of a table which is a folder, or will be one."""
    return is_table(path) and not storage.is_file(path)


def find_saved(patterns: Iterable[str]) -> list[str]:
    """The files and stores that some names and globs stand for."""
    return [path for pattern in patterns for path in _matching(pattern)]


def _matching(pattern: str) -> list[str]:
    is_plain_name = os.path.exists(pattern) or not glob.has_magic(pattern)
    if storage.is_special(pattern) or (is_plain_name and is_store(pattern)):
        return [pattern]
    paths = [path for path in storage.directories(pattern) if is_store(path)]
    if not paths or storage.match(pattern):
        # Where nothing matches, `find_files` says so.
        found = find_files([pattern], with_hidden=True)
        paths += [file.path for file in found if not is_pending_file(file.path)]
    if not paths:
        raise InputError(
            f"{pattern}: these are the files of a write that is not finished; name the store itself"
        )
    with_records = [path for path in paths if os.path.basename(path) != HISTORY]
    return sorted(with_records or paths, key=natural_sort_key)


def different_saved(patterns: Sequence[str]) -> list[str]:
    """As `find_saved`, with an error if any is among them twice."""
    seen: dict[object, str] = {}
    for path in find_saved(patterns):
        identity: object = path
        if os.path.exists(path):
            status = os.stat(path)
            identity = (status.st_dev, status.st_ino)
        if identity in seen:
            again = "given twice" if seen[identity] == path else f"{seen[identity]} again"
            raise UsageError(f"{path} is {again}, so its windows would count twice")
        seen[identity] = path
    return list(seen.values())


def files_in(path: str, selection: Selection = EVERYTHING) -> list[SketchFile]:
    """The files of a store that may have selected records, or else the one file."""
    if not is_store(path) or storage.is_special(path):
        return [SketchFile(path)]
    _, files = Store(path).read(selection)
    if not files:
        raise missing_error(path)
    return files


def missing_error(path: str) -> InputError:
    """The error for a table that is not there."""
    return InputError(f"{path}: no such file, and no folder with Parquet files")


def until_not_overtaken(read: Callable[[], T], between: Callable[[], None] | None = None) -> T:
    """What `read` gives.

    If a write replaces a file that it has listed, it is called again after `between`.
    """
    for _ in range(_READ_ATTEMPTS - 1):
        try:
            return read()
        except OvertakenError:
            if between:
                until_not_overtaken(between)
    return read()


def load(path: str, selection: Selection = EVERYTHING) -> SavedSketches:
    """The selected sketches of a file or a store."""
    return until_not_overtaken(lambda: load_files(path, files_in(path, selection), selection))


def load_files(path: str, files: Sequence[SketchFile], selection: Selection = EVERYTHING) -> SavedSketches:
    """The selected sketches in some of the files of a path."""
    saved = SavedSketches(path)
    descriptions = {}
    for file in files:
        with reading(file, selection) as (description, batches):
            descriptions[file.path] = description
            for records in batches:
                saved.put_all(records)
    if saved.repeated_scope():
        raise InputError(
            f"{path}: the table has two rows for one group and window; `query --union` adds them"
        )
    saved.description = require_alike(descriptions)
    return saved


def check_savable(path: str) -> None:
    """Fail now if `save` cannot write there, or would lose something other than sketches."""
    check_writable(path)
    check_replaceable(path)


def check_writable(path: str) -> None:
    """Fail now if `save` cannot write there."""
    if is_table(path):
        Store(path).check_writable()
    else:
        storage.check_writable(path)


def check_replaceable(path: str) -> None:
    """Fail now if the path holds something other than sketches."""
    if is_store(path):
        Store(path).require_only_sketches()
    else:
        require_replaceable_file(path)


def require_store(path: str, flag: str) -> None:
    """Refuse a flag that needs a store, if the path is that of one file."""
    if not is_table(path):
        raise UsageError(f"{flag} needs a store, whose name ends in .parquet, and {path} is an Avro file")
    if not is_store(path):
        raise UsageError(
            f"{flag} needs a store, which is a folder, and {path} is one file; "
            f"`query {path} --save NEW.parquet --mode overwrite` makes a store of it"
        )


def saves_to_store(path: str, has_windows: bool) -> bool:
    """Whether a write with no mode goes to a folder. Sketches with no windows begin a table as one file."""
    if not is_store(path):
        return False
    return has_windows or os.path.isdir(path) or bool(storage.match_in(path, "*.parquet"))


def lacks_windows(saved: SavedSketches) -> bool:
    """Whether there are records, and they have no windows."""
    return len(saved) > 0 and next(iter(saved), Scope()).start is None


def save(path: str, saved: SavedSketches) -> None:
    """Write the sketches, or leave whole what was there. A table keeps the windows that they do not have."""
    if saves_to_store(path, has_windows=not lacks_windows(saved)):
        write_saved(Store(path), saved, Write())
        return
    require_replaceable_file(path)
    if is_table(path) and not lacks_windows(saved):
        saved = _with_other_windows(load(path), saved)
    with storage.replacing(path) as file:
        write_file(file, path, saved)


def write_file(file: BinaryIO, path: str, saved: SavedSketches) -> None:
    """Write all the sketches as one file, in the form that the name of `path` stands for."""
    if is_table(path):
        header = header_of_saved(saved)
        more = {key.encode(): text for key, text in saved.description.seen_changes_entry().items()}
        table.write_table(file, saved.batches(), header.description, header.columns, more=more)
    else:
        write_avro(file, saved.records(), saved.description)


def _with_other_windows(old: SavedSketches, new: SavedSketches) -> SavedSketches:
    """The new records, and the old ones whose windows are not among those."""
    replaced = {window for window, _ in by_window(new)}
    both = SavedSketches()
    for window, records in by_window(old):
        if window.start is not None and window not in replaced:
            both.put_all(records)
    both.description = header_of_saved(new).description
    if both:
        both.description = require_alike({old.path: old.description, "this run": both.description})
    for records in new.batches():
        both.put_all(records)
    return both
