"""Finding the places of many scopes among the records of a file."""

from collections.abc import Iterable

import numpy as np
import pyarrow as pa

from beam_sketches.model import arrays
from beam_sketches.model.groups import UNKNOWN, Groups
from beam_sketches.model.runs import run_bounds
from beam_sketches.sketches.many.sets import stored_sizes
from beam_sketches.store.records import sketches_of
from beam_sketches.store.scopes import column_of

#: The place of a scope that has no record.
ABSENT = -1
#: A scope's key has the number of its group in so many low bits, and that of its window above them.
_GROUP_BITS = 36
#: Scopes that agree in these differ only in their group's text.
_WINDOW_COLUMNS = ("end", "start", "has_group")


class ScopeIndex:
    """Knows the place of each row of some tables of `RECORDS`, taken end to end."""

    def __init__(self, batches: Iterable[pa.Table]) -> None:
        self.groups = Groups()
        self._window_numbers: dict[tuple[int, ...], int] = {}
        keys_by_batch = [np.zeros(0, np.int64)]
        sizes_by_batch = [np.zeros(0, np.int64)]
        for batch in batches:
            keys_by_batch.append(self._keys_of(batch, adds=True))
            sizes_by_batch.append(stored_sizes(sketches_of(batch)))
        #: The bytes of each record's sketches.
        self.sizes = np.concatenate(sizes_by_batch)
        keys = np.concatenate(keys_by_batch)
        self._places = np.argsort(keys)
        self._sorted_keys = keys[self._places]

    @property
    def windows(self) -> list[tuple[int, int]]:
        """The start and the end of each different window."""
        return [(start, end) for end, start, _has_group in self._window_numbers]

    def places_of(self, scopes: pa.Table) -> np.ndarray:
        """The place of each scope, or `ABSENT`."""
        if not len(self._places):
            return np.full(len(scopes), ABSENT)
        keys = self._keys_of(scopes, adds=False)
        nearest = self._sorted_keys.searchsorted(keys).clip(max=len(self._places) - 1)
        return np.where(self._sorted_keys[nearest] == keys, self._places[nearest], ABSENT)

    def _keys_of(self, scopes: pa.Table, adds: bool) -> np.ndarray:
        """Unless it `adds`, a scope whose window or group is new gets a negative key."""
        columns = [column_of(scopes, name) for name in _WINDOW_COLUMNS]
        bounds = run_bounds(*columns)
        window_numbers = []
        for window in zip(*(column[bounds[:-1]].tolist() for column in columns), strict=True):
            if adds:
                self._window_numbers.setdefault(window, len(self._window_numbers))
            window_numbers.append(self._window_numbers.get(window, UNKNOWN))
        names = arrays.single(scopes["group"])
        group_numbers = self.groups.numbers(names) if adds else self.groups.find(names)
        return np.repeat(np.array(window_numbers, np.int64), np.diff(bounds)) << _GROUP_BITS | group_numbers
