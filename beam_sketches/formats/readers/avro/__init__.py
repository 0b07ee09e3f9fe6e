"""Avro container files. Blocks are read by columns, and record by record only where that cannot be done."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from functools import cache
from itertools import chain
from typing import Any, BinaryIO, cast

import fastavro
import numpy as np

from beam_sketches.formats.cells import Cells
from beam_sketches.formats.readers.avro.columns import AvroColumns, NeedsRowsError
from beam_sketches.formats.readers.nested import RECORDS_AT_ONCE, FieldPicker, as_json, cells_of_records
from beam_sketches.ingest.layout import Layout
from beam_sketches.model.errors import InputError

#: Blocks are taken together until they have `RECORDS_AT_ONCE` records, or this many bytes.
_BYTES_AT_ONCE = 16 << 20
#: The size of the sync marker, which ends a file's header and each of its blocks.
_MARKER_BYTES = 16

#: A block of records, as fastavro gives it.
AvroBlock = Any


def read_avro(stream: BinaryIO, layout: Layout) -> Iterator[Cells]:
    """The file's records, numbered from 1."""
    file = _AvroFile(stream)
    picker = FieldPicker(layout)
    try:
        columns = AvroColumns(file.schema, layout)
    except NeedsRowsError:
        columns = None
    rows_before = 0
    for blocks in file.block_batches():
        count = sum(block.num_records for block in blocks)
        cells = None
        if columns:
            cells = _by_columns(columns, blocks, np.arange(count) + rows_before + 1, picker)
        if cells:
            yield cells
        else:
            yield from cells_of_records(_records(blocks), picker, rows_before)
        rows_before += count
    picker.finish()


def avro_records(stream: BinaryIO) -> Iterator[object]:
    """The file's records, with all their fields."""
    batches = _AvroFile(stream).block_batches()
    return chain.from_iterable(map(_records, batches))


def _by_columns(
    columns: AvroColumns, blocks: list[AvroBlock], rows: np.ndarray, picker: FieldPicker
) -> Cells | None:
    """The cells of blocks whose records have the numbers `rows`, or None if they must be read one by one."""
    data = b"".join(block.bytes_.getvalue() for block in blocks)
    try:
        arrays = columns.read(data, len(rows))
    except NeedsRowsError:
        return None
    records = cache(lambda: list(_records(blocks)))  # decoded only if a bad row must be shown
    picker.names = columns.names
    return picker.from_columns(arrays, rows, as_json(lambda index: records()[index]))


def _records(blocks: list[AvroBlock]) -> Iterator[object]:
    with _reporting_damage():
        yield from chain.from_iterable(blocks)


class _AvroFile:
    """A container file whose header has been read."""

    def __init__(self, stream: BinaryIO) -> None:
        self._stream = _RememberingStream(stream)
        with _reporting_damage():
            self._reader = fastavro.block_reader(cast(BinaryIO, self._stream))
        if "beam_sketches.version" in self._reader.metadata:
            raise InputError("this file holds saved sketches, not events; use `query` or --resume")
        self._marker = self._stream.last_bytes
        self.schema = self._reader.writer_schema

    def block_batches(self) -> Iterator[list[AvroBlock]]:
        """The file's blocks, in lists of about `RECORDS_AT_ONCE` records or `_BYTES_AT_ONCE` bytes."""
        all_blocks: Iterable[AvroBlock] = self._reader
        blocks: list[AvroBlock] = []
        records = 0
        size = 0
        with _reporting_damage():
            for block in all_blocks:
                length = len(block.bytes_.getvalue())
                if not 0 <= block.num_records <= max(length, RECORDS_AT_ONCE):
                    raise ValueError(f"a block of {length} bytes claims {block.num_records} records")
                blocks.append(block)
                records += block.num_records
                size += length
                if records >= RECORDS_AT_ONCE or size >= _BYTES_AT_ONCE:
                    yield blocks
                    blocks = []
                    records = 0
                    size = 0
            # fastavro takes a file that is cut inside a block's count of records for one that is whole.
            if self._stream.last_bytes != self._marker:
                raise EOFError("it ends inside a block")
        if records:
            yield blocks


@contextmanager
def _reporting_damage() -> Iterator[None]:
    """Makes any error of the block an `InputError`. fastavro and its codecs raise a dozen kinds."""
    try:
        yield
    except Exception as error:
        cause = str(error) or type(error).__name__
        raise InputError(f"the Avro file is damaged or cut short: {cause}") from error


class _RememberingStream:
    """A stream that remembers the last bytes that were read from it, as many as a sync marker has."""

    def __init__(self, stream: BinaryIO) -> None:
        self._stream = stream
        self._position = 0
        self.last_bytes = b""

    def read(self, size: int) -> bytes:
        data = self._stream.read(size)
        self.last_bytes = (self.last_bytes + data[-_MARKER_BYTES:])[-_MARKER_BYTES:]
        self._position += len(data)
        return data

    def tell(self) -> int:
        return self._position
