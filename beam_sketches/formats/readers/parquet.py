"""Parquet, read a few row groups at a time and only in the wanted columns."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from beam_sketches.formats.cells import Cells, validate
from beam_sketches.formats.layout import Layout
from beam_sketches.formats.readers.fields import as_json

_BATCH_ROWS = 262_144
#: Row groups are joined until they make a piece of work of this many rows.
PIECE_ROWS = 1_000_000


def _group_sizes(metadata: Any) -> list[int]:
    return [metadata.row_group(group).num_rows for group in range(metadata.num_row_groups)]


def split_parquet(file: Any) -> list[tuple[range, float]]:
    """Runs of row groups that can be read apart, each with its share of the file's rows."""
    sizes = _group_sizes(pq.read_metadata(file))
    runs, begin, rows = [], 0, 0
    for group, size in enumerate(sizes):
        rows += size
        if rows >= PIECE_ROWS or group == len(sizes) - 1:
            runs.append((range(begin, group + 1), rows / max(sum(sizes), 1)))
            begin, rows = group + 1, 0
    return runs or [(range(0), 1.0)]


def flattened(table: Any) -> Any:
    """The table with each field of a struct as a column of its own, named like "user.id"."""
    while any(pa.types.is_struct(field.type) for field in table.schema):
        table = table.flatten()
    return table


def read_parquet(file: Any, layout: Layout, groups: range | None) -> Iterator[Cells]:
    """The rows of these row groups, or of all, numbered from 1 at the start of the file."""
    described = pq.ParquetFile(file)
    names = flattened(described.schema_arrow.empty_table()).column_names
    chosen = {role: names[place] for role, place in layout.locate(names).items()}
    sizes = _group_sizes(described.metadata)
    groups = range(len(sizes)) if groups is None else groups
    parquet = pq.ParquetFile(
        file,
        metadata=described.metadata,
        read_dictionary=[
            name for role, name in chosen.items() if role == "op" and name in described.schema.names
        ],
        pre_buffer=False,
        buffer_size=2**20,
        page_checksum_verification=True,
    )
    done = sum(sizes[: groups.start])
    for group in groups:
        for batch in parquet.iter_batches(
            _BATCH_ROWS, [group], sorted({*chosen.values()}), use_threads=False
        ):
            table = flattened(pa.Table.from_batches([batch]))
            columns = {role: table[name].chunk(0) for role, name in chosen.items()}
            for column in columns.values():
                validate(column)  # the reader trusts the file's text and dictionary indices
            yield Cells(columns, np.arange(done + 1, done + len(table) + 1), _shown(table), names=names)
            done += len(table)


def _shown(table: Any) -> Any:
    def record(place: int) -> dict[str, Any]:
        return {name: _plain(table[name][place]) for name in table.column_names}

    return as_json(record)


def _plain(scalar: Any) -> Any:
    try:
        return scalar.as_py()
    except (ValueError, OverflowError):  # a time that datetime cannot hold
        return getattr(scalar, "value", None)
