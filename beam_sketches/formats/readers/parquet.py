"""Parquet, read a few row groups at a time and only in the wanted columns."""

import base64
from collections.abc import Iterable, Iterator
from typing import BinaryIO, NamedTuple

import pyarrow as pa
import pyarrow.parquet as pq

from beam_sketches.formats.cells import Cells
from beam_sketches.formats.readers.arrow import BATCH_ROWS, ArrowColumns
from beam_sketches.ingest.layout import Layout
from beam_sketches.ingest.objects import flattened
from beam_sketches.model.arrays import single

#: Parquet's own mark and the byte that follows it, which tells it from text that begins with "PAR1".
PARQUET_MAGIC = b"PAR1\x15"
#: Row groups are joined until they make a piece of work of this many rows.
PIECE_ROWS = 1_000_000
#: The unit for the timestamps that Spark writes. Nanoseconds, the default, would wrap after the year 2262.
_INT96_UNIT = "us"
_BUFFER_BYTES = 2**20
#: The roles that may hold an event's time, or the time of a deletion.
_ROLES_WITH_TIMES = ("time", "value")
#: Where Arrow keeps the schema of the table that it wrote, in Base64.
_ARROW_SCHEMA_KEY = b"ARROW:schema"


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

    def batches_of(groups: Iterable[int]) -> Iterator[pa.RecordBatch]:
        for group in groups:
            yield from parquet.iter_batches(BATCH_ROWS, [group], names, use_threads=False)

    instants = _int96_instants(footer.metadata, layout)
    roles_with_instants = [role for role in _ROLES_WITH_TIMES if columns.chosen.get(role) in instants]
    for cells in columns.cells_of_part(batches_of(row_groups), rows_before=sum(sizes[: row_groups.start])):
        for role in roles_with_instants:
            cells.columns[role] = single(cells.columns[role]).view(pa.timestamp(_INT96_UNIT, "UTC"))
        yield cells
    # A field of JSON that these row groups lack is no mistake if the file's others have it.
    other_groups = (group for group in range(len(sizes)) if group not in row_groups)
    other_cells = columns.cells_of_part(batches_of(other_groups), rows_before=0)
    while not layout.required.isdisjoint(columns.json_cells.unseen):
        if next(other_cells, None) is None:
            break
    columns.json_cells.finish()


def _int96_instants(metadata: pq.FileMetaData, layout: Layout) -> set[str]:
    """The names of the INT96 columns that hold instants, which Arrow gives with no zone.

    That type does not say what it holds. Spark and Hive write instants in it, Impala writes local times, and
    Arrow writes either and says which in a schema of its own.
    """
    if (metadata.created_by or "").startswith("impala"):
        return set()
    names = {column.path for column in pq.ParquetSchema(metadata) if column.physical_type == "INT96"}
    stored_schema = (metadata.metadata or {}).get(_ARROW_SCHEMA_KEY) if names else None
    if not stored_schema:
        return names
    schema = pa.ipc.read_schema(pa.py_buffer(base64.b64decode(stored_schema)))
    fields = flattened(schema.empty_table(), layout).schema
    return names - {field.name for field in fields if pa.types.is_timestamp(field.type) and not field.type.tz}
