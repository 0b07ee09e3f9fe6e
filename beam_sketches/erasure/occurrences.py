"""Where the requested items occur, in events and in sketches, and whether they occur in other spellings.

A requested item is known by its number, which is its place in `Requests.items`.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from itertools import combinations
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from beam_sketches.erasure.forms import named_items
from beam_sketches.erasure.spellings import as_binary
from beam_sketches.ingest.items import read_items
from beam_sketches.ingest.normalize import normalized, normalized_column, rules_for
from beam_sketches.model.arrays import is_binary, try_cast
from beam_sketches.model.batch import Batch
from beam_sketches.model.counting import RULES
from beam_sketches.model.export import composite, item_columns
from beam_sketches.model.hash_index import HashIndex
from beam_sketches.model.items import Item, Kind, identity, item_text
from beam_sketches.model.operations import INSERT
from beam_sketches.sketches.base import Sketch
from beam_sketches.sketches.many.column import ExactColumn

_UUID_BYTES = 16
#: Where a batch has more other spellings than this, one for each requested item is enough to look into.
_MANY_SPELLINGS = 100
_SEED = 0


class Matches(NamedTuple):
    """The requested items that some sketches had, and those for which they could not tell."""

    held: Sequence[int] = ()
    perhaps_held: Sequence[int] = ()


@dataclass
class Occurrences:
    """What is known of the requested items."""

    #: Those that an event inserted.
    inserted: set[int] = field(default_factory=set)
    #: Those that any other operation was for.
    reduced: set[int] = field(default_factory=set)
    #: Those that have another spelling which is not listed, with the rules that would make the two alike.
    respelled: dict[int, set[str]] = field(default_factory=dict)
    #: Those that a sketch had when they were erased.
    held: set[int] = field(default_factory=set)
    #: Those that a sketch may have had.
    perhaps_held: set[int] = field(default_factory=set)
    #: By the name of a group's column, those that are among its values.
    in_groups: dict[str, set[int]] = field(default_factory=dict)

    def add_matches(self, matches: Matches) -> None:
        """Take in what some sketches showed."""
        self.held.update(matches.held)
        self.perhaps_held.update(matches.perhaps_held)

    def add_respelled(self, number: int, rules: Iterable[str]) -> None:
        """Take in that an item has another spelling, which these rules would make the same."""
        self.respelled.setdefault(number, set()).update(rules)

    def add(self, other: "Occurrences") -> None:
        """Take in all that is known from other events or sketches."""
        self.inserted |= other.inserted
        self.reduced |= other.reduced
        self.held |= other.held
        self.perhaps_held |= other.perhaps_held
        for name, numbers in other.in_groups.items():
            self.in_groups.setdefault(name, set()).update(numbers)
        for number, rules in other.respelled.items():
            self.add_respelled(number, rules)


class Matcher:
    """Finds the requested items in events: as they are, and loosely, under all the rules of --normalize."""

    def __init__(self, items: Sequence[Item], encoded: Batch) -> None:
        """`encoded` has an insertion of each of the items."""
        self._items = items
        self._exact = HashIndex(encoded.hashes(_SEED))
        loose_items = _under_all_rules(items)
        self._rules = rules_for([item_text(part) for item in loose_items for part in _parts(item)])
        numbers = list(range(len(items)))
        if "uuid" in self._rules:
            # The events' binary ids are too many to spell out, so each UUID is looked for as bytes too.
            for number in range(len(items)):
                for reading in filter(_is_uuid_bytes, as_binary(loose_items[number])):
                    loose_items.append(reading)
                    numbers.append(number)
        self._loose = HashIndex(read_items(loose_items, {}).hashes(_SEED))
        #: The requested item that each entry of the loose index stands for.
        self._loose_numbers = np.array(numbers, np.int64)

    def look_at(self, batch: Batch, found: Occurrences) -> None:
        """Add to `found` what some events show."""
        if not len(batch) or not self._items:
            return
        hashes = batch.hashes(_SEED)
        rows, numbers = self._exact.find(hashes)
        is_insertion = batch.op[rows] == INSERT
        found.inserted.update(np.unique(numbers[is_insertion & (batch.value[rows] > 0)]).tolist())
        found.reduced.update(np.unique(numbers[~is_insertion]).tolist())
        self._look_for_respelled(batch, hashes, rows, found)

    def look_at_sketches(self, sketches: Sequence[Sketch], found: Occurrences) -> None:
        """Add to `found` the other spellings among the items that saved sketches name."""
        if not self._items:
            return
        for names in named_items(sketches):
            self._look_at_names(names, found)

    def look_at_columns(self, columns: Sequence[ExactColumn], found: Occurrences) -> None:
        """As `look_at_sketches`."""
        for column in columns:
            if self._items and column.names is not None:
                self._look_at_names(column.names.as_events(), found)

    def _look_at_names(self, names: Batch, found: Occurrences) -> None:
        """Whole numbers are taken as their text, and names are sorted by type, so as to be few columns."""
        kinds = np.where(names.kind == Kind.INTEGER, np.uint8(Kind.TEXT), names.kind)
        names = replace(names, kind=kinds)
        if kinds.any():
            names = names[np.lexsort((names.part_types(), kinds))]
        in_names = Occurrences()
        self.look_at(names, in_names)
        found.add(Occurrences(respelled=in_names.respelled))

    def _look_for_respelled(
        self, batch: Batch, hashes: np.ndarray, exact_rows: np.ndarray, found: Occurrences
    ) -> None:
        """Add the insertions that match a request loosely, and are not among the `exact_rows`."""
        rows, entries = self._loose.find(self._loose_hashes(batch, hashes))
        is_respelled = ~np.isin(rows, exact_rows) & (batch.op[rows] == INSERT)
        rows = rows[is_respelled]
        numbers = self._loose_numbers[entries[is_respelled]]
        _, first_of_spelling = np.unique(hashes[rows], return_index=True)
        are_few = len(first_of_spelling) < _MANY_SPELLINGS
        for place in first_of_spelling.tolist():
            number = int(numbers[place])
            if are_few or number not in found.respelled:
                spelling = batch.event(int(rows[place])).item
                found.add_respelled(number, _rules_between(spelling, self._items[number]))

    def _loose_hashes(self, batch: Batch, hashes: np.ndarray) -> np.ndarray:
        """The hashes of the batch's items after the rules. They are `hashes` where no item changes."""
        if np.all(batch.kind == Kind.INTEGER):
            return hashes
        columns = list(item_columns(batch))
        loose_columns = [self._normalized(column) for column in columns]
        if all(column.equals(loose) for column, loose in zip(columns, loose_columns, strict=True)):
            return hashes
        return np.concatenate([read_items(column, {}).hashes(_SEED) for column in loose_columns])

    def _normalized(self, column: pa.Array) -> pa.Array:
        if pa.types.is_struct(column.type):
            return composite([self._normalized(part) for part in column.flatten()])
        text = try_cast(column, pa.large_string()) if is_binary(column) else column
        if text is None:
            return column
        return normalized_column(text, self._rules)


def _under_all_rules(items: Sequence[Item]) -> list[Item]:
    """Each item `normalized`. Where all are text, Arrow does most of that."""
    if set(map(type, items)) == {str}:
        return normalized_column(pa.array(items, pa.large_string()), RULES).to_pylist()
    return [normalized(item, RULES) for item in items]


def _parts(item: Item) -> Sequence[Item]:
    return item if isinstance(item, tuple) else [item]


def _is_uuid_bytes(item: Item) -> bool:
    return isinstance(item, bytes) and len(item) == _UUID_BYTES


def _rules_between(spelling: Item, other: Item) -> Sequence[str]:
    """The fewest and narrowest rules that make two spellings alike."""
    for size in range(1, len(RULES)):
        for rules in combinations(RULES, size):
            if identity(normalized(spelling, rules)) == identity(normalized(other, rules)):
                return rules
    return RULES
