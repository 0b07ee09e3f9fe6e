"""What events and sketches show of the requests: which items occur, and which occur in another spelling."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from itertools import chain, combinations

import numpy as np
import pyarrow as pa

from beam_sketches.cli.spellings import as_binary
from beam_sketches.ingest.items import encode_items, read_items
from beam_sketches.ingest.normalize import normalized, normalized_column, rules_for
from beam_sketches.model.arrays import is_binary, try_cast
from beam_sketches.model.batch import Batch
from beam_sketches.model.counting import RULES
from beam_sketches.model.export import composite, item_columns
from beam_sketches.model.items import Item, Kind, identity, is_binary_id, item_text
from beam_sketches.model.operations import INSERT
from beam_sketches.sketches.base import Sketch

#: The numbers of the listed items that sketches had, and of those for which that is not known.
Matches = tuple[list[int], list[int]]


@dataclass
class Sightings:
    """Listed items, by their numbers."""

    inserted: set[int] = field(default_factory=set)
    #: Those that any other operation was for.
    reduced: set[int] = field(default_factory=set)
    #: Those that have another spelling which is not listed, with the rules that would make the two alike.
    missed: dict[int, list[str]] = field(default_factory=dict)
    #: Those that a sketch had when they were erased, and those that one may have had.
    held: set[int] = field(default_factory=set)
    perhaps_held: set[int] = field(default_factory=set)

    def add_matches(self, matches: Matches) -> None:
        """Take in what some sketches showed."""
        self.held.update(matches[0])
        self.perhaps_held.update(matches[1])

    def as_lists(self) -> tuple[list[int], list[int], list[tuple[int, list[str]]]]:
        """What `add` takes. JSON can hold it."""
        return [*self.inserted], [*self.reduced], [*self.missed.items()]

    def add(self, inserted: list[int], reduced: list[int], missed: list[tuple[int, list[str]]]) -> None:
        """Take in those of other events."""
        self.inserted.update(inserted)
        self.reduced.update(reduced)
        for number, rules in missed:
            self.missed[number] = sorted({*rules, *self.missed.get(number, ())})


class HashIndex:
    """Finds hashes among those of some items."""

    def __init__(self, hashes: np.ndarray) -> None:
        self._order = np.argsort(hashes)
        self._hashes = hashes[self._order]
        # Most hashes are of no listed item, which one look at this table shows.
        self._present = np.zeros(1 << min(max(len(hashes).bit_length() + 5, 16), 24), bool)
        self._present[hashes & (len(self._present) - 1)] = True

    def find(self, hashes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The places of those that are found, and the number of each one's item."""
        rows = np.flatnonzero(self._present[hashes & (len(self._present) - 1)])
        places = self._hashes.searchsorted(hashes[rows]).clip(max=len(self._hashes) - 1)
        found = self._hashes[places] == hashes[rows]
        return rows[found], self._order[places[found]]


class Lookout:
    """Compares events with the listed items, as they are and under all the rules of --normalize."""

    def __init__(self, items: Sequence[Item]) -> None:
        self._items, loose = items, [normalized(item, RULES) for item in items]
        self._rules = rules_for(
            [item_text(part) for one in loose for part in (one if type(one) is tuple else [one])]
        )
        # Binary ids are too many to spell out, so each listed UUID is looked for as bytes too.
        pairs = [*enumerate(loose)]
        if "uuid" in self._rules:
            pairs += [
                (number, one)
                for number, item in pairs
                for one in as_binary(item)
                if isinstance(one, bytes) and len(one) == 16
            ]
        self._numbers = np.array([number for number, _ in pairs], np.int64)
        self._exact = HashIndex(encode_items(items).hashes(0))
        self._loose = HashIndex(encode_items(item for _, item in pairs).hashes(0))

    def look_at(self, batch: Batch, sightings: Sightings) -> None:
        """Add what some events show."""
        if not (len(batch) and self._items):
            return
        rows, numbers = self._exact.find(hashes := batch.hashes(0))
        inserted, reduced = (batch.op[rows] == INSERT) & (batch.value[rows] > 0), batch.op[rows] != INSERT
        sightings.add(np.unique(numbers[inserted]).tolist(), np.unique(numbers[reduced]).tolist(), [])
        near, places = self._loose.find(self._loose_hashes(batch, hashes))
        numbers = self._numbers[places]
        others = ~np.isin(near, rows) & (batch.op[near] == INSERT)
        _, firsts = np.unique(hashes[near[others]], return_index=True)
        for row, number in zip(near[others][firsts].tolist(), numbers[others][firsts].tolist(), strict=True):
            if number not in sightings.missed or len(firsts) < 100:
                sightings.add([], [], [(number, _rules_between(batch.event(row).item, self._items[number]))])

    def look_at_names(self, items: Iterable[Item], sightings: Sightings) -> None:
        """Add the other spellings among the items that a saved sketch names."""
        self.look_at(
            encode_items(str(one) if type(one) is int else one for one in items), seen := Sightings()
        )
        sightings.add([], [], [*seen.missed.items()])

    def _loose_hashes(self, batch: Batch, hashes: np.ndarray) -> np.ndarray:
        if np.all(batch.kind == Kind.INTEGER):
            return hashes
        columns = [*item_columns(batch)]
        loose = [self._loosened(column) for column in columns]
        if all(one.equals(other) for one, other in zip(columns, loose, strict=True)):
            return hashes
        return np.concatenate([read_items(column, {}).hashes(0) for column in loose])

    def _loosened(self, column: pa.Array) -> pa.Array:
        if pa.types.is_struct(column.type):
            return composite([*map(self._loosened, column.flatten())])
        text = try_cast(column, pa.large_string()) if is_binary(column) else column
        return column if text is None else normalized_column(text, self._rules)


def named_items(sketches: Sequence[Sketch]) -> list[Item]:
    """All the items that some sketches can name."""
    tops = (sketch.top(2**31) for sketch in sketches if hasattr(sketch, "top"))
    return [item for top in tops for item, _ in top]


def has_binary_ids(records: Iterable[Sequence[Sketch]]) -> bool:
    """Whether the first saved sketches that name items name a binary one. If none does, any may be."""
    held = False
    for sketches in records:
        if items := named_items(sketches):
            return any(map(is_binary_id, items))
        held = held or not any(hasattr(sketch, "top") for sketch in sketches)
    return held


def _rules_between(one: Item, other: Item) -> list[str]:
    """The fewest and narrowest rules that make two spellings alike."""
    choices = chain.from_iterable(combinations(RULES, size) for size in range(1, len(RULES)))
    alike = (
        rules for rules in choices if identity(normalized(one, rules)) == identity(normalized(other, rules))
    )
    return list(next(alike, RULES))
