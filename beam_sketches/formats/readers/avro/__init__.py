"""Avro container files. Blocks are read by columns, and by rows only where that cannot be."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from functools import cache
from itertools import chain
from typing import Any, BinaryIO

import fastavro
import numpy as np

from beam_sketches.formats.cells import Cells
from beam_sketches.formats.readers.avro.columns import AvroColumns, NeedsRowsError
from beam_sketches.formats.readers.nested import RECORDS_AT_ONCE, FieldPicker, as_json, numbered
from beam_sketches.ingest.layout import Layout
from beam_sketches.model.errors import InputError

#: Blocks are taken together until they have `RECORDS_AT_ONCE` records, or this many bytes.
_BYTES_AT_ONCE = 16 << 20


#: A block of records, as fastavro gives it.
AvroBlock = Any


def read_avro(stream: BinaryIO, layout: Layout) -> Iterator[Cells]:
    """The file's records, numbered from 1."""
    reader, tail = _opened(stream)
    picker, columns, done = FieldPicker(layout), None, 0
    with suppress(NeedsRowsError):
        columns = AvroColumns(reader.writer_schema, layout)
    for blocks in _runs(reader, tail):
        count = sum(block.num_records for block in blocks)
        cells = _by_columns(columns, blocks, np.arange(count) + done + 1, picker) if columns else None
        yield from [cells] if cells else numbered(_records(blocks), picker, done)
        done += count
    picker.finish()


def avro_records(stream: BinaryIO) -> Iterator[object]:
    """The file's whole records."""
    return chain.from_iterable(map(_records, _runs(*_opened(stream))))


def _opened(stream: BinaryIO) -> tuple[fastavro.block_reader, "_Tail"]:
    tail: Any = _Tail(stream)
    with _damage():
        reader = fastavro.block_reader(tail)
    if "beam_sketches.version" in reader.metadata:
        raise InputError("this file holds saved sketches, not events; use `query` or --resume")
    return reader, tail


def _by_columns(
    columns: AvroColumns, blocks: list[AvroBlock], rows: np.ndarray, picker: FieldPicker
) -> Cells | None:
    try:
        found = columns.read(b"".join(block.bytes_.getvalue() for block in blocks), len(rows))
    except NeedsRowsError:
        return None
    records = cache(lambda: list(_records(blocks)))
    picker.names = columns.names
    return picker.from_columns(found, rows, as_json(lambda place: records()[place]))


def _runs(reader: Iterable[AvroBlock], tail: "_Tail") -> Iterator[list[AvroBlock]]:
    marker, blocks, records, size = tail.last, [], 0, 0
    with _damage():
        for block in reader:
            length = len(block.bytes_.getvalue())
            if not 0 <= block.num_records <= max(length, RECORDS_AT_ONCE):
                raise ValueError(f"a block of {length} bytes claims {block.num_records} records")
            blocks.append(block)
            records, size = records + block.num_records, size + length
            if records >= RECORDS_AT_ONCE or size >= _BYTES_AT_ONCE:
                yield blocks
                blocks, records, size = [], 0, 0
        if tail.last != marker:  # fastavro takes a cut in a block's count of records for the end
            raise EOFError("it ends inside a block")
    if records:
        yield blocks


def _records(blocks: list[AvroBlock]) -> Iterator[object]:
    with _damage():
        yield from chain.from_iterable(blocks)


@contextmanager
def _damage() -> Iterator[None]:
    try:
        yield
    except Exception as error:  # fastavro and its codecs raise a dozen kinds
        raise InputError(
            f"the Avro file is damaged or cut short: {str(error) or type(error).__name__}"
        ) from error


class _Tail:
    """A stream that remembers its last 16 bytes, which is the size of Avro's marker."""

    def __init__(self, stream: BinaryIO) -> None:
        self._stream, self.last, self._position = stream, b"", 0

    def read(self, size: int) -> bytes:
        data = self._stream.read(size)
        self.last, self._position = (self.last + data[-16:])[-16:], self._position + len(data)
        return data

    def tell(self) -> int:
        return self._position
