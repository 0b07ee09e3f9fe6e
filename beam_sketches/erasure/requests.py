"""The items that erasure requests stand for, and erasing them from events and from sketches."""

from collections.abc import Collection, Sequence
from dataclasses import replace
from functools import partial, reduce

import numpy as np

from beam_sketches.erasure.lists import Request
from beam_sketches.erasure.occurrences import Matcher, Matches
from beam_sketches.erasure.spellings import binary_readings, trimmed
from beam_sketches.ingest.items import encode_items, encode_plain
from beam_sketches.ingest.iterables import erasures_of
from beam_sketches.ingest.normalize import normalized
from beam_sketches.model.arrays import numbers_of
from beam_sketches.model.batch import Batch
from beam_sketches.model.errors import InputError
from beam_sketches.model.export import item_bytes
from beam_sketches.model.hashing import key_of
from beam_sketches.model.items import Item
from beam_sketches.sketches import engine
from beam_sketches.sketches.base import Sketch
from beam_sketches.sketches.erasing import Erasures
from beam_sketches.sketches.many import sets
from beam_sketches.sketches.many.column import ExactColumn

#: Events are told apart by so many bits of their hashes, which no sketch keeps more of.
_KEY_BITS = 63


class Requests:
    """Some `listed` requests, for items that were counted under the `rules` of --normalize.

    A request with spaces around it is also erased without them. Where the `ids_are_binary`, text also
    stands for the bytes that it spells.
    """

    def __init__(self, listed: Sequence[Request], rules: Sequence[str], ids_are_binary: bool) -> None:
        self.listed = listed
        self.rules = rules
        #: Each different request. Its place here is its number.
        self.different: list[Item] = list(dict.fromkeys(request.item for request in listed))
        spellings, owners = self._spellings(ids_are_binary)
        if rules:
            spellings = [normalized(spelling, rules) for spelling in spellings]
        encoded = encode_plain(spellings) or encode_items(spellings)
        coded = item_bytes(encoded.data, encoded.start, encoded.identity_ends()).dictionary_encode()
        numbers = numbers_of(coded.indices)
        _, firsts = np.unique(numbers, return_index=True)
        #: Every spelling that is erased, once. An item's number is its place here.
        self.items = [spellings[first] for first in firsts.tolist()]
        self._owners = owners
        self._numbers = numbers
        self.matcher = Matcher(self.items, encoded[firsts])
        #: Which items `erased_among` has taken out of events.
        self.met_in_events = np.zeros(len(self.items), bool)
        self._erasures = Erasures(erasures_of(encoded[firsts]))

    def _spellings(self, ids_are_binary: bool) -> tuple[list[Item], np.ndarray]:
        """All spellings, and the number of each one's request. Those that are as written come first."""
        all_trimmed = list(map(trimmed, self.different))
        more = [(number, item) for number, item in enumerate(all_trimmed) if item != self.different[number]]
        if ids_are_binary or "uuid" in self.rules:
            for number, item in enumerate(all_trimmed):
                more += [(number, reading) for reading in binary_readings(item, ids_are_binary, self.rules)]
        owners = np.concatenate(
            [np.arange(len(self.different)), np.array([number for number, _ in more], int)]
        )
        return self.different + [item for _, item in more], owners

    def standing_for(self, numbers: Collection[int]) -> set[Item]:
        """The requests that stand for any of the items with these numbers."""
        has_any = np.isin(self._numbers, np.fromiter(numbers, np.int64, len(numbers)))
        return {self.different[owner] for owner in self._owners[has_any].tolist()}

    def erased_among(self, events: Batch, seed: int) -> Batch:
        """Events whose forgets have been applied already, with a count of 0 for the requested items.

        Several threads may call it at once.
        """
        if not self.items:
            return events
        rows, numbers = self._erasures.find(key_of(events.hashes(seed), _KEY_BITS), seed, _KEY_BITS)
        has_count = events.value[rows] > 0
        self.met_in_events[numbers[has_count]] = True
        counts = events.value.copy()
        counts[rows[has_count]] = 0
        return replace(events, value=counts)

    def erase_from(self, sketches: Sequence[Sketch]) -> Matches:
        """Erase the items from these sketches, in place."""
        if not self.items:
            return Matches()
        if refusals := engine.refusals(sketches, self._erasures.forgets(sketches[0].seed)[:1]):
            raise InputError(f"--forget: {refusals[0]}")
        by_sketch = [engine.erase(sketch, self._erasures) for sketch in sketches]
        # One sketch that is sure of an item settles it.
        surely = reduce(np.union1d, [held.surely for held in by_sketch])
        perhaps = reduce(partial(np.intersect1d, assume_unique=True), [held.perhaps for held in by_sketch])
        return Matches(surely.tolist(), perhaps.tolist())

    def erased_from_columns(self, columns: list[ExactColumn]) -> tuple[list[ExactColumn], Matches]:
        """Columns of sketches without the items, and which of those any had."""
        if not self.items:
            return columns, Matches()
        left, held = sets.erased(columns, self._erasures)
        return left, Matches(held.tolist())
