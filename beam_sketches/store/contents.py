"""What a store or a saved file holds, found without opening a sketch."""

import os
from collections.abc import Sequence
from typing import Any, NamedTuple

from beam_sketches.sketches.stored import unseal
from beam_sketches.store import files
from beam_sketches.store.checks import naming
from beam_sketches.store.description import Description
from beam_sketches.store.folder import Store
from beam_sketches.store.history import History
from beam_sketches.store.names import Window, window_of
from beam_sketches.store.records import sketches_of
from beam_sketches.store.selection import EVERYTHING
from beam_sketches.store.sketch_file import SketchFile, batches_in, reading, windows_in
from beam_sketches.store.table import columns_for, schema_for


class Contents(NamedTuple):
    """The columns and the sketches are those of the newest file."""

    description: Description
    #: The type of each column, by its name.
    columns: dict[str, str]
    #: Each sketch's family and parameters, by its column's name.
    sketches: dict[str, dict[str, Any]]
    windows: set[Window]
    rows: int
    files: int
    #: The files' bytes.
    size: int
    history: History


def contents_of(path: str) -> Contents:
    """Those of a store, or of one file."""
    if files.is_store(path):
        return files.until_not_overtaken(lambda: _of_store(path))
    return _of_file(SketchFile(path))


def _of_store(path: str) -> Contents:
    snapshot, listed = Store(path).read(EVERYTHING)
    if not listed:
        raise files.missing_error(path)
    rows = 0
    size = 0
    for file in listed:
        rows += file.footer().rows
        size += _size_of(file)
    description, stored = _first_record(listed[-1])
    columns = {field.name: str(field.type) for field in listed[-1].footer().schema}
    windows = set(filter(None, map(window_of, snapshot.files)))
    sketches = _parameters(listed[-1], stored)
    return Contents(
        description, columns, sketches, windows, rows, len(snapshot.files), size, snapshot.history
    )


def _of_file(file: SketchFile) -> Contents:
    description, stored = _first_record(file)
    windows = windows_in(file)
    rows = sum(map(len, batches_in(file)))
    columns = {field.name: str(field.type) for field in schema_for(description, columns_for(stored))}
    return Contents(
        description, columns, _parameters(file, stored), windows, rows, 1, _size_of(file), History()
    )


def _size_of(file: SketchFile) -> int:
    with file.open() as stream:
        return stream.seek(0, os.SEEK_END)


def _first_record(file: SketchFile) -> tuple[Description, list[bytes]]:
    with reading(file) as (description, batches):
        records = next(batches, None)
    return description, [] if records is None else sketches_of(records)[0].as_py()


def _parameters(file: SketchFile, stored: Sequence[bytes]) -> dict[str, dict[str, Any]]:
    with naming(file.path):
        records = list(map(unseal, stored))
    return {
        name: {"family": record["family"], **record["parameters"]}
        for name, record in zip(columns_for(stored), records, strict=True)
    }
