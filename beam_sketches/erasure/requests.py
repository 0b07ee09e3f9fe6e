"""The items that erasure requests stand for, and erasing them from events and from sketches."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from beam_sketches.erasure.hash_index import HashIndex
from beam_sketches.erasure.lists import Request
from beam_sketches.erasure.occurrences import Matcher, Matches
from beam_sketches.erasure.spellings import binary_readings, trimmed
from beam_sketches.ingest.normalize import normalized
from beam_sketches.ingest.objects import batch_of
from beam_sketches.model.batch import Batch
from beam_sketches.model.errors import InputError
from beam_sketches.model.events import forget
from beam_sketches.model.items import Item, identity
from beam_sketches.sketches import engine
from beam_sketches.sketches.base import Sketch


class Requests:
    """Some `listed` requests, for items that were counted under the `rules` of --normalize.

    A request with spaces around it is also erased without them. Where the `ids_are_binary`, text also
    stands for the bytes that it spells.
    """

    def __init__(self, listed: Sequence[Request], rules: Sequence[str], ids_are_binary: bool) -> None:
        self.listed = listed
        self.rules = rules
        #: Every spelling that is erased, once. An item's number is its place here.
        self.items: list[Item] = []
        #: For each different request, the numbers of the items that it stands for.
        self.numbers_of: dict[Item, list[int]] = {request.item: [] for request in listed}
        number_by_identity: dict[bytes, int] = {}
        for requested, spelling in dict.fromkeys(self._spellings(ids_are_binary)):
            item = normalized(spelling, rules) if rules else spelling
            number = number_by_identity.setdefault(identity(item), len(self.items))
            if number == len(self.items):
                self.items.append(item)
            self.numbers_of[requested].append(number)
        self.matcher = Matcher(self.items)
        #: Which items `erased_among` has taken out of events.
        self.met_in_events = np.zeros(len(self.items), bool)
        self._forgets = batch_of([forget(item) for item in self.items])
        self._index_by_seed: dict[int, HashIndex] = {}

    def _spellings(self, ids_are_binary: bool) -> Iterator[tuple[Item, Item]]:
        """Each request with each of its spellings. The requests as they are written come first."""
        for requested in self.numbers_of:
            yield requested, requested
        for requested in self.numbers_of:
            yield requested, trimmed(requested)
        for requested in self.numbers_of:
            for reading in binary_readings(trimmed(requested), ids_are_binary, self.rules):
                yield requested, reading

    def erased_among(self, events: Batch, seed: int) -> Batch:
        """Events whose forgets have been applied already, with a count of 0 for the requested items.

        Several threads may call it at once.
        """
        if not self.items:
            return events
        if seed not in self._index_by_seed:
            self._index_by_seed[seed] = HashIndex(self._forgets.hashes(seed))
        rows, numbers = self._index_by_seed[seed].find(events.hashes(seed))
        has_count = events.value[rows] > 0
        self.met_in_events[numbers[has_count]] = True
        counts = events.value.copy()
        counts[rows[has_count]] = 0
        return replace(events, value=counts)

    def erase_from(self, sketches: Sequence[Sketch]) -> Matches:
        """Erase the items from these sketches, in place."""
        if not self.items:
            return Matches()
        self._forgets = self._forgets.hashed(sketch.seed for sketch in sketches)
        if refusals := engine.refusals(sketches, self._forgets[:1]):
            raise InputError(f"--forget: {refusals[0]}")
        # Each sketch says which items it surely had, and which it surely had not.
        present, absent = np.any([engine.erase(sketch, self._forgets) for sketch in sketches], axis=0)
        return Matches(np.flatnonzero(present).tolist(), np.flatnonzero(~present & ~absent).tolist())
