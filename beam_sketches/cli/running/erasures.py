"""--forget: lists of items to erase."""

from collections.abc import Iterable, Sequence
from copy import deepcopy
from dataclasses import replace
from typing import Any

import numpy as np

from beam_sketches.bounded.combining.cutoffs import without
from beam_sketches.cli.messages import say, say_all
from beam_sketches.cli.running.inputs import located
from beam_sketches.formats import storage
from beam_sketches.formats.files import Piece
from beam_sketches.formats.reading import Reader
from beam_sketches.ingest.layout import Layout, is_position
from beam_sketches.ingest.objects import batch_of
from beam_sketches.lanes.lane import erase_from
from beam_sketches.model.batch import Batch, constant
from beam_sketches.model.errors import InputError, MissingColumnError
from beam_sketches.model.events import forget
from beam_sketches.model.items import Item, item_text
from beam_sketches.sketches import engine
from beam_sketches.sketches.base import Sketch

#: The numbers of the requests that matched an item, and of those for which that is not known.
Matches = tuple[list[int], list[int]]


def read_erasures(patterns: Sequence[str] | None, layout: Layout) -> list[Item]:
    """The items listed, each once."""
    items: list[Item] = []
    with located(patterns or []) as files:
        for file in files:
            items += _listed(file, layout)
    return list(dict.fromkeys(items))


def _trimmed(item: Item) -> Item:
    if isinstance(item, tuple):
        return tuple(part.strip() if isinstance(part, str) else part for part in item)
    return item.strip() if isinstance(item, str) else item


def _listed(file: Piece, layout: Layout) -> list[Item]:
    """A list may also be a table with the events' item columns, or a CSV file of just so many columns."""
    parts = layout.parts if layout.parts and not is_position(layout.parts[0]) else ()
    numbers = tuple(str(place + 1) for place in range(max(len(layout.parts), 1)))
    ways: list[Any] = [layout.item] if parts else []
    if len(numbers) == 1:
        ways.append(None)
    if len(numbers) > 1 or storage.suffix(file.name) in (".csv", ".tsv"):
        ways.append(numbers)
    missing = []
    for columns in ways:
        reader = Reader(file, Layout(columns, op="", value="", time="", encoding=layout.encoding))
        try:
            items = [chunk.batch.event(row).item for chunk in reader for row in range(len(chunk.batch))]
        except MissingColumnError as error:
            missing.append(error)
        except InputError as error:  # whose rows --bad-rows must not set aside
            raise InputError(f"--forget: {error}") from error
        else:
            if columns is not numbers:
                say_all("note", reader.notes)
            if columns is not numbers or reader.width <= len(numbers):
                return items
    cause = missing[0] if missing else f"{file.name} has other columns too, and no header"
    raise InputError(f"--forget takes one item a line, or a table with the item column: {cause}")


class Requests:
    """The listed items as forgets, and what the sketches that they were applied to knew of them.

    An item with spaces around it is also forgotten without them.
    """

    def __init__(self, listed: Sequence[Item]) -> None:
        owners = {item: place for place, item in enumerate(listed)}
        for place, item in enumerate(listed):
            owners.setdefault(_trimmed(item), place)
        self.items = list(owners)
        self._owners, self._count = np.array(list(owners.values()), np.int64), len(listed)
        self._forgets = batch_of([forget(item) for item in self.items])
        self._by_hash: dict[int, tuple[np.ndarray, np.ndarray]] = {}
        self._met = np.zeros(len(listed), bool)

    def erased_among(self, events: Batch, seed: int) -> Batch:
        """Sifted events, with a count of 0 for the listed items. Several threads may call it at once."""
        if not len(self._forgets):
            return events
        if seed not in self._by_hash:
            order = np.argsort(hashes := self._forgets.hashes(seed))
            self._by_hash[seed] = hashes[order], self._owners[order]
        (listed, owners), hashes = self._by_hash[seed], events.hashes(seed)
        places = listed.searchsorted(hashes).clip(max=len(listed) - 1)
        erased = (listed[places] == hashes) & (events.value > 0)
        self._met[owners[places[erased]]] = True
        return without(events, erased)

    def applied_to(self, sketches: Sequence[Sketch], erased: bool = False) -> tuple[list[Sketch], Matches]:
        """The sketches after the forgets, which come at the time of their last event.

        If the sketches' events went through `erased_among`, the forgets are only counted.
        """
        forgets = self._forgets
        if not len(forgets):
            return list(sketches), ([], [])
        if erased:
            sketches, tally = deepcopy(list(sketches)), engine.tally(sketches[0])
            for sketch in sketches:
                engine.recount(
                    sketch, tally.insertions, tally.forgets + len(forgets), engine.last_time([sketch])
                )
            return sketches, ([], [])
        if refusals := engine.refusals(sketches, forgets):
            raise InputError(f"--forget: {refusals[0]}")
        present, absent = np.any([engine.holds(sketch, forgets) for sketch in sketches], axis=0)
        found, unknown = (np.unique(self._owners[rows]).tolist() for rows in (present, ~present & ~absent))
        timed = replace(forgets, time=constant(len(forgets), engine.last_time(sketches[:1])))
        return erase_from(deepcopy(list(sketches)), timed), (found, unknown)

    def report(self, matches: Iterable[Matches]) -> None:
        """Say how many requests matched an item in any result."""
        if not self._count:
            say("warning: --forget lists no item")
            return
        found, unknown = set(np.flatnonzero(self._met).tolist()), set[int]()
        for some, others in matches:
            found.update(some)
            unknown.update(others)
        unknown -= found
        said = f"{len(found):,} of {self._count:,} erasure requests matched an item"
        if unknown:
            say(f"note: {said}; {len(unknown):,} more may have, and are erased all the same")
        elif found:
            say(f"note: {said}")
        else:
            first = f"{item_text(self.items[0])!r:.100}"
            say(f"note: {said}: they matched nothing. Items are compared as text, and the first is {first}")
