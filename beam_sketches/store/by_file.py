"""Sketches that this process holds, as the files of a store would have them."""

import hashlib
from collections.abc import Iterator
from dataclasses import replace
from itertools import groupby, pairwise
from operator import itemgetter

import numpy as np
import pyarrow as pa

from beam_sketches.model import arrays
from beam_sketches.store.header import Header, header_for
from beam_sketches.store.names import file_name, file_number
from beam_sketches.store.records import RECORDS, records_in, sketches_of
from beam_sketches.store.saved import SavedSketches
from beam_sketches.store.scopes import Scope, bounds_of_equal, scopes_in
from beam_sketches.store.sorting import SortedRows


def header_of_saved(saved: SavedSketches) -> Header:
    """The header of a table of these sketches, going by the first record. Its groups need a column's name."""
    first_records = (batch.slice(0, 1) for batch in saved.batches())
    scope, stored = next(records_in(first_records), (Scope(), []))
    description = saved.description
    if scope.group is not None and not description.groups:
        description = replace(description, groups=("group",))
    return header_for(description, stored)


def by_window(saved: SavedSketches) -> Iterator[tuple[Scope, pa.Table]]:
    """The records in tables that each have one window, which is given as a scope with no group."""
    for batch in saved.batches():
        for records in _runs(batch, ["start", "end"]):
            yield _first_scope(records)._replace(group=None), records


def by_file(saved: SavedSketches) -> Iterator[tuple[str, Iterator[pa.Table]]]:
    """Each file's name, with its records. Those must be read before the next file is asked for."""
    for name, named in groupby(_named(saved), itemgetter(0)):
        yield name, (records for _, records in named)


def names_of(saved: SavedSketches) -> set[str]:
    """The names of the files."""
    return {name for name, _ in _named(saved)}


def digests_of(saved: SavedSketches) -> dict[str, bytes]:
    """A digest of each file's records, which does not depend on how they were batched."""
    digests = {}
    for name, batches in by_file(saved):
        of_groups = hashlib.sha256()
        of_sketches = hashlib.sha256()
        for records in batches:
            of_groups.update(_text_bytes(arrays.single(records["group"])))
            of_sketches.update(_text_bytes(sketches_of(records).flatten()))
        digests[name] = of_groups.digest() + of_sketches.digest()
    return digests


def _text_bytes(column: pa.Array) -> memoryview:
    """The values of a column of text or bytes, end to end."""
    data, bounds = arrays.bytes_of(column)
    return data[bounds[0] : bounds[-1]].data


def _runs(batch: pa.Table, names: list[str]) -> Iterator[pa.Table]:
    """The batch, cut wherever one of these columns changes."""
    bounds = bounds_of_equal(batch, names).tolist()
    return (batch.slice(first, stop - first) for first, stop in pairwise(bounds))


def _first_scope(records: pa.Table) -> Scope:
    return scopes_in(records.slice(0, 1))[0]


def _named(saved: SavedSketches) -> Iterator[tuple[str, pa.Table]]:
    """The records file after file, in tables that each come with the name of their file."""
    if next(iter(saved), Scope()).start is not None:
        for window, records in by_window(saved):
            yield file_name(window), records
        return
    # Groups with no window are dealt to files by their hashes, so they must be sorted anew.
    rows = SortedRows(RECORDS.append(pa.field("file", pa.int64())), ["file", "group"], "sort the sketches")
    for batch in saved.batches():
        numbers = np.fromiter(map(file_number, batch["group"].to_pylist()), np.int64)
        rows.add(batch.append_column("file", arrays.as_array(numbers)))
    for batch in rows:
        for records in _runs(batch, ["file"]):
            yield file_name(_first_scope(records)), records.select(RECORDS.names)
