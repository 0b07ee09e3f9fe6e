"""Many records as a table: the columns of their scopes, and the bytes of their sketches."""

from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from beam_sketches.model import arrays
from beam_sketches.sketches.many import sets
from beam_sketches.sketches.many.column import ExactColumn
from beam_sketches.store.scopes import SCOPES, Record, scopes_in, table_of_scopes

RECORDS = SCOPES.append(pa.field("sketches", sets.STORED))


class ExactRecords(NamedTuple):
    """Records whose sketches are all exact: a table of `SCOPES`, and a column for each of their sketches."""

    scopes: pa.Table
    columns: list[ExactColumn]

    def stored(self) -> pa.Table:
        """The records, as `RECORDS`."""
        return with_sketches(self.scopes, sets.stored_columns(self.columns))


def exact_records(scopes: pa.Table, exact: sets.ExactSets) -> ExactRecords:
    """Some sets with their scopes, which are at their places in a table that has the columns of `SCOPES`."""
    return ExactRecords(scopes.select(SCOPES.names).take(arrays.as_array(exact.places)), exact.columns)


def with_sketches(scopes: pa.Table, stored: pa.LargeListArray) -> pa.Table:
    """A table of `RECORDS`."""
    return pa.Table.from_arrays([*scopes.select(SCOPES.names).columns, stored], schema=RECORDS)


def sketches_of(records: pa.Table) -> pa.LargeListArray:
    """The records' sets of stored sketches."""
    return arrays.single(records["sketches"])


def set_sizes(records: pa.Table) -> np.ndarray:
    """How many sketches each record has."""
    return np.diff(arrays.buffer_of(sketches_of(records), np.int64, extra=1))


def table_of_records(records: Sequence[Record]) -> pa.Table:
    """The records, as `RECORDS`."""
    scopes = table_of_scopes([scope for scope, _ in records])
    return with_sketches(scopes, sets.stored_bytes(stored for _, stored in records))


def records_in(batches: Iterable[pa.Table]) -> Iterator[Record]:
    """The rows of tables of `RECORDS`, one by one."""
    for batch in batches:
        yield from zip(scopes_in(batch), batch["sketches"].to_pylist(), strict=True)
