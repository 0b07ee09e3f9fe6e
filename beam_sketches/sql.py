"""Sketches in DuckDB's SQL. Each function gets its rows as Arrow arrays. DuckDB is never imported here."""

from collections.abc import Callable, Iterator
from typing import Any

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
#: What each kind of result is in SQL and in Arrow.
_SKETCH, _ESTIMATE = ("BLOB", pa.large_binary()), (f"STRUCT({_SQL_FIELDS})", pa.struct(_FIELDS))
_RANKING = f"STRUCT(item VARCHAR, {_SQL_FIELDS})[]", pa.list_(pa.struct({"item": pa.string()} | _FIELDS))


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
    known = {
        name for (name,) in connection.execute("SELECT function_name FROM duckdb_functions()").fetchall()
    }
    functions: dict[str, tuple[Callable[..., object], tuple[str, pa.DataType]]] = {
        "bs_sketch_of": (_sketch, _SKETCH),
        "bs_union_of": (_union, _SKETCH),
        "bs_erase": (_Eraser(), _SKETCH),
        **{f"bs_{name}": (_ask(name), _ESTIMATE) for name in ("distinct", "total", "entropy", "moment")},
        "bs_top": (_ask("top"), _RANKING),
    }
    for name, (work, (result, kind)) in functions.items():
        if name not in known:
            function = _by_row(name, work, kind)
            connection.create_function(name, function, None, result, type="arrow", null_handling="special")
    # Only a macro can have optional arguments.
    connection.execute(
        "CREATE OR REPLACE TEMP MACRO bs_sketch(items, family := 'summary', memory := '1MB', seed := 0) "
        "AS bs_sketch_of(items, family, memory, seed)"
    )
    connection.execute(
        "CREATE OR REPLACE TEMP MACRO bs_union(parts, memory := NULL) AS bs_union_of(parts, memory)"
    )


def _by_row(name: str, work: Callable[..., object], kind: pa.DataType) -> Callable[..., pa.Array]:
    """A function of columns from one of scalars. A row whose first argument is null gives null."""

    def results(columns: tuple[pa.ChunkedArray, ...]) -> Iterator[object]:
        for first, *others in zip(*columns, strict=True):
            try:
                yield work(first, *others) if first.is_valid else None
            except (TypeError, ValueError, OverflowError) as error:
                raise ValueError(f"{name.removesuffix('_of')}: {error}") from None

    return lambda *columns: pa.array([*results(columns)], kind)


def _elements(cell: pa.Scalar) -> pa.Array:
    """Those that are not null, which SQL's aggregates leave out too."""
    if not isinstance(cell, pa.ListScalar):
        raise TypeError(f"expected a list, as from list(column), not {cell.type}")
    return cell.values.drop_null()


def _sketch(items: pa.Scalar, family: pa.Scalar, memory: pa.Scalar, seed: pa.Scalar) -> bytes:
    if family.as_py() not in _FAMILIES:
        raise ValueError(f"the family is one of {', '.join(_FAMILIES)}, not {family.as_py()!r:.80}")
    sketch = _FAMILIES[family.as_py()](memory=memory.as_py(), seed=seed.as_py())
    return (sketch.update(pa.table({"item": some})) if len(some := _elements(items)) else sketch).to_bytes()


def _union(parts: pa.Scalar, memory: pa.Scalar) -> bytes | None:
    total = RunningUnion(memory.as_py())
    for part in _elements(parts):
        total.add([from_bytes(part.as_py())])
    return next((sketch.to_bytes() for sketch in total.result()), None)


class _Eraser:
    """Most calls have one list for all rows, which is then read once."""

    def __init__(self) -> None:
        self._last: tuple[pa.Array, Batch] | None = None

    def __call__(self, data: pa.Scalar, items: pa.Scalar) -> bytes:
        sketch, last = from_bytes(data.as_py()), self._last
        # list() of no rows is null, and no requests must not turn a sketch into null.
        if items.is_valid and len(some := _elements(items)):
            if last is None or not last[0].equals(some):
                last = self._last = some, erasures_of(pa.table({"item": some}))
            engine.erase(sketch, last[1])
        return sketch.to_bytes()


def _ask(question: str) -> Callable[..., object]:
    def ask(data: pa.Scalar, *arguments: pa.Scalar) -> object:
        sketch = from_bytes(data.as_py())
        if not hasattr(sketch, question):
            other = "heavy_hitters" if question == "top" else "summary"
            raise ValueError(
                f"{engine.description(sketch)} cannot answer that; use a sketch of the family {other!r}"
            )
        if not all(argument.is_valid for argument in arguments):
            return None
        answer = getattr(sketch, question)(*(argument.as_py() for argument in arguments))
        if isinstance(answer, Estimate):
            return _fields(answer)
        return [(item_text(item), *_fields(count)) for item, count in answer]

    return ask


def _fields(estimate: Estimate) -> tuple[float, float, float, bool]:
    return as_floats(estimate.value, estimate.low, estimate.high, bool(estimate.exact))
