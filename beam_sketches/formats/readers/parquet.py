"""Parquet, read a few row groups at a time and only in the wanted columns."""

from collections.abc import Iterator
from itertools import chain
from typing import BinaryIO, NamedTuple

import pyarrow.parquet as pq

from beam_sketches.formats.cells import Cells
from beam_sketches.formats.readers.arrow import BATCH_ROWS, ArrowColumns
from beam_sketches.ingest.layout import Layout

#: Parquet's own mark and the byte that follows it, which tells it from text that begins with "PAR1".
PARQUET_MAGIC = b"PAR1\x15"
#: Row groups are joined until they make a piece of work of this many rows.
PIECE_ROWS = 1_000_000
#: The unit for the timestamps that Spark writes. Nanoseconds, the default, would wrap after the year 2262.
_INT96_UNIT = "us"
_BUFFER_BYTES = 2**20


class ParquetPart(NamedTuple):
    """Some consecutive row groups, and their share of the file's rows."""

    row_groups: range
    share: float


def _row_group_sizes(metadata: pq.FileMetaData) -> list[int]:
    return [metadata.row_group(group).num_rows for group in range(metadata.num_row_groups)]


def split_parquet(file: BinaryIO) -> list[ParquetPart]:
    """Cuts a file into parts of at least `PIECE_ROWS` rows, but for the last. There is always one."""
    sizes = _row_group_sizes(pq.read_metadata(file))
    if not sizes:
        return [ParquetPart(range(0), share=1.0)]
    all_rows = max(sum(sizes), 1)
    parts = []
    begin = 0
    rows = 0
    for end, size in enumerate(sizes, start=1):
        rows += size
        if rows >= PIECE_ROWS or end == len(sizes):
            parts.append(ParquetPart(range(begin, end), share=rows / all_rows))
            begin = end
            rows = 0
    return parts


def read_parquet(file: BinaryIO, layout: Layout, row_groups: range | None) -> Iterator[Cells]:
    """The rows of these row groups, or of all, numbered from 1 at the start of the file."""
    # The file is opened twice, because the options to read it with depend on the schema in its footer.
    footer = pq.ParquetFile(file, coerce_int96_timestamp_unit=_INT96_UNIT)
    # Asking for `footer.schema` would make a reference cycle, which keeps each piece's footer in memory.
    schema = footer.schema_arrow
    columns = ArrowColumns(schema, layout)
    sizes = _row_group_sizes(footer.metadata)
    if row_groups is None:
        row_groups = range(len(sizes))
    op_name = columns.chosen.get("op")
    parquet = pq.ParquetFile(
        file,
        metadata=footer.metadata,
        read_dictionary=[op_name] if op_name in schema.names else [],
        coerce_int96_timestamp_unit=_INT96_UNIT,
        pre_buffer=False,
        buffer_size=_BUFFER_BYTES,
        page_checksum_verification=True,
    )
    names = sorted(set(columns.chosen.values()))
    batches = chain.from_iterable(
        parquet.iter_batches(BATCH_ROWS, [group], names, use_threads=False) for group in row_groups
    )
    yield from columns.cells(batches, rows_before=sum(sizes[: row_groups.start]))
