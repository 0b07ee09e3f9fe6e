"""What folders say of their files: their order, columns, and whether they are parts of a table."""

import os
import re
from collections.abc import Sequence
from urllib.parse import unquote

from beam_sketches.formats import storage
from beam_sketches.model.errors import InputError

#: What each kind of table keeps beside its data, and what reads it.
_TABLES = {
    "Delta": ("_delta_log/*.json", "DuckDB's delta_scan or the deltalake package"),
    "Iceberg": ("metadata/*.metadata.json", "DuckDB's iceberg_scan or PyIceberg"),
    "Hudi": (".hoodie/hoodie.properties", "Spark or the hudi package"),
}
_FIRST_LOAD = re.compile(r"(?<![^/\\])LOAD[0-9A-F]{8}\.[^/\\]+$")
_NULL = "__HIVE_DEFAULT_PARTITION__"


def natural(path: str) -> tuple[list[tuple[str, int]], str]:
    """A key that sorts part-2 before part-10, and a table's first load before its changes."""
    path = _FIRST_LOAD.sub("\0\\g<0>", path)
    runs = re.findall(r"(\D*)(\d*)", path, re.ASCII)
    return [(text + "0" * bool(digits), int(digits[:100] or 0)) for text, digits in runs], path


def is_first_load(path: str) -> bool:
    """Whether AWS DMS wrote the file before it began to follow changes. It may have no op column."""
    return bool(_FIRST_LOAD.search(path))


def columns_in(path: str) -> dict[str, str | None]:
    """The columns that folders named like `day=2025-01-31` stand for."""
    pairs = (folder.partition("=") for folder in re.split(r"[/\\]", path)[:-1])
    return {
        unquote(name): None if text == _NULL else unquote(text)
        for name, equals, text in pairs
        if name and equals
    }


def _table_around(paths: Sequence[str]) -> tuple[str, str] | None:
    """The kind and the folder of a table that any of these files is a part of."""
    folders = {os.path.dirname(path if storage.is_remote(path) else os.path.abspath(path)) for path in paths}
    seen: set[str] = set()
    for folder in sorted(folders):
        while folder not in seen and os.path.basename(folder) and not folder.endswith(":"):
            seen.add(folder)
            for kind, (sign, _) in _TABLES.items() if "=" not in os.path.basename(folder) else ():
                if storage.match_in(folder, sign):
                    return kind, folder
            folder = os.path.dirname(folder)
    return None


def refuse_tables(pattern: str, paths: Sequence[str]) -> None:
    """A table's folder also holds the files of rows that were deleted."""
    if found := _table_around(paths):
        kind, folder = found
        raise InputError(
            f"{pattern}: {folder} is a table of {kind}, whose files also hold deleted rows; "
            f"export the live ones as Parquet with {_TABLES[kind][1]}"
        )
