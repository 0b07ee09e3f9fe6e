"""Reading and writing saved sketches in any of their forms."""

import glob
import os
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from itertools import groupby, pairwise
from operator import itemgetter

import numpy as np
import pyarrow as pa

from beam_sketches.formats import storage
from beam_sketches.formats.files import find_files
from beam_sketches.formats.folders import natural_sort_key
from beam_sketches.model.arrays import as_array
from beam_sketches.model.errors import InputError
from beam_sketches.sketches.stored import FormatError
from beam_sketches.store import table
from beam_sketches.store.avro import read_avro_file, write_avro_file
from beam_sketches.store.checks import naming
from beam_sketches.store.description import Description, require_alike
from beam_sketches.store.folder import PENDING, SketchFile, Store, file_name, file_number
from beam_sketches.store.ownership import require_replaceable_file
from beam_sketches.store.records import RECORDS, records_in, table_of_records
from beam_sketches.store.saved import SavedSketches
from beam_sketches.store.scopes import Record, Scope, bounds_of_equal, scopes_in
from beam_sketches.store.selection import EVERYTHING, ScopeFilter, Selection
from beam_sketches.store.sorting import SortedRows

_AVRO_RECORDS_AT_ONCE = 256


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
) -> Iterator[tuple[Description, Iterator[pa.Table]]]:
    """A file's description and tables of its selected `RECORDS`. It may be one sketch's `to_bytes()`."""
    with naming(file.path), file.open() as stream:
        head = stream.read(len(table.MAGIC))
        if head == table.MAGIC:
            sketch_table = table.SketchTable(stream)
            if file.id not in (None, sketch_table.id):
                raise FormatError("another job replaced the file while the store was being read; try again")
            wanted = ScopeFilter(selection, file.path, sketch_table.description.counting.time_zone)
            yield sketch_table.description, sketch_table.batches(wanted)
        else:
            description, records = read_avro_file(head, stream)
            wanted = ScopeFilter(selection, file.path, description.counting.time_zone)
            yield description, _selected(records, wanted)


def _selected(records: list[Record], wanted: ScopeFilter) -> Iterator[pa.Table]:
    for first in range(0, len(records), _AVRO_RECORDS_AT_ONCE):
        batch = table_of_records(records[first : first + _AVRO_RECORDS_AT_ONCE])
        places = wanted.places_in(batch)
        if len(places):
            yield batch.take(as_array(places))


def load(path: str, selection: Selection = EVERYTHING) -> SavedSketches:
    """The selected sketches of a file or a store."""
    saved = SavedSketches(path)
    descriptions = {}
    for file in files_in(path, selection):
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
    first_records = (batch.slice(0, 1) for batch in saved.batches())
    _, sketches = next(records_in(first_records), (Scope(), []))
    return table.columns_for(sketches)


def _write_one_file(
    path: str, saved: SavedSketches, description: Description, keep_other_windows: bool
) -> None:
    if keep_other_windows:
        kept = _other_windows(load(path), saved)
        if kept:
            description = require_alike({path: kept.description, "this run": description})
        for records in saved.batches():
            kept.put_all(records)
        saved = kept
    columns = _sketch_columns(saved)
    with storage.replacing(path) as file:
        table.write_table(file, saved.batches(), description, columns)


def _other_windows(old: SavedSketches, new: SavedSketches) -> SavedSketches:
    """The old records whose windows are not among the new ones."""
    replaced = {window for window, _ in _by_window(new)}
    kept = SavedSketches()
    kept.description = old.description
    for window, records in _by_window(old):
        if window.start is not None and window not in replaced:
            kept.put_all(records)
    return kept


def _by_window(saved: SavedSketches) -> Iterator[tuple[Scope, pa.Table]]:
    """The records in tables that each have one window, which is given as a scope with no group."""
    for batch in saved.batches():
        for records in _runs(batch, ["start", "end"]):
            yield _first_scope(records)._replace(group=None), records


def _runs(batch: pa.Table, names: list[str]) -> Iterator[pa.Table]:
    """The batch, cut wherever one of these columns changes."""
    bounds = bounds_of_equal(batch, names).tolist()
    return (batch.slice(first, stop - first) for first, stop in pairwise(bounds))


def _first_scope(records: pa.Table) -> Scope:
    return scopes_in(records.slice(0, 1))[0]


def _write_folder(store: Store, saved: SavedSketches, description: Description) -> None:
    columns = _sketch_columns(saved)
    staged = []
    for name, named in groupby(_by_file(saved), itemgetter(0)):
        staged.append(store.stage(name, (records for _, records in named), description, columns))
    store.commit(staged, description, columns)


def _by_file(saved: SavedSketches) -> Iterator[tuple[str, pa.Table]]:
    """The records file after file, in tables that each come with the name of their file."""
    if next(iter(saved), Scope()).start is not None:
        for window, records in _by_window(saved):
            yield file_name(window), records
        return
    # Groups with no window are dealt to files by their hashes, so they must be sorted anew.
    by_file = SortedRows(RECORDS.append(pa.field("file", pa.int64())), ["file", "group"], "sort the sketches")
    for batch in saved.batches():
        numbers = np.fromiter(map(file_number, batch["group"].to_pylist()), np.int64)
        by_file.add(batch.append_column("file", as_array(numbers)))
    for batch in by_file:
        for records in _runs(batch, ["file"]):
            yield file_name(_first_scope(records)), records
