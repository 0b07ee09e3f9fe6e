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
    """The wanted columns of a schema: `chosen` by role, among all its `names`."""

    def __init__(self, schema: pa.Schema, layout: Layout) -> None:
        self._layout, self.names = layout, flattened(schema.empty_table(), layout).column_names
        self.chosen = {role: self.names[place] for role, place in layout.locate(self.names).items()}

    def cells(self, batches: Iterable[pa.RecordBatch], done: int = 0) -> Iterator[Cells]:
        """The rows, numbered from `done` + 1."""
        for batch in batches:
            for at in range(0, len(batch), BATCH_ROWS):
                yield self._cells(flattened(batch.slice(at, BATCH_ROWS), self._layout), done + at)
            done += len(batch)

    def _cells(self, table: pa.Table, done: int) -> Cells:
        columns = {role: single(table[name]) for role, name in self.chosen.items()}
        for column in columns.values():
            validate(column)  # readers trust the file's text and dictionary indices
        text = as_json(lambda place: {name: _plain(table[name][place]) for name in self.chosen.values()})
        return Cells(columns, np.arange(done + 1, done + len(table) + 1), text, names=self.names)


def read_ipc(file: BinaryIO, seekable: bool, layout: Layout) -> Iterator[Cells]:
    """An Arrow file, which Feather is too, or else an Arrow stream."""
    reader = pa.ipc.open_file(file) if seekable else pa.ipc.open_stream(file)
    batches = map(reader.get_batch, range(reader.num_record_batches)) if seekable else reader
    return ArrowColumns(reader.schema, layout).cells(batches)


def read_orc(file: BinaryIO, layout: Layout) -> Iterator[Cells]:
    """An ORC file, a stripe at a time."""
    import pyarrow.orc  # which not every build of PyArrow has

    reader = pyarrow.orc.ORCFile(file)
    columns = ArrowColumns(reader.schema, layout)
    tops = [
        top for top in reader.schema.names if any(may_have([top], name) for name in columns.chosen.values())
    ]
    return columns.cells(reader.read_stripe(stripe, tops or None) for stripe in range(reader.nstripes))


def _plain(scalar: pa.Scalar) -> object:
    try:
        return scalar.as_py()
    except (ValueError, OverflowError):  # a time that datetime cannot hold
        return getattr(scalar, "value", None)
