"""The items that erasure requests stand for, and erasing them from events and from sketches."""

from collections.abc import Collection, Sequence
from dataclasses import replace
from functools import cached_property, partial, reduce

import numpy as np
import pyarrow as pa

from beam_sketches.erasure.forms import ItemForm, named_items, parts_in
from beam_sketches.erasure.lists import Listed
from beam_sketches.erasure.occurrences import Matcher, Matches
from beam_sketches.erasure.spellings import other_spellings
from beam_sketches.ingest.items import encode_items, encode_plain
from beam_sketches.ingest.iterables import erasures_of
from beam_sketches.ingest.normalize import normalized
from beam_sketches.model.arrays import numbers_of
from beam_sketches.model.batch import Batch
from beam_sketches.model.errors import InputError
from beam_sketches.model.export import item_bytes
from beam_sketches.model.hashing import hashes_of_texts, key_of
from beam_sketches.model.items import Item
from beam_sketches.sketches import engine
from beam_sketches.sketches.base import Sketch
from beam_sketches.sketches.erasing import Erasures
from beam_sketches.sketches.many import sets
from beam_sketches.sketches.many.column import ExactColumn

#: Events are told apart by so many bits of their hashes, which no sketch keeps more of.
_KEY_BITS = 63
_SEED = 0


class Requests:
    """Some `listed` requests, for items of a `form` that were counted under the `rules` of --normalize.

    Each stands for itself and its `other_spellings`. Every way to erase by requests goes through this class.
    """

    def __init__(self, listed: Listed, rules: Sequence[str], form: ItemForm) -> None:
        self.listed = listed
        self.rules = rules
        #: Each different request. Its place here is its number.
        self.different: list[Item] = list(dict.fromkeys(request.item for request in listed.requests))
        spellings, owners = self._spellings(form)
        if form.parts is not None and form.parts > 1:
            spellings, owners = self._whole_items(spellings, owners, form.parts)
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
        self._insertions = encoded[firsts]
        #: Which items `erased_among` has taken out of events.
        self.met_in_events = np.zeros(len(self.items), bool)
        self.erasures = Erasures(erasures_of(self._insertions))

    @cached_property
    def matcher(self) -> Matcher:
        """Finds the items, and spellings of them that are not erased."""
        return Matcher(self.items, self._insertions)

    def _spellings(self, form: ItemForm) -> tuple[list[Item], np.ndarray]:
        """All spellings, and the number of each one's request. Those that are as written come first."""
        spellings = list(self.different)
        owners = list(range(len(spellings)))
        for number, item in enumerate(self.different):
            for spelling in other_spellings(item, form, self.rules):
                spellings.append(spelling)
                owners.append(number)
        return spellings, np.array(owners, np.int64)

    def _whole_items(
        self, spellings: Sequence[Item], owners: np.ndarray, parts: int
    ) -> tuple[list[Item], np.ndarray]:
        """The spellings that have so many `parts`, with their owners. Each request must have one.

        The others can be no item, and erasing them could disturb a sketch that has overflowed.
        """
        kept = [place for place, spelling in enumerate(spellings) if parts_in(spelling) == parts]
        is_whole = np.zeros(len(self.different), bool)
        is_whole[owners[kept]] = True
        if not is_whole.all():
            item = self.different[int(is_whole.argmin())]
            request = next(request for request in self.listed.requests if request.item == item)
            raise InputError(
                f"{request.file}, line {request.line}: an item has {parts} parts, and this request does not; "
                "part of an item cannot be erased"
            )
        return [spellings[place] for place in kept], owners[kept]

    def hashes(self, seed: int) -> np.ndarray:
        """The hash of each of the `items`."""
        return self.erasures.forgets(seed).hashes(seed)

    def among_texts(self, texts: pa.Array) -> tuple[np.ndarray, np.ndarray]:
        """The rows of a column of text that are requested items, and the number of each."""
        return self.erasures.find(key_of(hashes_of_texts(texts, _SEED), _KEY_BITS), _SEED, _KEY_BITS)

    def has_row_in(self, sketches: Sequence[Sketch]) -> bool:
        """Whether any of the sketches counts one of the items, or keeps its text."""
        for names in named_items(sketches):
            rows, _ = self.erasures.find(key_of(names.hashes(_SEED), _KEY_BITS), _SEED, _KEY_BITS)
            if len(rows):
                return True
        return any(engine.has_any(sketch, self.erasures) for sketch in sketches)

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
        rows, numbers = self.erasures.find(key_of(events.hashes(seed), _KEY_BITS), seed, _KEY_BITS)
        has_count = events.value[rows] > 0
        self.met_in_events[numbers[has_count]] = True
        counts = events.value.copy()
        counts[rows[has_count]] = 0
        return replace(events, value=counts)

    def erase_from(self, sketches: Sequence[Sketch]) -> Matches:
        """Erase the items from these sketches, in place."""
        if not self.items:
            return Matches()
        if refusals := engine.refusals(sketches, self.erasures.forgets(sketches[0].seed)[:1]):
            raise InputError(f"--forget: {refusals[0]}")
        by_sketch = [engine.erase(sketch, self.erasures) for sketch in sketches]
        # One sketch that is sure of an item settles it.
        surely = reduce(np.union1d, [held.surely for held in by_sketch])
        perhaps = reduce(partial(np.intersect1d, assume_unique=True), [held.perhaps for held in by_sketch])
        return Matches(surely.tolist(), perhaps.tolist())

    def erased_from_columns(self, columns: list[ExactColumn]) -> tuple[list[ExactColumn], Matches]:
        """Columns of sketches without the items, and which of those any had."""
        if not self.items:
            return columns, Matches()
        left, held = sets.erased(columns, self.erasures)
        return left, Matches(held.tolist())
