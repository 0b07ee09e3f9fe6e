"""Sketches in DuckDB's SQL. Each function gets its rows as Arrow arrays. DuckDB is never imported here."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from beam_sketches.model.arrays import nulls_of, single
from beam_sketches.results.exact_figures import ESTIMATE_FIELDS
from beam_sketches.sql import columns, rows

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


class _Function(NamedTuple):
    """A function in SQL."""

    name: str
    #: Works out one row's result from its arguments, which are Arrow scalars.
    evaluate: Callable[..., object]
    #: Works out the results of many rows, where it can.
    at_once: Callable[..., columns.Done | None]
    result: _ResultType


def register_sql(connection: Any) -> None:
    """Give a DuckDB connection the functions `bs_sketch`, `bs_union`, `bs_erase`, `bs_distinct` and others.

    The questions are `bs_distinct`, `bs_total`, `bs_entropy`, `bs_moment` and `bs_top`. Calling this again
    changes nothing.

    Args:
        connection: A DuckDB connection.

    >>> import duckdb
    >>> bs.register_sql(connection := duckdb.connect())
    >>> connection.sql("SELECT bs_distinct(bs_sketch(['ann', 'bob', 'ann'])).value").fetchall()
    [(2.0,)]
    """
    listing = connection.execute("SELECT function_name FROM duckdb_functions()").fetchall()
    known_names = {name for (name,) in listing}
    eraser = rows.Eraser()
    functions = [
        _Function("bs_sketch_of", rows.sketch, columns.sketch, _SKETCH),
        _Function("bs_union_of", rows.union, columns.union, _SKETCH),
        _Function("bs_erase", eraser, columns.erasing(eraser), _SKETCH),
        _Function("bs_top", rows.asking("top"), columns.top, _RANKING),
    ]
    for question in ("distinct", "total", "entropy", "moment"):
        functions.append(
            _Function(f"bs_{question}", rows.asking(question), columns.summing(question), _ESTIMATE)
        )
    for function in functions:
        if function.name not in known_names:
            connection.create_function(
                function.name,
                _over_columns(function),
                parameters=None,
                return_type=function.result.sql,
                type="arrow",
                null_handling="special",
            )
    # Only a macro can have optional arguments.
    connection.execute(
        "CREATE OR REPLACE TEMP MACRO bs_sketch(items, family := 'summary', memory := '1MB', seed := 0) "
        "AS bs_sketch_of(items, family, memory, seed)"
    )
    connection.execute(
        "CREATE OR REPLACE TEMP MACRO bs_union(parts, memory := NULL) AS bs_union_of(parts, memory)"
    )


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
    if len(valid) and all(column[1:].equals(column[:-1]) for column in others):
        with suppress(*_BAD_ARGUMENTS):
            if done := function.at_once(first.drop_null(), *(column[0] for column in others)):
                return columns.Done(valid[done.places], done.results)
    return columns.Done(valid[:0], pa.array([], function.result.arrow))
