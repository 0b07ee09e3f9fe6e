"""Arrow's own files and streams, ORC, and the cells of any Arrow table."""

from collections.abc import Iterable, Iterator
from typing import BinaryIO

import numpy as np
import pyarrow as pa

from beam_sketches.formats.cells import Cells, validate
from beam_sketches.formats.readers.nested import as_json
from beam_sketches.ingest.fields import may_have
from beam_sketches.ingest.layout import Layout
from beam_sketches.ingest.objects import flattened
from beam_sketches.model.arrays import single

#: A table is read so many rows at a time.
BATCH_ROWS = 262_144


class ArrowColumns:
    """Picks the wanted columns from record batches of one schema."""

    def __init__(self, schema: pa.Schema, layout: Layout) -> None:
        self._layout = layout
        #: The names of all columns. A field of a struct has a name like "user.id".
        self.names: list[str] = flattened(schema.empty_table(), layout).column_names
        #: The name of each role's column.
        self.chosen = {role: self.names[index] for role, index in layout.locate(self.names).items()}

    def cells(self, batches: Iterable[pa.RecordBatch], rows_before: int = 0) -> Iterator[Cells]:
        """The batches' rows, numbered from `rows_before` + 1."""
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
        return Cells(columns, rows, as_json(record_at), names=self.names)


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
