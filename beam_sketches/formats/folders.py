"""What paths say about their files: their order, further columns, and whether they are parts of a table."""

import os
import re
from collections.abc import Iterator, Sequence
from fnmatch import fnmatchcase
from typing import NamedTuple
from urllib.parse import unquote

from beam_sketches.formats import storage
from beam_sketches.ingest.names import fold
from beam_sketches.model.errors import InputError
from beam_sketches.model.notices import note
from beam_sketches.model.printable import plural


class _TableFormat(NamedTuple):
    """A format that keeps a table as a folder of data files, with a log of which rows are still in it."""

    name: str
    #: A glob of the files that show a folder to be such a table.
    marker: str
    #: The programs that can export its rows.
    tools: str


_TABLE_FORMATS = (
    _TableFormat("Delta", "_delta_log/*.json", "DuckDB's delta_scan or the deltalake package"),
    _TableFormat("Iceberg", "metadata/*.metadata.json", "DuckDB's iceberg_scan or PyIceberg"),
    _TableFormat("Hudi", ".hoodie/hoodie.properties", "Spark or the hudi package"),
)
#: Matches the file's name in "orders/LOAD00000001.csv", as AWS DMS names a table's first load.
_FIRST_LOAD = re.compile(r"(?<![^/\\])LOAD[0-9A-F]{8}\.[^/\\]+$")
#: Matches "part-10", as "part-" and "10". Either may be empty.
_TEXT_THEN_DIGITS = re.compile(r"(\D*)(\d*)", re.ASCII)
#: Longer numbers are compared by their first digits, since Python refuses to convert very long ones.
_MOST_DIGITS = 100
#: Hive's name for the folder of the rows whose value is null.
_HIVE_NULL = "__HIVE_DEFAULT_PARTITION__"
#: Matches "_SUCCESS", "_common_metadata", "_committed_123" and ".part-0.crc", and a folder's empty name.
_MARKER = re.compile(r"_(SUCCESS|(common_)?metadata|(committed|started)_\w+)|\..*|")
_SEPARATOR = re.compile(r"[/\\]")
#: Matches "6" and "06".
_DIGITS = re.compile(r"\d+", re.ASCII)


def natural_sort_key(path: str) -> tuple[list[tuple[str, int]], str]:
    """A key that sorts part-2 before part-10, and a table's first load before its changes."""
    path = _FIRST_LOAD.sub("\0\\g<0>", path)  # a NUL before the name sorts it before any other
    runs = []
    for text, digits in _TEXT_THEN_DIGITS.findall(path):
        if digits:
            # Against other text, the number sorts where a digit would.
            runs.append((text + "0", int(digits[:_MOST_DIGITS])))
        else:
            runs.append((text, 0))
    return runs, path


def is_first_load(path: str) -> bool:
    """Whether AWS DMS wrote the file before it began to follow changes. It may have no op column."""
    return bool(_FIRST_LOAD.search(path))


def columns_in(path: str) -> dict[str, str | None]:
    """The names and values of the columns that folders named like `day=2025-01-31` stand for."""
    *folders, _file_name = _SEPARATOR.split(path)
    columns = {}
    for folder in folders:
        name, equals_sign, value = folder.partition("=")
        if name and equals_sign:
            columns[unquote(name)] = None if value == _HIVE_NULL else unquote(value)
    return columns


def two_spellings(paths: Sequence[str], column: str) -> tuple[str, str] | None:
    """The names of two folders that give a column one number in different ways, as `h=06` and `h=6` do."""
    spelling_by_number: dict[str, str] = {}
    for path in paths:
        for name, value in columns_in(path).items():
            if value is None or fold(name) != fold(column) or not _DIGITS.fullmatch(value):
                continue
            earlier = spelling_by_number.setdefault(value.lstrip("0"), value)
            if earlier != value:
                return f"{name}={earlier}", f"{name}={value}"
    return None


def without_hidden(pattern: str, files: Sequence[storage.FoundFile]) -> list[storage.FoundFile]:
    """The files that a pattern matched, but for markers such as _SUCCESS and those in hidden folders.

    A pattern gets those too where it spells out the first character of their names.
    """
    spelled_out = [part for part in _SEPARATOR.split(pattern) if part.startswith(storage.HIDDEN_MARKS)]

    def is_asked_for(name: str) -> bool:
        return any(name == part or fnmatchcase(name, part) for part in spelled_out)

    kept = []
    hidden_folders = []
    for file in files:
        *folders, name = _SEPARATOR.split(file.path)
        hidden = [folder for folder in filter(storage.is_hidden_folder, folders) if not is_asked_for(folder)]
        if hidden:
            hidden_folders.append(hidden[0])
        elif is_asked_for(name) or not _MARKER.fullmatch(name):
            kept.append(file)
    if not kept:
        raise InputError(f"{pattern}: it matches only hidden files, such as {files[0].path}")
    if hidden_folders:
        note(
            f"{pattern}: {plural(len(hidden_folders), 'file')} in hidden folders such as "
            f"{hidden_folders[0]} left out; a glob that names such a folder reads it"
        )
    return kept


def refuse_tables(pattern: str, paths: Sequence[str]) -> None:
    """Raise if any of the files that `pattern` matched lies in a table such as Delta's.

    A table's folder also holds the files of rows that were deleted, so reading them all would count those.
    """
    for folder in _enclosing_folders(paths):
        is_partition = "=" in os.path.basename(folder)
        if is_partition:
            continue
        for table_format in _TABLE_FORMATS:
            if storage.match_in(folder, table_format.marker):
                raise InputError(
                    f"{pattern}: {folder} is a table of {table_format.name}, whose files also hold "
                    f"deleted rows; export the live ones as Parquet with {table_format.tools}"
                )


def _enclosing_folders(paths: Sequence[str]) -> Iterator[str]:
    """Each folder above any of the files, once, from the inside out. A root or a scheme is no folder."""
    full_paths = (path if storage.is_remote(path) else os.path.abspath(path) for path in paths)
    seen: set[str] = set()
    for folder in sorted(set(map(os.path.dirname, full_paths))):
        while folder not in seen and os.path.basename(folder) and not folder.endswith(":"):
            seen.add(folder)
            yield folder
            folder = os.path.dirname(folder)
