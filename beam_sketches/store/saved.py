"""The sketches of a run or of a file, held in fixed memory."""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np
import pyarrow as pa

from beam_sketches.sketches.base import Sketch, from_bytes
from beam_sketches.store.checks import naming
from beam_sketches.store.description import Description
from beam_sketches.store.index import ABSENT, ScopeIndex
from beam_sketches.store.records import RECORDS, records_in, table_of_records
from beam_sketches.store.scopes import SCOPES, Record, Scope, equal_neighbours, scopes_in, table_of_scopes
from beam_sketches.store.sorting import SortedRows

#: Single records are gathered into a table once they are so many, or have so many bytes.
_MOST_SINGLE_RECORDS = 4096
_MOST_SINGLE_BYTES = 4 << 20


class SavedSketches(Mapping[Scope, list[Sketch]]):
    """Sketches by scope, in order of time and group. Their bytes wait on disk; a look-up opens new copies.

    `path` is the file that they came from, which an error about their bytes names. Whoever may add a scope
    twice must ask for the `repeated_scope`.
    """

    def __init__(self, path: str = "") -> None:
        self._rows = SortedRows(RECORDS, ["end", "start", "has_group", "group"], "hold the sketches")
        self._singles: list[Record] = []
        self._single_bytes = 0
        self._index: ScopeIndex | None = None
        self.path = path
        self.description = Description()

    def add(self, scope: Scope, sketches: Sequence[Sketch]) -> None:
        """Keep the sketches as they are now."""
        self.put(scope, [sketch.to_bytes() for sketch in sketches])

    def put(self, scope: Scope, stored: list[bytes]) -> None:
        """Keep the bytes of some sketches."""
        self._index = None
        self._singles.append((scope, stored))
        self._single_bytes += sum(map(len, stored))
        if len(self._singles) >= _MOST_SINGLE_RECORDS or self._single_bytes >= _MOST_SINGLE_BYTES:
            self._gather_singles()

    def put_all(self, records: pa.Table) -> None:
        """Keep a table of `RECORDS`."""
        self._index = None
        self._rows.add(records)

    def _gather_singles(self) -> None:
        if self._singles:
            self._rows.add(table_of_records(self._singles))
            self._singles = []
            self._single_bytes = 0

    def batches(self) -> Iterator[pa.Table]:
        """All records in order, in tables of `RECORDS`."""
        self._gather_singles()
        return iter(self._rows)

    def records(self) -> Iterator[Record]:
        """Each scope with the bytes of its sketches."""
        return records_in(self.batches())

    def each_opened(self) -> Iterator[list[Sketch]]:
        """The sketches of one record after another."""
        return (self.opened(stored) for _, stored in self.records())

    def repeated_scope(self) -> Scope | None:
        """The first scope that has two records, if any has."""
        last: list[pa.Table] = []
        for batch in self.batches():
            scopes = pa.concat_tables([*last, batch.select(SCOPES.names)])
            repeats = np.flatnonzero(equal_neighbours(scopes, SCOPES.names))
            if len(repeats):
                return scopes_in(scopes.slice(repeats[0], 1))[0]
            last = [scopes.slice(len(scopes) - 1)]
        return None

    @property
    def index(self) -> ScopeIndex:
        """Finds the records' places in the order. It takes some bytes of memory for each."""
        if self._index is None:
            self._index = ScopeIndex(self.batches())
        return self._index

    def take(self, places: np.ndarray) -> pa.Table:
        """The records at one or more ascending places, as `RECORDS`."""
        self._gather_singles()
        return self._rows.take(places)

    def opened(self, stored: Sequence[bytes]) -> list[Sketch]:
        """The sketches of one of the records."""
        with naming(self.path):
            return [from_bytes(data) for data in stored]

    def __getitem__(self, scope: Scope) -> list[Sketch]:
        places = self.index.places_of(table_of_scopes([scope]))
        if places[0] == ABSENT:
            raise KeyError(scope)
        ((_, stored),) = records_in([self.take(places)])
        return self.opened(stored)

    def __contains__(self, scope: object) -> bool:
        if not self or not isinstance(scope, Scope):
            return False
        return bool(self.index.places_of(table_of_scopes([scope]))[0] != ABSENT)

    def __iter__(self) -> Iterator[Scope]:
        for batch in self.batches():
            yield from scopes_in(batch)

    def __len__(self) -> int:
        return len(self._rows) + len(self._singles)
