"""Arrow's own files and streams, ORC, and the cells of any Arrow table."""

from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
import pyarrow as pa

from beam_sketches.formats.cells import Cells, validate
from beam_sketches.formats.layout import Layout
from beam_sketches.formats.readers.fields import as_json
from beam_sketches.model.arrays import single

#: A table is read so many rows at a time.
BATCH_ROWS = 262_144


def flattened(table: Any) -> Any:
    """The table with each field of a struct as a column of its own, named like "user.id"."""
    while any(pa.types.is_struct(field.type) for field in table.schema):
        table = table.flatten()
    return table


def chosen_columns(schema: Any, layout: Layout) -> tuple[dict[str, str], list[str]]:
    """Each role's column, and all the columns."""
    names = flattened(schema.empty_table()).column_names
    return {role: names[place] for role, place in layout.locate(names).items()}, names


def table_cells(batch: Any, chosen: dict[str, str], names: list[str], done: int) -> Cells:
    """The cells of a record batch that follows `done` rows."""
    table = flattened(pa.Table.from_batches([batch]))
    columns = {role: single(table[name]) for role, name in chosen.items()}
    for column in columns.values():
        validate(column)  # readers trust the file's text and dictionary indices

    def record(place: int) -> dict[str, Any]:
        return {name: _plain(table[name][place]) for name in chosen.values()}

    return Cells(columns, np.arange(done + 1, done + len(batch) + 1), as_json(record), names=names)


def read_ipc(file: Any, seekable: bool, layout: Layout) -> Iterator[Cells]:
    """An Arrow file, which Feather is too, or else an Arrow stream."""
    if not seekable:
        reader = pa.ipc.open_stream(file)
        return _numbered(reader, *chosen_columns(reader.schema, layout))
    reader = pa.ipc.open_file(file)
    return _numbered(
        map(reader.get_batch, range(reader.num_record_batches)), *chosen_columns(reader.schema, layout)
    )


def read_orc(file: Any, layout: Layout) -> Iterator[Cells]:
    """An ORC file, a stripe at a time."""
    import pyarrow.orc  # which not every build of PyArrow has

    reader = pyarrow.orc.ORCFile(file)
    chosen, names = chosen_columns(reader.schema, layout)
    tops = [
        top
        for top in reader.schema.names
        if any(f"{name}.".startswith(f"{top}.") for name in chosen.values())
    ]
    return _numbered(
        (reader.read_stripe(stripe, tops or None) for stripe in range(reader.nstripes)), chosen, names
    )


def _numbered(batches: Iterable[Any], chosen: dict[str, str], names: list[str]) -> Iterator[Cells]:
    done = 0
    for batch in batches:
        for at in range(0, len(batch), BATCH_ROWS):
            yield table_cells(batch.slice(at, BATCH_ROWS), chosen, names, done + at)
        done += len(batch)


def _plain(scalar: Any) -> Any:
    try:
        return scalar.as_py()
    except (ValueError, OverflowError):  # a time that datetime cannot hold
        return getattr(scalar, "value", None)
