"""--output and `bs.report`: the results as a table, with one row for each figure."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from datetime import datetime
from itertools import islice

import pyarrow as pa
import pyarrow.parquet as pq

from beam_sketches.cli.answers import LISTS, Result
from beam_sketches.cli.text_files import json_line, write_csv
from beam_sketches.formats import storage
from beam_sketches.formats.group_types import cells_of, typed_column
from beam_sketches.model.errors import UsageError
from beam_sketches.model.estimate import as_floats
from beam_sketches.model.quantities import to_micros
from beam_sketches.store.records import Description

_SUFFIXES = (".csv", ".parquet", ".jsonl")
_ROWS_AT_ONCE = 65_536
_FIGURE = ("value", "low", "high", "exact")


def check_suffix(path: str | None) -> None:
    """Refuse a name that says no format."""
    if path is not None and not path.lower().endswith(_SUFFIXES):
        raise UsageError(f"--output takes a file whose name ends in {' or '.join(_SUFFIXES)}, not {path!r}")


def _figures(result: Result) -> Iterator[tuple[str, str | None, int | None, Result]]:
    """Each figure behind its measure, item and rank."""
    for name in filter(result.__contains__, ("distinct", "total", "entropy")):
        yield name, None, None, result[name]
    for p, figure in result.get("moments", {}).items():
        yield f"moment_{p}", None, None, figure
    for name in LISTS:
        for rank, figure in enumerate(result.get(name, ()), 1):
            yield (
                ("count", figure["item"], None, figure)
                if name == "counts"
                else (name, figure["item"], rank, figure)
            )
    for band in result.get("histogram", ()):
        yield "histogram", f"{band['least']} to {band['most']}", None, band


class Figures:
    """The table of some results. It has the columns `file`, `probability` and `truth` only if they do."""

    def __init__(self, results: Iterable[Result], description: Description) -> None:
        self._results, first = results, next(iter(results), {})
        time = pa.timestamp("us", description.counting.time_zone or "UTC")
        own = {"start": time, "end": time, "measure": pa.string(), "item": pa.string(), "rank": pa.int64()}
        own |= dict.fromkeys(_FIGURE[:3], pa.float64()) | {"exact": pa.bool_()}
        with_truth = any("truth" in figure for *_, figure in _figures(first))
        self._more = ["probability"] * ("sample" in first) + ["truth"] * with_truth
        own |= dict.fromkeys(self._more, pa.float64())
        if "group" in first and not description.groups:
            description = replace(description, groups=("group",))
        files = {"file": pa.string()} if "file" in first else {}
        self._schema = pa.schema(files | description.group_fields([*files, *own]) | own)
        self._types, self._start = description.group_types, len(self._schema) - len(own)

    def _rows(self) -> Iterator[tuple[object, ...]]:
        for result in self._results:
            scope = [result["file"]] if "file" in result else []
            scope += (
                *(cells_of(result["group"], len(self._types)) if self._types else ()),
                result.get("start"),
                result.get("end"),
            )
            for *labels, figure in _figures(result):
                yield *scope, *labels, *map(figure.get, (*_FIGURE, *self._more))

    def _batches(self) -> Iterator[pa.RecordBatch]:
        rows, start = self._rows(), self._start
        while some := list(islice(rows, _ROWS_AT_ONCE)):
            columns: list[Iterable] = list(zip(*some, strict=True))
            groups = slice(start - len(self._types), start)
            columns[groups] = (
                typed_column(list(one), kind).to_pylist()
                for one, kind in zip(columns[groups], self._types, strict=True)
            )
            for place in start, start + 1:
                micros = {text: text and _micros(text) for text in set(columns[place])}
                columns[place] = map(micros.get, columns[place])
            figure = slice(start + 5, start + 9)
            columns[figure] = zip(*map(as_floats, *columns[figure]), strict=True)
            columns[figure.stop :] = ([one and float(one) for one in more] for more in columns[figure.stop :])
            arrays = [
                pa.array(list(one), kind) for one, kind in zip(columns, self._schema.types, strict=True)
            ]
            yield pa.RecordBatch.from_arrays(arrays, schema=self._schema)

    def table(self) -> pa.Table:
        """The whole of it."""
        return pa.Table.from_batches(self._batches(), self._schema)

    def write(self, path: str) -> None:
        """The file appears whole or not at all."""
        names = self._schema.names
        with storage.replacing(path) as file:
            if path.lower().endswith(".csv"):
                write_csv(file, names, self._rows())
            elif path.lower().endswith(".jsonl"):
                for row in self._rows():
                    file.write(json_line(dict(zip(names, row, strict=True))).encode() + b"\n")
            else:
                with pq.ParquetWriter(file, self._schema) as writer:
                    for batch in self._batches():
                        writer.write_batch(batch)


def _micros(text: str) -> int:
    return to_micros(datetime.fromisoformat(text.removesuffix("Z")))
