"""Parquet, read a few row groups at a time and only in the wanted columns."""

from collections.abc import Iterator
from itertools import chain
from typing import BinaryIO

import pyarrow.parquet as pq

from beam_sketches.formats.cells import Cells
from beam_sketches.formats.readers.arrow import BATCH_ROWS, ArrowColumns
from beam_sketches.ingest.layout import Layout

#: Row groups are joined until they make a piece of work of this many rows.
PIECE_ROWS = 1_000_000


def _group_sizes(metadata: pq.FileMetaData) -> list[int]:
    return [metadata.row_group(group).num_rows for group in range(metadata.num_row_groups)]


def split_parquet(file: BinaryIO) -> list[tuple[range, float]]:
    """Runs of row groups that can be read apart, each with its share of the file's rows."""
    sizes = _group_sizes(pq.read_metadata(file))
    runs, begin, rows = [], 0, 0
    for group, size in enumerate(sizes):
        rows += size
        if rows >= PIECE_ROWS or group == len(sizes) - 1:
            runs.append((range(begin, group + 1), rows / max(sum(sizes), 1)))
            begin, rows = group + 1, 0
    return runs or [(range(0), 1.0)]


def read_parquet(file: BinaryIO, layout: Layout, groups: range | None) -> Iterator[Cells]:
    """The rows of these row groups, or of all, numbered from 1 at the start of the file."""
    described = pq.ParquetFile(file, coerce_int96_timestamp_unit="us")
    columns = ArrowColumns(described.schema_arrow, layout)
    sizes = _group_sizes(described.metadata)
    groups = range(len(sizes)) if groups is None else groups
    parquet = pq.ParquetFile(
        file,
        metadata=described.metadata,
        # Asking for `described.schema` would make a cycle, which keeps each piece's footer in memory.
        read_dictionary=[
            name
            for role, name in columns.chosen.items()
            if role == "op" and name in described.schema_arrow.names
        ],
        coerce_int96_timestamp_unit="us",  # nanoseconds would wrap after the year 2262
        pre_buffer=False,
        buffer_size=2**20,
        page_checksum_verification=True,
    )
    names = sorted({*columns.chosen.values()})
    batches = (parquet.iter_batches(BATCH_ROWS, [group], names, use_threads=False) for group in groups)
    yield from columns.cells(chain.from_iterable(batches), sum(sizes[: groups.start]))
