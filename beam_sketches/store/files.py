"""Reading and writing saved sketches in any of their forms."""

import glob
import os
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from itertools import groupby
from typing import Any

from beam_sketches.formats import storage
from beam_sketches.formats.files import find_files
from beam_sketches.formats.folders import natural
from beam_sketches.formats.group_types import key_as_group
from beam_sketches.ingest.times import parse_time
from beam_sketches.model.errors import InputError, UsageError
from beam_sketches.sketches.stored import FormatError
from beam_sketches.store.avro import read_avro_file, write_avro_file
from beam_sketches.store.folder import PENDING, Part, Store, file_name, open_part
from beam_sketches.store.ownership import require_replaceable_file
from beam_sketches.store.records import (
    Description,
    Record,
    SavedFile,
    Scope,
    Selection,
    naming,
    require_alike,
)
from beam_sketches.store.table import (
    SketchTable,
    columns_for,
    require_one_set_of_columns,
    write_table,
)

_ALL = Selection()


def is_table(path: str) -> bool:
    """Whether the name is that of a Parquet table."""
    return path.rstrip("/").lower().endswith(".parquet")


def is_store(path: str) -> bool:
    """Whether the name is that of a table which is a folder, or will be one."""
    return is_table(path) and not storage.is_file(path)


def check_savable(path: str) -> None:
    """Fail now if `save` cannot write there. A store needs room beside it, for what it stages."""
    storage.check_writable(f"{path.rstrip('/')}.probe" if is_table(path) and os.path.isdir(path) else path)
    if is_store(path):
        Store(path).require_only_sketches()
    else:
        require_replaceable_file(path)


def find_saved(patterns: Iterable[str]) -> list[str]:
    """The files and stores that some names and globs stand for."""
    found = []
    for pattern in patterns:
        named = os.path.exists(pattern) or not glob.has_magic(pattern)
        if storage.is_special(pattern) or (named and is_store(pattern)):
            found.append(pattern)
            continue
        stores = [path for path in storage.directories(pattern) if is_store(path)]
        files = find_files([pattern]) if not stores or storage.match(pattern) else []
        found += sorted(stores + [file.path for file in files if PENDING + "/" not in file.path], key=natural)
    return found


def parts_in(path: str, selection: Selection = _ALL) -> list[Part]:
    """The files of a store, or else the one file."""
    if not is_store(path) or storage.is_special(path):
        return [Part(path)]
    if not (parts := Store(path).parts(selection)):
        raise InputError(f"{path}: no such file, and no folder with Parquet files")
    return parts


@contextmanager
def reading(part: Part, selection: Selection = _ALL) -> Iterator[tuple[Description, Iterator[Record]]]:
    """A file's description and its selected records. A file of one sketch's `to_bytes()` is read too."""
    with naming(part.path), open_part(part) as file:
        if (head := file.read(4)) != b"PAR1":
            description, records = read_avro_file(head, file)
            yield description, (record for record in records if selection.takes(record[0], description))
            return
        table = SketchTable(file)
        if part.id not in (None, table.id):
            raise FormatError("another job replaced the file while the store was being read; try again")
        yield table.description, table.records(selection)


def selection_for(path: str, since: Any, until: Any, only: Iterable[Any] | None) -> Selection:
    """The selection that a user gives. Times that have no offset are in the zone of the file at `path`."""
    if isinstance(only, str | bytes):
        raise TypeError(f"only takes a list of groups, such as [{only!r:.80}]")
    groups = None if only is None else frozenset(key_as_group(key)[0] for key in only)
    if since is None and until is None:
        return Selection(only=groups)

    def in_zone(zone: str | None) -> Selection:
        first, last = (None if time is None else parse_time(time, zone) for time in (since, until))
        if first is not None and last is not None and first >= last:
            raise UsageError("--since must be before --until")
        return Selection(first, last, groups)

    with reading(parts_in(path, in_zone(None))[0]) as (description, _):
        return in_zone(description.counting.time_zone)


def load(path: str, selection: Selection = _ALL) -> SavedFile:
    """What `save` wrote."""
    saved, descriptions = SavedFile(path), {}
    for part in parts_in(path, selection):
        with reading(part, selection) as (descriptions[part.path], records):
            for scope, sketches in records:
                if scope in saved:
                    raise FormatError(
                        "the table has two rows for one group and window; `query --union` adds them"
                    )
                saved.put(scope, sketches)
    saved.description = require_alike(descriptions)
    return saved


def save(path: str, saved: SavedFile) -> None:
    """Write the sketches, or leave whole what was there. A table keeps the windows that they do not have."""
    require_replaceable_file(path)
    if not is_table(path):
        write_avro_file(path, saved.records(), saved.description)
        return
    description, (scope, sketches) = saved.description, next(saved.records(), (Scope(), []))
    if scope.group is not None and not description.groups:
        description = replace(description, groups=("group",))
    columns = columns_for(sketches)
    records = _with_columns(saved.records(), columns)
    has_folder = os.path.isdir(path) or bool(storage.match_in(path, "*.parquet"))
    if not is_store(path) or (saved and scope.start is None and not has_folder):
        if not is_store(path) and (scope.start is not None or not saved):
            records, description, columns = _with_other_windows(path, saved, description, columns)
        with storage.replacing(path) as file:
            write_table(file, records, description, columns)
        return
    store = Store(path)
    if scope.start is None:
        passes = (
            (name, (one for one in saved.records() if file_name(one[0]) == name))
            for name in {*map(file_name, saved)}
        )
        staged = [
            store.stage(name, _with_columns(some, columns), description, columns) for name, some in passes
        ]
    else:
        windows = groupby(records, lambda record: record[0][1:])
        staged = [
            store.stage(file_name(Scope(None, *span)), some, description, columns) for span, some in windows
        ]
    store.commit(staged, description, columns)


def _with_columns(records: Iterable[Record], columns: tuple[str, ...]) -> Iterator[Record]:
    for record in records:
        require_one_set_of_columns({columns, columns_for(record[1])})
        yield record


def _with_other_windows(
    path: str, saved: SavedFile, description: Description, columns: tuple[str, ...]
) -> tuple[Iterator[Record], Description, tuple[str, ...]]:
    """What a table that is one file holds after a write."""
    old, spans, merged = load(path), {scope[1:] for scope in saved}, SavedFile()
    kept = (record for record in old.records() if record[0].start is not None and record[0][1:] not in spans)
    for scope, sketches in kept:
        merged.put(scope, sketches)
        columns = columns or columns_for(sketches)
    if merged:
        description = require_alike({path: old.description, "this run": description})
    for scope, sketches in saved.records():
        merged.put(scope, sketches)
    return _with_columns(merged.records(), columns), description, columns
