"""The results as a table, with one row for each figure: what a job returns, and what --output writes."""

from collections.abc import Iterator
from dataclasses import replace
from datetime import datetime
from functools import cached_property, lru_cache
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from beam_sketches.formats import storage
from beam_sketches.formats.group_types import typed_columns
from beam_sketches.ingest.groups import cells_of
from beam_sketches.model.arrays import nulls_of, single
from beam_sketches.model.estimate import as_floats
from beam_sketches.model.quantities import NO_TIME, to_micros
from beam_sketches.model.times.zones import offset_at
from beam_sketches.results.answers import LISTS, TOTALS, Figure, Result
from beam_sketches.results.exact_figures import ESTIMATE_FIELDS, FIGURE_FIELDS, Measured, exact_figures
from beam_sketches.results.findings import Findings, cached_time_text
from beam_sketches.results.text_files import json_line, write_csv

SUFFIXES = (".csv", ".parquet", ".jsonl")
#: The figures of so many results are worked out together.
_RESULTS_AT_ONCE = 16_384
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
    for later, figure in enumerate(result.get("retained", ())):
        yield "retained", None, later, figure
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
                write_csv(file, names, self._rows())
            elif path.lower().endswith(".jsonl"):
                for row in self._rows():
                    file.write(json_line(dict(zip(names, row, strict=True))).encode() + b"\n")
            else:
                # Dictionaries would halve the file, and double the time that it takes to write.
                with pq.ParquetWriter(file, self._columns.schema, use_dictionary=False) as writer:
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
        fields = {"start": time, "end": time} | FIGURE_FIELDS | dict.fromkeys(optional, pa.float64())
        file_field = {"file": pa.string()} if "file" in first else {}
        description = self._findings.describe()
        if "group" in first and not description.groups:
            description = replace(description, groups=("group",))
        group_fields = description.group_fields([*file_field, *fields])
        group_types = dict(zip(group_fields, description.group_types, strict=True))
        return _Columns(pa.schema(file_field | group_fields | fields), group_types, optional)

    def _rows(self) -> Iterator[tuple[object, ...]]:
        """A value for each column. Groups and times are text, and figures keep all their digits."""
        group_width = len(self._columns.group_types)
        figure_fields = (*ESTIMATE_FIELDS, *self._columns.optional)
        zone = self._findings.zone
        for result in self._findings:
            scope: list[object] = []
            if "file" in result:
                scope.append(result["file"])
            if group_width:
                scope += cells_of(result["group"], group_width)
            for bound in ("start", "end"):
                scope.append(cached_time_text(result[bound], zone) if bound in result else None)
            for measure, item, rank, figure in _labelled_figures(result):
                yield *scope, measure, item, rank, *map(figure.get, figure_fields)

    def _batches(self) -> Iterator[pa.RecordBatch]:
        schema = self._columns.schema
        for held in self._findings.results.batches():
            for first in range(0, len(held), _RESULTS_AT_ONCE):
                rows = held.slice(first, _RESULTS_AT_ONCE)
                owners, figures = self._figures_of(rows)
                columns = [column.take(owners) for column in self._scope_columns(rows)] + figures.columns
                yield from pa.Table.from_arrays(columns, schema=schema).to_batches()

    def _scope_columns(self, rows: pa.Table) -> list[pa.Array]:
        """The table's first columns, with one entry for each of some held results."""
        columns = []
        if files := self._findings.results.files:
            columns.append(pa.array(files, pa.string()).take(single(rows["file"])))
        columns += typed_columns(single(rows["group"]), list(self._columns.group_types.values()))
        zone = self._findings.zone
        for bound in ("start", "end"):
            coded = single(rows[bound]).dictionary_encode()
            times = [
                None if time == NO_TIME else _within_years_1_to_9999(time, zone)
                for time in coded.dictionary.to_pylist()
            ]
            columns.append(pa.array(times, self._columns.schema.field(bound).type).take(coded.indices))
        return columns

    def _figures_of(self, rows: pa.Table) -> Measured:
        """The figures of some held results, in order."""
        findings = self._findings
        parts = [self._figures_in_json(rows), *exact_figures(rows, findings.questions, findings.counting)]
        owners = np.concatenate([part.owners for part in parts])
        order = np.argsort(owners, kind="stable")
        # The columns that exact records lack become null.
        figures = pa.concat_tables([part.figures for part in parts], promote_options="default")
        return Measured(owners[order], figures.take(order))

    def _figures_in_json(self, rows: pa.Table) -> Measured:
        """The figures of those held results that are not in columns."""
        places = np.flatnonzero(~nulls_of(single(rows["json"])))
        results = map(self._findings.as_shown, self._findings.results.results_in(rows.take(places)))
        optional = self._columns.optional
        owners = []
        lines = []
        for place, result in zip(places.tolist(), results, strict=True):
            for measure, item, rank, figure in _labelled_figures(result):
                estimate = as_floats(*(figure[name] for name in ESTIMATE_FIELDS))
                more = [float(figure[name]) if name in figure else None for name in optional]
                owners.append(place)
                lines.append((measure, item, rank, *estimate, *more))
        schema = pa.schema(FIGURE_FIELDS | dict.fromkeys(optional, pa.float64()))
        columns = [pa.array([line[place] for line in lines], kind) for place, kind in enumerate(schema.types)]
        return Measured(np.array(owners, np.int64), pa.Table.from_arrays(columns, schema=schema))
