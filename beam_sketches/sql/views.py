"""Stores as views, and what `bs_erase` learns from them."""

import glob
import os
from collections.abc import Mapping
from typing import Any

from beam_sketches.erasure.forms import form_of_saved
from beam_sketches.formats import storage
from beam_sketches.sql.erasing import RULES_DIFFER
from beam_sketches.store import files
from beam_sketches.store.sketch_file import each_opened, reading

#: Has a row for each of the connection's views of stores.
_STORES = "bs_stores"


def _text(text: str) -> str:
    """Text as a literal of SQL."""
    return "'" + text.replace("'", "''") + "'"


def _name(name: str) -> str:
    return '"' + name.replace('"', '""') + '"'


def create_views(connection: Any, paths: Mapping[str, str | os.PathLike[str]]) -> None:
    """A temporary view for each name. It reads the files that the store has at the time of each query."""
    for name, given in paths.items():
        path = os.fspath(given)
        if not files.is_table(path):
            raise ValueError(f"a view needs a store, whose name ends in .parquet, and {path} is an Avro file")
        listed = files.files_in(path)
        with reading(listed[-1]) as (description, _batches):
            counting = description.counting
        pattern = glob.escape(storage.resolved(path))
        if files.is_store(path):
            pattern += "/*.parquet"
        connection.execute(
            f"CREATE OR REPLACE TEMP VIEW {_name(name)} AS SELECT *, "
            f"timezone({_text(counting.time_zone or 'UTC')}, start) AS local_start, "
            f"{counting.unit or 1:f} AS unit "
            f"FROM read_parquet({_text(pattern)}, hive_partitioning = false)"
        )
        form = form_of_saved(description.item, each_opened(listed))
        connection.execute(
            f"CREATE TEMP TABLE IF NOT EXISTS {_STORES} "
            "(name VARCHAR PRIMARY KEY, rules VARCHAR, parts INTEGER, is_binary BOOLEAN)"
        )
        row = [name, ",".join(counting.normalize), form.parts, form.is_binary]
        connection.execute(f"INSERT OR REPLACE INTO {_STORES} VALUES (?, ?, ?, ?)", row)


def create_erase_macro(connection: Any) -> None:
    """`bs_erase` takes the rules, and the form of the items, that all the connection's views share."""
    stores = []
    if connection.execute("FROM duckdb_tables() WHERE temporary AND table_name = ?", [_STORES]).fetchall():
        stores = connection.execute(f"SELECT rules, parts, is_binary FROM {_STORES}").fetchall()
    all_rules = {rules for rules, _, _ in stores} or {""}
    forms = {(parts, is_binary) for _, parts, is_binary in stores}
    rules = all_rules.pop() if len(all_rules) == 1 else RULES_DIFFER
    form = forms.pop() if len(forms) == 1 else (None, None)
    parts, is_binary = ("NULL" if value is None else value for value in form)
    connection.execute(
        "CREATE OR REPLACE TEMP MACRO bs_erase(sketch, items, normalize := NULL) AS "
        f"bs_erase_of(sketch, items, coalesce(normalize, {_text(rules)}), {parts}::INTEGER, "
        f"{is_binary}::BOOLEAN)"
    )
