"""Erasing requested items, or the rows of requested groups, from tables of `RECORDS`."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import partial
from typing import Protocol

import numpy as np
import pyarrow as pa

from beam_sketches.erasure.forms import ItemForm, form_of_saved
from beam_sketches.erasure.lists import read_lists
from beam_sketches.erasure.occurrences import Occurrences
from beam_sketches.erasure.requests import Requests
from beam_sketches.formats.files import Piece
from beam_sketches.formats.group_types import TEXT
from beam_sketches.ingest.groups import canonical, columns_of
from beam_sketches.ingest.layout import Layout
from beam_sketches.model import arrays
from beam_sketches.model.items import item_text
from beam_sketches.sketches.base import Sketch
from beam_sketches.sketches.many import sets
from beam_sketches.store.description import Description
from beam_sketches.store.records import sketches_of, with_sketches


class Eraser(Protocol):
    """Several threads may use one at once."""

    requests: Requests
    #: The group's column, if the requests are values of it.
    column: str | None

    def erased(self, records: pa.Table, found: Occurrences, seeds: set[int]) -> pa.Table:
        """The records after the erasure. What they had goes to `found`, and their sketches' `seeds` too."""

    def finds_any(self, records: pa.Table) -> bool:
        """Whether the records have a row for anything that is requested."""


def item_columns(description: Description, given: str | None = None) -> Layout:
    """The columns of saved sketches' item: those that the user has `given`, or else those that they know."""
    layout = Layout(item_fields=description.item_fields)
    if given:
        layout = replace(layout, item=given)
        return layout.parted() or layout  # "user,site" names the two columns of a composite item
    if description.item in ((), ("item",)):
        return layout
    return replace(layout, item=description.item if len(description.item) > 1 else description.item[0])


def look_at_groups(requests: Requests, records: pa.Table, names: Sequence[str], found: Occurrences) -> None:
    """Add to `found` the requests that are values of the group's columns, which have these names."""
    if requests.items:
        for name, texts in zip(names, columns_of(arrays.single(records["group"]), len(names)), strict=True):
            _, numbers = requests.among_texts(texts)
            if len(numbers):
                found.in_groups.setdefault(name, set()).update(numbers.tolist())


class ItemEraser:
    """Erases items from sketches that have this description."""

    column: str | None = None

    def __init__(self, requests: Requests, description: Description) -> None:
        self.requests = requests
        self._groups = description.groups

    def erased(self, records: pa.Table, found: Occurrences, seeds: set[int]) -> pa.Table:
        requests = self.requests
        look_at_groups(requests, records, self._groups, found)
        exact, others = sets.opened(sketches_of(records))
        columns, matches = requests.erased_from_columns(exact.columns)
        found.add_matches(matches)
        requests.matcher.look_at_columns(columns, found)
        seeds.update(column.template.empty.seed for column in columns)

        def erased_at(row: int) -> list[Sketch]:
            sketches = others[row]()
            found.add_matches(requests.erase_from(sketches))
            requests.matcher.look_at_sketches(sketches, found)
            seeds.update(sketch.seed for sketch in sketches)
            return sketches

        erased = sets.Opened(
            exact._replace(columns=columns), {row: partial(erased_at, row) for row in others}
        )
        return with_sketches(records, sets.stored_again(erased))

    def finds_any(self, records: pa.Table) -> bool:
        exact, others = sets.opened(sketches_of(records))
        if any(column.has_any(self.requests.erasures) for column in exact.columns):
            return True
        return any(self.requests.has_row_in(open_sketches()) for open_sketches in others.values())


class GroupEraser:
    """Removes the records whose group has a requested value in the column at some `place`."""

    def __init__(self, requests: Requests, description: Description, place: int) -> None:
        self.requests = requests
        self.column: str | None = description.groups[place]
        self._width = len(description.groups)
        self._place = place

    def _matches(self, records: pa.Table) -> tuple[np.ndarray, np.ndarray]:
        return self.requests.among_texts(
            columns_of(arrays.single(records["group"]), self._width)[self._place]
        )

    def erased(self, records: pa.Table, found: Occurrences, seeds: set[int]) -> pa.Table:
        rows, numbers = self._matches(records)
        found.held.update(numbers.tolist())
        return records.take(arrays.as_array(np.delete(np.arange(len(records)), rows)))

    def finds_any(self, records: pa.Table) -> bool:
        rows, _ = self._matches(records)
        return bool(len(rows))


def item_eraser(
    lists: Sequence[Piece],
    column: str | None,
    layout: Layout,
    description: Description,
    records: Iterable[Sequence[Sketch]],
) -> ItemEraser:
    """The eraser of the items in some lists, as saved sketches spell them.

    Only the first `records` are read.
    """
    form = form_of_saved(layout.parts or description.item, records)
    listed = read_lists(lists, column, layout, form)
    return ItemEraser(Requests(listed, description.counting.normalize, form), description)


def group_eraser(
    path: str, lists: Sequence[Piece], column: str | None, group: str, description: Description
) -> GroupEraser:
    """The eraser of the rows whose column `group` has a value in some lists."""
    (place,) = description.places_of([group], "--group", path)
    form = ItemForm(parts=1, is_binary=False)
    listed = read_lists(lists, column, Layout(description.groups[place]), form)
    if description.group_types[place] != TEXT:  # 007 is the group 7 where groups are numbers
        requests = [
            request._replace(item=canonical(item_text(request.item).strip())) for request in listed.requests
        ]
        listed = listed._replace(requests=requests)
    return GroupEraser(Requests(listed, (), form), description, place)
