"""Arrow's own files and streams, ORC, and the cells of any Arrow table."""

from collections.abc import Iterable, Iterator
from typing import BinaryIO

import numpy as np
import pyarrow as pa

from beam_sketches.formats.cells import Cells, validate
from beam_sketches.formats.readers.json_cells import JsonCells
from beam_sketches.formats.readers.nested import as_json
from beam_sketches.ingest.fields import may_have
from beam_sketches.ingest.layout import Layout
from beam_sketches.ingest.objects import flattened
from beam_sketches.model.arrays import is_text, plain, single

#: A table is read so many rows at a time.
BATCH_ROWS = 262_144


class ArrowColumns:
    """Picks the wanted columns from record batches of one schema."""

    def __init__(self, schema: pa.Schema, layout: Layout) -> None:
        self._layout = layout
        empty = flattened(schema.empty_table(), layout)
        #: The names of all columns. A field of a struct has a name like "user.id".
        self.names: list[str] = empty.column_names
        self.json_cells = JsonCells(layout, self.names, is_text=lambda name: is_text(plain(empty[name])))
        #: The name of each role's column.
        self.chosen = {role: self.names[index] for role, index in self.json_cells.places.items()}

    def cells(self, batches: Iterable[pa.RecordBatch]) -> Iterator[Cells]:
        """The rows of all of a table's batches, numbered from 1."""
        yield from self.cells_of_part(batches, rows_before=0)
        self.json_cells.finish()

    def cells_of_part(self, batches: Iterable[pa.RecordBatch], rows_before: int) -> Iterator[Cells]:
        """The rows of some of a table's batches, numbered from `rows_before` + 1."""
        for batch in batches:
            for offset in range(0, len(batch), BATCH_ROWS):
                part = batch.slice(offset, BATCH_ROWS)
                yield self._cells(flattened(part, self._layout), first_row=rows_before + offset + 1)
            rows_before += len(batch)

    def _cells(self, table: pa.Table, first_row: int) -> Cells:
        columns = {role: single(table[name]) for role, name in self.chosen.items()}
        for column in columns.values():
            validate(column)  # Arrow's readers trust the file's text and dictionary indices

        def record_at(index: int) -> dict[str, object]:
            return {name: _python_value(table[name][index]) for name in self.chosen.values()}

        rows = np.arange(first_row, first_row + len(table))
        return self.json_cells.opened(Cells(columns, rows, as_json(record_at), names=self.names))


def read_ipc_file(file: BinaryIO, layout: Layout) -> Iterator[Cells]:
    """The rows of an Arrow file, which version 2 of Feather is too. The file must be able to seek."""
    reader = pa.ipc.open_file(file)
    batches = map(reader.get_batch, range(reader.num_record_batches))
    return ArrowColumns(reader.schema, layout).cells(batches)


def read_ipc_stream(stream: BinaryIO, layout: Layout) -> Iterator[Cells]:
    """The rows of an Arrow stream."""
    reader = pa.ipc.open_stream(stream)
    return ArrowColumns(reader.schema, layout).cells(reader)


def read_orc(file: BinaryIO, layout: Layout) -> Iterator[Cells]:
    """The rows of an ORC file, a stripe at a time. Only top-level fields that may be wanted are read."""
    import pyarrow.orc  # which not every build of PyArrow has

    reader = pyarrow.orc.ORCFile(file)
    columns = ArrowColumns(reader.schema, layout)
    wanted = columns.chosen.values()
    fields = [field for field in reader.schema.names if any(may_have([field], name) for name in wanted)]
    stripes = (reader.read_stripe(stripe, fields or None) for stripe in range(reader.nstripes))
    return columns.cells(stripes)


def _python_value(scalar: pa.Scalar) -> object:
    """A cell's value, to show in a bad row. A time that `datetime` cannot hold is shown as its number."""
    try:
        return scalar.as_py()
    except (ValueError, OverflowError):
        return getattr(scalar, "value", None)
