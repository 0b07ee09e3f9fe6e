"""The results as a table, with one row for each figure: what a job returns, and what --output writes."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from datetime import datetime
from functools import cached_property, lru_cache
from itertools import islice
from typing import Any, NamedTuple

import pyarrow as pa
import pyarrow.parquet as pq

from beam_sketches.formats import storage
from beam_sketches.formats.group_types import typed_column
from beam_sketches.ingest.groups import cells_of
from beam_sketches.model.estimate import as_floats
from beam_sketches.model.quantities import to_micros
from beam_sketches.model.times.zones import offset_at
from beam_sketches.results.answers import LISTS, TOTALS, Figure, Result
from beam_sketches.results.findings import Findings, cached_time_text
from beam_sketches.results.text_files import json_line, write_csv

SUFFIXES = (".csv", ".parquet", ".jsonl")
_ROWS_AT_ONCE = 65_536
_ESTIMATE_FIELDS = {"value": pa.float64(), "low": pa.float64(), "high": pa.float64(), "exact": pa.bool_()}
_EARLIEST = to_micros(datetime.min)
_LATEST = to_micros(datetime.max)


class _Columns(NamedTuple):
    """The table's schema, and the columns that only some tables have."""

    schema: pa.Schema
    #: The name of each of the group's columns, with the name of its type.
    group_types: dict[str, str]
    #: `probability` and `truth`, if the figures have them.
    optional: list[str]


def _labelled_figures(result: Result) -> Iterator[tuple[str, str | None, int | None, Figure]]:
    """The measure, item and rank of each of a result's figures, and the figure."""
    for name in TOTALS:
        if name in result:
            yield name, None, None, result[name]
    for p, figure in result.get("moments", {}).items():
        yield f"moment_{p}", None, None, figure
    for name in LISTS:
        for rank, figure in enumerate(result.get(name, ()), 1):
            if name == "counts":
                yield "count", figure["item"], None, figure
            else:
                yield name, figure["item"], rank, figure
    for band in result.get("histogram", ()):
        yield "histogram", f"{band['least']} to {band['most']}", None, band


@lru_cache(maxsize=4096)
def _within_years_1_to_9999(instant: int, zone: str | None) -> int:
    """The bound of a long window may lie beyond the times that Python and most readers can hold."""
    offset = offset_at(zone, instant)
    return min(max(instant + offset, _EARLIEST), _LATEST) - offset


class Figures:
    """An Arrow stream that is worked out only when it is read. `pyarrow.table(figures)` reads it too."""

    def __init__(self, findings: Findings) -> None:
        self._findings = findings

    def table(self) -> pa.Table:
        """All of the rows."""
        return pa.Table.from_batches(self._batches(), self._columns.schema)

    def __arrow_c_stream__(self, requested_schema: object = None) -> Any:
        reader = pa.RecordBatchReader.from_batches(self._columns.schema, self._batches())
        return reader.__arrow_c_stream__(requested_schema)

    def write(self, path: str) -> None:
        """Write a file whose name ends in one of `SUFFIXES`. It appears whole or not at all."""
        names = self._columns.schema.names
        with storage.replacing(path) as file:
            if path.lower().endswith(".csv"):
                write_csv(file, names, self._rows(cached_time_text))
            elif path.lower().endswith(".jsonl"):
                for row in self._rows(cached_time_text):
                    file.write(json_line(dict(zip(names, row, strict=True))).encode() + b"\n")
            else:
                with pq.ParquetWriter(file, self._columns.schema) as writer:
                    for batch in self._batches():
                        writer.write_batch(batch)

    @cached_property
    def _columns(self) -> _Columns:
        """The first result shows which columns all of them need."""
        first = next(iter(self._findings), {})
        optional = []
        if "sample" in first:
            optional.append("probability")
        if any("truth" in figure for _measure, _item, _rank, figure in _labelled_figures(first)):
            optional.append("truth")
        time = pa.timestamp("us", self._findings.zone or "UTC")
        fields = {"start": time, "end": time, "measure": pa.string(), "item": pa.string(), "rank": pa.int64()}
        fields |= _ESTIMATE_FIELDS | dict.fromkeys(optional, pa.float64())
        file_field = {"file": pa.string()} if "file" in first else {}
        description = self._findings.describe()
        if "group" in first and not description.groups:
            description = replace(description, groups=("group",))
        group_fields = description.group_fields([*file_field, *fields])
        group_types = dict(zip(group_fields, description.group_types, strict=True))
        return _Columns(pa.schema(file_field | group_fields | fields), group_types, optional)

    def _rows(self, show_time: Callable[[int, str | None], object]) -> Iterator[tuple[object, ...]]:
        """A value for each column of the schema. Groups are text, and figures keep all their digits."""
        group_width = len(self._columns.group_types)
        figure_fields = (*_ESTIMATE_FIELDS, *self._columns.optional)
        zone = self._findings.zone
        for result in self._findings:
            scope: list[object] = []
            if "file" in result:
                scope.append(result["file"])
            if group_width:
                scope += cells_of(result["group"], group_width)
            for bound in ("start", "end"):
                scope.append(show_time(result[bound], zone) if bound in result else None)
            for measure, item, rank, figure in _labelled_figures(result):
                yield *scope, measure, item, rank, *map(figure.get, figure_fields)

    def _batches(self) -> Iterator[pa.RecordBatch]:
        rows = self._rows(_within_years_1_to_9999)
        while chunk := list(islice(rows, _ROWS_AT_ONCE)):
            yield self._as_batch(chunk)

    def _as_batch(self, rows: list[tuple[object, ...]]) -> pa.RecordBatch:
        schema = self._columns.schema
        columns: dict[str, Sequence[Any]] = dict(zip(schema.names, zip(*rows, strict=True), strict=True))
        for name, type_name in self._columns.group_types.items():
            columns[name] = typed_column(list(columns[name]), type_name)
        estimates = map(as_floats, columns["value"], columns["low"], columns["high"], columns["exact"])
        columns.update(zip(_ESTIMATE_FIELDS, zip(*estimates, strict=True), strict=True))
        for name in self._columns.optional:
            columns[name] = [None if number is None else float(number) for number in columns[name]]
        arrays = [pa.array(columns[field.name], field.type) for field in schema]
        return pa.RecordBatch.from_arrays(arrays, schema=schema)
