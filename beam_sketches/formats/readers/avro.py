"""Avro container files. Blocks are read by columns, and by rows only where that cannot be."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache
from itertools import chain
from typing import Any

import fastavro
import numpy as np

from beam_sketches.formats.cells import Cells
from beam_sketches.formats.errors import InputError
from beam_sketches.formats.layout import Layout
from beam_sketches.formats.readers.avro_columns import Columns, NeedsRowsError
from beam_sketches.formats.readers.fields import Fields, as_json, numbered

#: Blocks are taken together until they have this many records or bytes.
RECORDS_AT_ONCE, _BYTES_AT_ONCE = 65_536, 16 << 20


def read_avro(stream: Any, layout: Layout) -> Iterator[Cells]:
    """The file's records, numbered from 1."""
    tail: Any = _Tail(stream)
    with _damage():
        reader = fastavro.block_reader(tail)
    if "beam_sketches.version" in reader.metadata:
        raise InputError("this file holds saved sketches, not events; use `query` or --resume")
    fields, columns, done = Fields(layout), None, 0
    with suppress(NeedsRowsError):
        columns = Columns(reader.writer_schema, layout)
    for blocks in _runs(reader, tail):
        count = sum(block.num_records for block in blocks)
        cells = _by_columns(columns, blocks, np.arange(count) + done + 1, fields) if columns else None
        yield from [cells] if cells else numbered(_records(blocks), fields, done)
        done += count
    fields.finish()


def _by_columns(columns: Columns, blocks: list[Any], rows: np.ndarray, fields: Fields) -> Cells | None:
    try:
        found = columns.read(b"".join(block.bytes_.getvalue() for block in blocks), len(rows))
    except NeedsRowsError:
        return None
    records = cache(lambda: list(_records(blocks)))
    fields.names = dict.fromkeys(columns.names)
    cells = fields.from_columns(found, rows, as_json(lambda place: records()[place]))
    fields.require_so_far()
    return cells


def _runs(reader: Any, tail: "_Tail") -> Iterator[list[Any]]:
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


def _records(blocks: list[Any]) -> Iterator[Any]:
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

    def __init__(self, stream: Any) -> None:
        self._stream, self.last, self._position = stream, b"", 0

    def read(self, size: int) -> bytes:
        data = self._stream.read(size)
        self.last, self._position = (self.last + data[-16:])[-16:], self._position + len(data)
        return data

    def tell(self) -> int:
        return self._position
