"""The requests as forgets, and what is said of each."""

from collections.abc import Sequence
from copy import deepcopy
from typing import NamedTuple

import numpy as np

from beam_sketches.bounded.combining.cutoffs import without
from beam_sketches.cli.messages import inform, say
from beam_sketches.cli.running.erasures.lists import Request
from beam_sketches.cli.running.erasures.sightings import HashIndex, Lookout, Matches, Sightings
from beam_sketches.cli.spellings import binary_readings, trimmed
from beam_sketches.ingest.normalize import normalized
from beam_sketches.ingest.objects import batch_of
from beam_sketches.model.batch import Batch
from beam_sketches.model.counting import RULES
from beam_sketches.model.errors import InputError
from beam_sketches.model.events import forget
from beam_sketches.model.items import Item, identity, item_text
from beam_sketches.sketches import engine
from beam_sketches.sketches.base import Sketch


class Receipt(NamedTuple):
    """Whether a request matched an item: "yes", "no" or "unknown"."""

    file: str
    line: int
    matched: str


class Requests:
    """`items` has every spelling that is erased, under the `rules` of --normalize.

    An item with spaces around it is also forgotten without them. Where the items are `binary`, text also
    stands for the bytes that it spells.
    """

    def __init__(self, listed: Sequence[Request], rules: Sequence[str], binary: bool) -> None:
        self._listed, self._rules, self.items = listed, rules, list[Item]()
        #: The numbers of each request's spellings.
        self._spellings: dict[Item, list[int]] = {request.item: [] for request in listed}
        pairs = [(item, spell(item)) for spell in (lambda same: same, trimmed) for item in self._spellings]
        pairs += [
            (item, one) for item in self._spellings for one in binary_readings(trimmed(item), binary, rules)
        ]
        numbers: dict[bytes, int] = {}
        for item, spelling in dict.fromkeys(pairs):
            spelling = normalized(spelling, rules) if rules else spelling
            self._spellings[item].append(numbers.setdefault(identity(spelling), len(numbers)))
            self.items += [spelling] * (len(numbers) > len(self.items))
        self._forgets = batch_of([forget(item) for item in self.items])
        self._by_hash: dict[int, HashIndex] = {}
        self._met = np.zeros(len(self.items), bool)
        self.lookout = Lookout(self.items)

    def erased_among(self, events: Batch, seed: int) -> Batch:
        """Sifted events, with a count of 0 for the listed items. Several threads may call it at once."""
        if not len(self._forgets):
            return events
        if seed not in self._by_hash:
            self._by_hash[seed] = HashIndex(self._forgets.hashes(seed))
        rows, numbers = self._by_hash[seed].find(events.hashes(seed))
        live, erased = events.value[rows] > 0, np.zeros(len(events), bool)
        self._met[numbers[live]] = erased[rows[live]] = True
        return without(events, erased)

    def erase_from(self, sketches: Sequence[Sketch]) -> Matches:
        """Erase the items from these sketches."""
        forgets = self._forgets = self._forgets.hashed(sketch.seed for sketch in sketches)
        if not len(forgets):
            return [], []
        if refusals := engine.refusals(sketches, forgets[:1]):
            raise InputError(f"--forget: {refusals[0]}")
        present, absent = np.any([engine.erase(sketch, forgets) for sketch in sketches], axis=0)
        return np.flatnonzero(present).tolist(), np.flatnonzero(~present & ~absent).tolist()

    def applied_to(self, sketches: Sequence[Sketch], erased: bool = False) -> tuple[list[Sketch], Matches]:
        """Copies of the sketches without the items, unless their events went through `erased_among`."""
        if erased or not self.items:
            return list(sketches), ([], [])
        copies = deepcopy(list(sketches))
        return copies, self.erase_from(copies)

    def report(self, sightings: Sightings, saved: bool) -> list[Receipt]:
        """Say how many requests matched an item in any result, and give each one's receipt.

        Where a sketch cannot tell, the `sightings` can, unless some of the events were `saved` before.
        """
        found, unknown = sightings.held | set(np.flatnonzero(self._met).tolist()), sightings.perhaps_held
        found |= unknown & (sightings.inserted - sightings.reduced)
        unknown = unknown if saved else unknown & sightings.inserted
        matched = {
            item: "yes" if found.intersection(own) else "unknown" if unknown.intersection(own) else "no"
            for item, own in self._spellings.items()
        }
        self._say_how_many(list(matched.values()))
        self._warn_of_misses(sightings.missed, saved)
        return [Receipt(file, line, matched[item]) for file, line, item in self._listed]

    def _say_how_many(self, matched: list[str]) -> None:
        said = f"{matched.count('yes'):,} of {len(matched):,} erasure requests matched an item"
        if not matched:
            say("warning: --forget lists no item")
        elif "unknown" in matched:
            inform(f"note: {said}; {matched.count('unknown'):,} more may have, and are erased all the same")
        elif "yes" in matched:
            inform(f"note: {said}")
        else:
            first = f"{item_text(self.items[0])!r:.100}"
            say(f"note: {said}: they matched nothing. Items are compared as text, and the first is {first}")

    def _warn_of_misses(self, missed: dict[int, list[str]], saved: bool) -> None:
        some = [
            request for request in self._listed if not missed.keys().isdisjoint(self._spellings[request.item])
        ]
        if not some:
            return
        rules = ",".join(rule for rule in RULES if rule in {*self._rules}.union(*missed.values()))
        remedy = (
            f"saved sketches cannot be normalized afterwards, so list those spellings too, "
            f"or build them with --normalize {rules}"
            if saved
            else f"--normalize {rules} erases those too"
        )
        say(
            f"warning: for {len(some):,} of the erasure requests, the item also occurs in another spelling, "
            f"which is not erased (the first is at {some[0].file}, line {some[0].line}); {remedy}"
        )
