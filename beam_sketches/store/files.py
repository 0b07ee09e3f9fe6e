"""Reading and writing saved sketches in any of their forms."""

import glob
import os
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from itertools import groupby

from beam_sketches.formats import storage
from beam_sketches.formats.files import find_files
from beam_sketches.formats.folders import natural_sort_key
from beam_sketches.formats.temporary import SortedDiskMap
from beam_sketches.model.errors import InputError
from beam_sketches.sketches.stored import FormatError
from beam_sketches.store import table
from beam_sketches.store.avro import read_avro_file, write_avro_file
from beam_sketches.store.checks import naming
from beam_sketches.store.description import Description, require_alike
from beam_sketches.store.folder import PENDING, SketchFile, Store, file_name
from beam_sketches.store.ownership import require_replaceable_file
from beam_sketches.store.saved import SavedSketches
from beam_sketches.store.scopes import Record, Scope
from beam_sketches.store.selection import EVERYTHING, ScopeFilter, Selection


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
        paths += [file.path for file in find_files([pattern]) if f"{PENDING}/" not in file.path]
    return sorted(paths, key=natural_sort_key)


def files_in(path: str, selection: Selection = EVERYTHING) -> list[SketchFile]:
    """The files of a store that may have selected records, or else the one file."""
    if not is_store(path) or storage.is_special(path):
        return [SketchFile(path)]
    files = Store(path).files(selection)
    if not files:
        raise InputError(f"{path}: no such file, and no folder with Parquet files")
    return files


@contextmanager
def reading(
    file: SketchFile, selection: Selection = EVERYTHING
) -> Iterator[tuple[Description, Iterator[Record]]]:
    """A file's description and its selected records. A file of one sketch's `to_bytes()` is read too."""
    with naming(file.path), file.open() as stream:
        head = stream.read(len(table.MAGIC))
        if head == table.MAGIC:
            sketch_table = table.SketchTable(stream)
            if file.id not in (None, sketch_table.id):
                raise FormatError("another job replaced the file while the store was being read; try again")
            wanted = ScopeFilter(selection, file.path, sketch_table.description.counting.time_zone)
            yield sketch_table.description, sketch_table.records(wanted)
        else:
            description, records = read_avro_file(head, stream)
            wanted = ScopeFilter(selection, file.path, description.counting.time_zone)
            yield description, ((scope, sketches) for scope, sketches in records if wanted.takes(scope))


def load(path: str, selection: Selection = EVERYTHING) -> SavedSketches:
    """The selected sketches of a file or a store."""
    saved = SavedSketches(path)
    descriptions = {}
    for file in files_in(path, selection):
        with reading(file, selection) as (description, records):
            descriptions[file.path] = description
            for scope, sketches in records:
                if scope in saved:
                    raise FormatError(
                        "the table has two rows for one group and window; `query --union` adds them"
                    )
                saved.put(scope, sketches)
    saved.description = require_alike(descriptions)
    return saved


def check_savable(path: str) -> None:
    """Fail now if `save` cannot write there, or would lose something other than sketches."""
    check_writable(path)
    check_replaceable(path)


def check_writable(path: str) -> None:
    """Fail now if `save` cannot write there."""
    if is_table(path) and os.path.isdir(path):
        storage.check_writable(f"{path.rstrip('/')}.probe")  # files are staged beside a store
    else:
        storage.check_writable(path)


def check_replaceable(path: str) -> None:
    """Fail now if the path holds something other than sketches."""
    if is_store(path):
        Store(path).require_only_sketches()
    else:
        require_replaceable_file(path)


def save(path: str, saved: SavedSketches) -> None:
    """Write the sketches, or leave whole what was there. A table keeps the windows that they do not have."""
    require_replaceable_file(path)
    if not is_table(path):
        write_avro_file(path, saved.records(), saved.description)
        return
    first_scope = next(iter(saved), Scope())
    description = saved.description
    if first_scope.group is not None and not description.groups:
        description = replace(description, groups=("group",))
    replaces_all = len(saved) > 0 and first_scope.start is None
    if not is_store(path):
        _write_one_file(path, saved, description, keep_other_windows=not replaces_all)
    elif replaces_all and not os.path.isdir(path) and not storage.match_in(path, "*.parquet"):
        _write_one_file(path, saved, description, keep_other_windows=False)
    else:
        _write_folder(Store(path), saved, description)


def _sketch_columns(saved: SavedSketches) -> tuple[str, ...]:
    """The names of the first record's sketch columns, which all records must have."""
    _, sketches = next(saved.records(), (Scope(), []))
    return table.columns_for(sketches)


def _checked(records: Iterable[Record], columns: tuple[str, ...]) -> Iterator[Record]:
    """The records, or an error at the first whose sketches do not fit these columns."""
    for scope, sketches in records:
        table.require_one_set_of_columns({columns, table.columns_for(sketches)})
        yield scope, sketches


def _write_one_file(
    path: str, saved: SavedSketches, description: Description, keep_other_windows: bool
) -> None:
    if keep_other_windows:
        kept = _other_windows(load(path), saved)
        if kept:
            description = require_alike({path: kept.description, "this run": description})
        for scope, sketches in saved.records():
            kept.put(scope, sketches)
        saved = kept
    columns = _sketch_columns(saved)
    with storage.replacing(path) as file:
        table.write_table(file, _checked(saved.records(), columns), description, columns)


def _other_windows(old: SavedSketches, new: SavedSketches) -> SavedSketches:
    """The old records whose windows are not among the new ones."""
    replaced = {(scope.start, scope.end) for scope in new}
    kept = SavedSketches()
    kept.description = old.description
    for scope, sketches in old.records():
        if scope.start is not None and (scope.start, scope.end) not in replaced:
            kept.put(scope, sketches)
    return kept


def _write_folder(store: Store, saved: SavedSketches, description: Description) -> None:
    columns = _sketch_columns(saved)
    staged = []
    for name, scopes in _scopes_by_file(saved):
        records = _checked(map(saved.record, scopes), columns)
        staged.append(store.stage(name, records, description, columns))
    store.commit(staged, description, columns)


def _scopes_by_file(saved: SavedSketches) -> Iterator[tuple[str, Iterator[Scope]]]:
    """The name of each file of a store, with the scopes that belong in it."""
    if next(iter(saved), Scope()).start is not None:
        for (start, end), scopes in groupby(saved, lambda scope: (scope.start, scope.end)):
            yield file_name(Scope(None, start, end)), scopes
        return
    # Groups with no window are dealt to files by their hashes, so they must be sorted anew.
    by_file = SortedDiskMap(2, "sort the sketches")
    for place, scope in enumerate(saved):
        by_file[file_name(scope), place] = tuple(scope)
    for name, keys in groupby(by_file, lambda key: key[0]):
        yield name, (Scope(*by_file[key]) for key in keys)
