"""Sketches in DuckDB's SQL. Each function gets its rows as Arrow arrays. DuckDB is never imported here."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import pyarrow as pa

from beam_sketches.ingest.iterables import erasures_of
from beam_sketches.model.batch import Batch
from beam_sketches.model.estimate import Estimate, as_floats
from beam_sketches.model.items import item_text
from beam_sketches.sketches import engine
from beam_sketches.sketches.base import Sketch, from_bytes
from beam_sketches.sketches.heavy_hitters import HeavyHitters
from beam_sketches.sketches.level_sets import LevelSets
from beam_sketches.sketches.summary import Summary
from beam_sketches.sketches.union import RunningUnion

_FAMILIES: dict[str, type[Sketch]] = {
    "summary": Summary,
    "heavy_hitters": HeavyHitters,
    "level_sets": LevelSets,
}
_FIELDS = {"value": pa.float64(), "low": pa.float64(), "high": pa.float64(), "exact": pa.bool_()}
_SQL_FIELDS = "value DOUBLE, low DOUBLE, high DOUBLE, exact BOOLEAN"


class _ResultType(NamedTuple):
    """The type of a function's result, as SQL and Arrow spell it."""

    sql: str
    arrow: pa.DataType


_SKETCH = _ResultType("BLOB", pa.large_binary())
_ESTIMATE = _ResultType(f"STRUCT({_SQL_FIELDS})", pa.struct(_FIELDS))
_RANKING = _ResultType(
    f"STRUCT(item VARCHAR, {_SQL_FIELDS})[]", pa.list_(pa.struct({"item": pa.string()} | _FIELDS))
)


class _Function(NamedTuple):
    """A function in SQL."""

    name: str
    #: Works out one row's result from its arguments, which are Arrow scalars.
    evaluate: Callable[..., object]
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
    functions = [
        _Function("bs_sketch_of", _sketch, _SKETCH),
        _Function("bs_union_of", _union, _SKETCH),
        _Function("bs_erase", _Eraser(), _SKETCH),
        _Function("bs_distinct", _asking("distinct"), _ESTIMATE),
        _Function("bs_total", _asking("total"), _ESTIMATE),
        _Function("bs_entropy", _asking("entropy"), _ESTIMATE),
        _Function("bs_moment", _asking("moment"), _ESTIMATE),
        _Function("bs_top", _asking("top"), _RANKING),
    ]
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

    def results(columns: tuple[pa.ChunkedArray, ...]) -> Iterator[object]:
        for first, *others in zip(*columns, strict=True):
            try:
                yield function.evaluate(first, *others) if first.is_valid else None
            except (TypeError, ValueError, OverflowError) as error:
                raise ValueError(f"{name_for_users}: {error}") from None

    return lambda *columns: pa.array(list(results(columns)), function.result.arrow)


def _elements(argument: pa.Scalar) -> pa.Array:
    """A list's elements without its nulls, which SQL's aggregates leave out too."""
    if not isinstance(argument, pa.ListScalar):
        raise TypeError(f"expected a list, as from list(column), not {argument.type}")
    return argument.values.drop_null()


def _sketch(items: pa.Scalar, family: pa.Scalar, memory: pa.Scalar, seed: pa.Scalar) -> bytes:
    """The bytes of a new sketch of a list of items."""
    family_name = family.as_py()
    if family_name not in _FAMILIES:
        raise ValueError(f"the family is one of {', '.join(_FAMILIES)}, not {family_name!r:.80}")
    sketch = _FAMILIES[family_name](memory=memory.as_py(), seed=seed.as_py())
    column = _elements(items)
    if len(column):
        sketch.update(pa.table({"item": column}))
    return sketch.to_bytes()


def _union(parts: pa.Scalar, memory: pa.Scalar) -> bytes | None:
    """The bytes of the union of a list of sketches, or None if the list has none."""
    running = RunningUnion(memory.as_py())
    for part in _elements(parts):
        running.add([from_bytes(part.as_py())])
    unions = running.result()
    return unions[0].to_bytes() if unions else None


class _Erasures(NamedTuple):
    """A list of items, and the forgets that were read from it."""

    items: pa.Array
    forgets: Batch


class _Eraser:
    """Erases a list of items from a sketch. Most calls have one list for all rows, which is read once."""

    def __init__(self) -> None:
        self._last: _Erasures | None = None

    def __call__(self, data: pa.Scalar, items: pa.Scalar) -> bytes:
        sketch = from_bytes(data.as_py())
        # list() of no rows is null, and having nothing to erase must not turn a sketch into null.
        if items.is_valid:
            column = _elements(items)
            if len(column):
                engine.erase(sketch, self._forgets_of(column))
        return sketch.to_bytes()

    def _forgets_of(self, items: pa.Array) -> Batch:
        last = self._last  # read once, since another of DuckDB's threads may replace it
        if last is None or not last.items.equals(items):
            last = _Erasures(items, erasures_of(pa.table({"item": items})))
            self._last = last
        return last.forgets


def _asking(question: str) -> Callable[..., object]:
    """A function that calls the method of this name on a sketch's bytes. A null argument gives null."""

    def ask(data: pa.Scalar, *arguments: pa.Scalar) -> object:
        sketch = from_bytes(data.as_py())
        if not hasattr(sketch, question):
            family = "heavy_hitters" if question == "top" else "summary"
            raise ValueError(
                f"{engine.description(sketch)} cannot answer that; use a sketch of the family {family!r}"
            )
        if not all(argument.is_valid for argument in arguments):
            return None
        answer = getattr(sketch, question)(*(argument.as_py() for argument in arguments))
        if isinstance(answer, Estimate):
            return _fields(answer)
        return [(item_text(item), *_fields(count)) for item, count in answer]

    return ask


def _fields(estimate: Estimate) -> tuple[float, float, float, bool]:
    """An estimate as Arrow takes a struct of `_FIELDS`."""
    return as_floats(estimate.value, estimate.low, estimate.high, bool(estimate.exact))
