"""Sketches in DuckDB's SQL. Each function gets its rows as Arrow arrays. DuckDB is never imported here."""

import os
import threading
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from beam_sketches.model.arrays import nulls_of, single
from beam_sketches.results.exact_figures import ESTIMATE_FIELDS
from beam_sketches.sql import columns, rows, views
from beam_sketches.sql.erasing import Eraser

_BAD_ARGUMENTS = (TypeError, ValueError, OverflowError)
_SQL_FIELDS = "value DOUBLE, low DOUBLE, high DOUBLE, exact BOOLEAN"


class _ResultType(NamedTuple):
    """The type of a function's result, as SQL and Arrow spell it."""

    sql: str
    arrow: pa.DataType


_SKETCH = _ResultType("BLOB", pa.large_binary())
_ESTIMATE = _ResultType(f"STRUCT({_SQL_FIELDS})", pa.struct(ESTIMATE_FIELDS))
_RANKING = _ResultType(
    f"STRUCT(item VARCHAR, {_SQL_FIELDS})[]", pa.list_(pa.struct({"item": pa.string()} | ESTIMATE_FIELDS))
)
_OVERLAP = _ResultType(
    "STRUCT(" + ", ".join(f'"{name}" {_ESTIMATE.sql}' for name in rows.OVERLAP_FIELDS) + ")",
    pa.struct(dict.fromkeys(rows.OVERLAP_FIELDS, _ESTIMATE.arrow)),
)
#: Cursors of one database share its functions, and may register from several threads.
_REGISTERING = threading.Lock()


class _Function(NamedTuple):
    """A function in SQL."""

    name: str
    #: Works out one row's result from its arguments, which are Arrow scalars.
    evaluate: Callable[..., object]
    #: Works out the results of many rows, where it can.
    at_once: Callable[..., columns.Done | None] | None
    result: _ResultType


def register_sql(connection: Any, **stores: str | os.PathLike[str]) -> None:
    """Give a DuckDB connection the functions `bs_sketch`, `bs_union`, `bs_erase`, `bs_distinct` and others.

    The questions are `bs_distinct`, `bs_total`, `bs_entropy`, `bs_moment`, `bs_top`, `bs_count` and
    `bs_overlap`. Calling this again loses nothing. Each cursor that runs queries needs its own call.

    Args:
        connection: A DuckDB connection.
        stores: The path of a store for each view to make. A view has the store's columns, `local_start` and
            `unit`.

    >>> import duckdb
    >>> bs.register_sql(connection := duckdb.connect())
    >>> connection.sql("SELECT bs_distinct(bs_sketch(['ann', 'bob', 'ann'])).value").fetchall()
    [(2.0,)]
    """
    with _REGISTERING:
        listing = connection.execute("SELECT function_name FROM duckdb_functions()").fetchall()
        known_names = {name for (name,) in listing}
        for function, evaluate in _functions():
            if function.name not in known_names:
                connection.create_function(
                    function.name,
                    evaluate,
                    parameters=None,
                    return_type=function.result.sql,
                    type="arrow",
                    null_handling="special",
                )
    views.create_views(connection, stores)
    views.create_erase_macro(connection)
    # Only a macro can have optional arguments.
    connection.execute(
        "CREATE OR REPLACE TEMP MACRO bs_sketch(items, family := 'summary', memory := '1MB', seed := 0) "
        "AS bs_sketch_of(items, family, memory, seed)"
    )
    connection.execute(
        "CREATE OR REPLACE TEMP MACRO bs_union(parts, memory := NULL) AS bs_union_of(parts, memory)"
    )


@cache
def _functions() -> list[tuple[_Function, Callable[..., pa.Array]]]:
    """Each function, with the callable that DuckDB gets.

    DuckDB goes on calling those after the cursor that registered them has closed and let go of them. So they
    are made once, and last as long as the process.
    """
    eraser = Eraser()
    functions = [
        _Function("bs_sketch_of", rows.sketch, columns.sketch, _SKETCH),
        _Function("bs_union_of", rows.union, columns.union, _SKETCH),
        _Function("bs_erase_of", eraser.of_row, eraser.of_column, _SKETCH),
        _Function("bs_erase", eraser.of_row, eraser.of_column, _SKETCH),  # for a cursor that lacks the macro
        _Function("bs_top", rows.asking("top"), columns.top, _RANKING),
        _Function("bs_count", rows.asking("count"), None, _ESTIMATE),
        _Function("bs_overlap", rows.overlap, None, _OVERLAP),
    ]
    for question in ("distinct", "total", "entropy", "moment"):
        functions.append(
            _Function(f"bs_{question}", rows.asking(question), columns.summing(question), _ESTIMATE)
        )
    return [(function, _over_columns(function)) for function in functions]


def _over_columns(function: _Function) -> Callable[..., pa.Array]:
    """The function as DuckDB calls it, with whole columns. A row whose first argument is null gives null."""
    # Users reach a function that ends in "_of" through its macro.
    name_for_users = function.name.removesuffix("_of")

    def evaluate_all(vectors: tuple[pa.ChunkedArray, ...]) -> pa.Array:
        first, *others = map(single, vectors)
        done = _done_at_once(function, first, others)
        left = np.delete(np.arange(len(first)), done.places)
        results = []
        for row in left.tolist():
            arguments = [column[row] for column in (first, *others)]
            try:
                results.append(function.evaluate(*arguments) if arguments[0].is_valid else None)
            except _BAD_ARGUMENTS as error:
                raise ValueError(f"{name_for_users}: {error}") from None
        both = pa.concat_arrays([done.results, pa.array(results, function.result.arrow)])
        return both.take(np.argsort(np.concatenate([done.places, left])))

    return lambda *vectors: evaluate_all(vectors)


def _done_at_once(function: _Function, first: pa.Array, others: list[pa.Array]) -> columns.Done:
    """The rows that can be worked out together, which takes that all have the same other arguments.

    An error is left for its row to raise, as it would have without the others.
    """
    valid = np.flatnonzero(~nulls_of(first))
    if function.at_once and len(valid) and all(column[1:].equals(column[:-1]) for column in others):
        with suppress(*_BAD_ARGUMENTS):
            if done := function.at_once(first.drop_null(), *(column[0] for column in others)):
                return columns.Done(valid[done.places], done.results)
    return columns.Done(valid[:0], pa.array([], function.result.arrow))
