"""A job for a caller in Python: keywords and frames become its spec, and its notices become warnings."""

import os
import warnings
from collections.abc import Callable, Collection
from contextlib import suppress
from dataclasses import fields
from datetime import timedelta
from typing import Any, TypeVar

import pyarrow as pa

from beam_sketches.formats.readers.nested import text_items
from beam_sketches.formats.sources import NamedTable, Source
from beam_sketches.ingest.columns import as_arrow
from beam_sketches.ingest.iterables import is_frame
from beam_sketches.ingest.names import with_keywords
from beam_sketches.jobs.observer import Observer
from beam_sketches.jobs.spec import JobSpec, flag_name
from beam_sketches.jobs.values import READERS
from beam_sketches.model.arrays import Rejects
from beam_sketches.model.errors import BadRowError, InputError, UsageError
from beam_sketches.model.items import csv_cell
from beam_sketches.model.notices import Level, Notice
from beam_sketches.model.quantities import flag
from beam_sketches.results.figures import Figures

SpecT = TypeVar("SpecT", bound=JobSpec)

#: The fields of a spec that are no keywords.
_NOT_KEYWORDS = ("files", "beam", "warn_of_bad_rows")
#: The fields that hold a list of text. The values of any other keyword are joined by commas.
_LISTS = ("count", "normalize", "forget_when", "retract_when", "where")
_REQUESTS = "the requests"
#: From the collector, past `run` and a function such as `bs.report`, to its caller.
_CALLER = 4


class _Collector(Observer):
    """Keeps the notices that a program should be warned of."""

    def __init__(self) -> None:
        self.notices: list[Notice] = []

    def notify(self, notice: Notice) -> None:
        if notice.level is not Level.INFO:
            self.notices.append(notice)

    def warn_of_all(self) -> None:
        for notice in self.notices:
            warnings.warn(with_keywords(notice.text), stacklevel=_CALLER)


def run(
    job: Callable[[SpecT, Observer], Figures | pa.Table],
    kind: type[SpecT],
    files: list[Any],
    keywords: dict[str, Any],
) -> pa.Table:
    """The job's table. Its errors and warnings name keywords in place of flags."""
    observer = _Collector()
    try:
        result = job(_spec(kind, files, keywords), observer)
        table = result.table() if isinstance(result, Figures) else result
    except (InputError, UsageError) as error:
        advice = " (--bad-rows sets such rows aside)" if isinstance(error, BadRowError) else ""
        error.args = (with_keywords(f"{error}{advice}"),)
        raise
    except (KeyboardInterrupt, SystemExit):
        observer.warn_of_all()  # one of them may say that a write has taken effect
        raise
    observer.warn_of_all()
    return table


def _spec(kind: type[SpecT], files: list[Any], keywords: dict[str, Any]) -> SpecT:
    """A keyword that is None is as if it were not given."""
    defaults = {field.name: field.default for field in fields(kind) if field.name not in _NOT_KEYWORDS}
    given: dict[str, Any] = {"files": files}
    for name, value in keywords.items():
        if name not in defaults:
            raise TypeError(f"{kind.command}() got an unexpected keyword argument {name!r}")
        if value is None or name == "forget":
            continue
        if isinstance(defaults[name], bool):
            given[name] = flag(value, name)
        elif name == "only":
            given[name] = _as_list(value)  # an empty list selects no group, as in `bs.load`
        elif name == "group" and _as_list(value) == []:
            given[name] = ""
        elif texts := [_as_text(part) for part in _as_list(value)]:
            given[name] = texts if name in _LISTS else _read(name, ",".join(texts))
    if keywords.get("forget") is not None:
        given |= _request_fields(keywords["forget"])
    return kind(**given)


def _read(name: str, text: str) -> Any:
    if name not in READERS:
        return text
    try:
        return READERS[name](text)
    except UsageError as error:
        raise UsageError(f"argument {flag_name(name)}: {error}") from None


def _as_list(value: Any) -> list[Any]:
    return list(value) if isinstance(value, list | tuple | set) else [value]


def _as_text(value: object) -> str:
    """A value as it would be written after its flag."""
    if isinstance(value, tuple):
        return ",".join(csv_cell(_as_text(part)) for part in value)
    if isinstance(value, timedelta):
        return f"{value.total_seconds():f}"
    if isinstance(value, bytes):
        return value.decode(errors="backslashreplace")
    return str(value)


def paths_in(source: Any) -> list[str]:
    """The paths, if this is a path or a list of them; else none."""
    candidates = source if isinstance(source, list | tuple) else [source]
    if all(isinstance(candidate, str | os.PathLike) for candidate in candidates):
        return [os.fspath(path) for path in candidates]
    return []


def saved_paths(source: Any, function: str) -> list[str]:
    """What a function such as `bs.query` was given to read."""
    paths = paths_in(source)
    if not paths:
        raise TypeError(f"{function}() takes a path or a list of paths, not {source!r:.80}")
    return paths


def sources_of_events(source: Any) -> list[Source]:
    """What `bs.report` was given to read."""
    if paths := paths_in(source):
        return list(paths)
    return [NamedTable("the table", _as_arrow_rows(source))]


def _request_fields(requests: Any) -> dict[str, Any]:
    """The spec's fields for `forget=`, which may be files, a table, or the items themselves."""
    paths = paths_in(requests)
    is_list_of_text = isinstance(requests, list | tuple) and all(isinstance(entry, str) for entry in requests)
    if paths and (not is_list_of_text or all(map(os.path.isfile, paths))):
        return {"forget": paths}
    if hasattr(requests, "columns") or isinstance(requests, pa.RecordBatchReader):
        return {"forget": [NamedTable(_REQUESTS, _as_arrow_rows(requests))]}
    items = requests.to_pylist() if hasattr(requests, "to_pylist") else list(requests)
    table = _table_of_items(items)
    return {"forget": [NamedTable(_REQUESTS, table)], "forget_column": ",".join(table.column_names)}


def _table_of_items(items: list[Any]) -> pa.Table:
    """A column for each part of composite items, or else one column."""
    lengths = {len(item) if isinstance(item, tuple) else 0 for item in items}
    if len(lengths) > 1:
        raise UsageError("the items of --forget must all have the same number of parts")
    columns = zip(*items, strict=True) if any(lengths) else [items]
    return pa.table({f"item_{place}": _item_column(column) for place, column in enumerate(columns)})


def _item_column(values: Collection[object]) -> pa.Array:
    rejects: Rejects = {}
    column = text_items(list(values), rejects)
    if rejects:
        row = min(rejects)
        raise InputError(f"--forget: request {row + 1}: {rejects[row]}")
    return column


def _as_arrow_rows(source: Any) -> pa.Table | pa.RecordBatchReader:
    """A table for rows that are in memory already. Any other stream may be too long to hold."""
    if is_frame(source):
        return _from_pandas(source)
    if not hasattr(source, "__arrow_c_stream__"):
        raise TypeError(f"report() takes files, a frame or an Arrow stream, not {source!r:.80}")
    stream = pa.RecordBatchReader.from_stream(source)
    is_polars = any(kind.__module__.startswith("polars.") for kind in type(source).__mro__)
    if is_polars or isinstance(source, pa.Table | pa.RecordBatch):
        return stream.read_all()
    return stream


def _from_pandas(frame: Any) -> pa.Table:
    """An index with a name of its own counts as a column."""
    if any(frame.index.names) and set(frame.index.names).isdisjoint(frame.columns):
        frame = frame.reset_index()
    columns = [_from_series(frame.iloc[:, place]) for place in range(len(frame.columns))]
    return pa.table(columns, [str(name) for name in frame.columns])


def _from_series(series: Any) -> pa.Array:
    """A column that mixes types becomes text, as it would in a CSV file."""
    with suppress(pa.ArrowException, OverflowError):
        return pa.array(series)
    cells = series.astype(object).where(series.notna(), None)
    values = [int(cell) if isinstance(cell, float) and cell.is_integer() else cell for cell in cells]
    return as_arrow(values, "", {})
