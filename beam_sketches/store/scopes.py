"""A scope says which events some sketches or a result cover: those of one group in one window."""

from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple, Protocol, TypeVar

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from beam_sketches.model import arrays
from beam_sketches.model.quantities import NO_TIME


class Scope(NamedTuple):
    """The events of a group, from `start` to before `end` in microseconds. None sets no limit."""

    group: str | None = None
    start: int | None = None
    end: int | None = None


#: A scope, and the bytes of its sketches.
Record = tuple[Scope, list[bytes]]
#: Many scopes are a table with no nulls, which can be sorted. One that has no group has 0 and empty text, and
#: a bound that it lacks is `NO_TIME`.
SCOPES = pa.schema(
    {"has_group": pa.int8(), "group": pa.large_string(), "start": pa.int64(), "end": pa.int64()}
)


def time_as_key(time: int | None) -> int:
    """A bound of a scope in a form that can be sorted."""
    return NO_TIME if time is None else time


def time_from_key(key: int) -> int | None:
    """The inverse of `time_as_key`."""
    return None if key == NO_TIME else key


def table_of_scopes(scopes: Sequence[Scope]) -> pa.Table:
    """The scopes, as `SCOPES`."""
    columns = [
        arrays.as_array(np.array([scope.group is not None for scope in scopes], np.int8)),
        arrays.text_of(scope.group or "" for scope in scopes),
        arrays.as_array(np.array([time_as_key(scope.start) for scope in scopes], np.int64)),
        arrays.as_array(np.array([time_as_key(scope.end) for scope in scopes], np.int64)),
    ]
    return pa.Table.from_arrays(columns, schema=SCOPES)


def table_of_columns(
    count: int, groups: pa.Array | None, starts: np.ndarray | None = None, ends: np.ndarray | None = None
) -> pa.Table:
    """So many scopes as `SCOPES`, where None is a column that they lack. Groups may be dictionary-encoded."""
    has_group = np.full(count, groups is not None, np.int8)
    if groups is None:
        groups = arrays.as_binary(np.zeros(0, np.uint8), np.zeros(count + 1, np.int64))
    bounds = [np.full(count, NO_TIME) if times is None else times for times in (starts, ends)]
    columns = [arrays.as_array(has_group), arrays.plain(groups).cast(pa.large_string())]
    return pa.Table.from_arrays([*columns, *map(arrays.as_array, bounds)], schema=SCOPES)


def scopes_in(table: pa.Table) -> list[Scope]:
    """The rows of a table that has the columns of `SCOPES`."""
    columns = [table[name].to_pylist() for name in SCOPES.names]
    return [
        Scope(group if has_group else None, time_from_key(start), time_from_key(end))
        for has_group, group, start, end in zip(*columns, strict=True)
    ]


def column_of(table: pa.Table, name: str) -> np.ndarray:
    """A table's column of numbers."""
    return arrays.numbers_of(arrays.single(table[name]))


def equal_neighbours(table: pa.Table, names: Iterable[str]) -> np.ndarray:
    """For each row but the last, whether the next has the same values in these columns."""
    are_equal = np.ones(len(table) - 1, bool)
    for name in names:
        column = arrays.single(table[name])
        are_equal &= arrays.flags(pc.equal(column[:-1], column[1:]))
    return are_equal


def bounds_of_equal(table: pa.Table, names: Iterable[str]) -> np.ndarray:
    """The bounds of the runs of rows that have the same values in these columns. It has at least one row."""
    return np.flatnonzero(np.concatenate([[True], ~equal_neighbours(table, names), [True]]))


class _Window(Protocol):
    @property
    def start(self) -> int: ...

    @property
    def end(self) -> int: ...


WindowT = TypeVar("WindowT", bound=_Window)


def overlapping(windows: Iterable[WindowT]) -> Iterator[tuple[WindowT, WindowT]]:
    """Pairs of an earlier and a later window that share some time, from windows sorted by their starts.

    Each window is compared only with the one that reaches furthest among those before it.
    """
    furthest = None
    for window in windows:
        if furthest is not None and window.start < furthest.end:
            yield furthest, window
        if furthest is None or window.end > furthest.end:
            furthest = window
