"""The segments that one worker is filling, in little more memory than their stored bytes."""

from collections.abc import Callable, Hashable, Iterable, Iterator
from typing import Generic, TypeVar

import numpy as np

from beam_sketches.bounded.combining.parts import Adder, SegmentPart, listed_parts
from beam_sketches.lanes.plan import Plan
from beam_sketches.lanes.windows import Rows
from beam_sketches.model.batch import Batch

#: Lists are left as they are until all segments together take this much.
LOOSE_BYTES = 48 << 20
#: A run of so many events is worth keeping its segment's sketches open for.
_LONG_RUN = 4096
#: About what a listed event takes, and what an adder or one of its lists takes beside its bytes.
_EVENT_BYTES = 16
_ADDER_BYTES = 800
_LIST_BYTES = 150

#: Whatever the caller tells segments apart by.
Name = TypeVar("Name", bound=Hashable)


class Segments(Generic[Name]):
    """An adder for each segment. Only those that were used last have their sketches open."""

    def __init__(self, plan: Plan, salt_of: Callable[[Name], int | None] = lambda _: None) -> None:
        self._plan = plan
        self._salt_of = salt_of
        self._most_open = plan.most_open
        self._adders: dict[Name, Adder] = {}
        #: The adders with open sketches, from the one that was used longest ago.
        self._open: dict[Name, Adder] = {}
        #: About how many bytes the segments take, apart from the open sketches.
        self.size = 0
        #: Beyond this size, the segments are shrunk.
        self._most_bytes = LOOSE_BYTES

    @property
    def is_full(self) -> bool:
        """Whether the segments were large even with their long lists sketched. A worker then sends them."""
        return self._most_bytes > LOOSE_BYTES

    def __contains__(self, name: Name) -> bool:
        return name in self._adders

    def __iter__(self) -> Iterator[Name]:
        return iter(self._adders)

    def _adder(self, name: Name) -> Adder:
        """The segment's adder, which is made if it has none."""
        if name not in self._adders:
            self._adders[name] = Adder(self._plan, self._plan.part_templates, self._salt_of(name))
            self.size += _ADDER_BYTES
        return self._adders[name]

    def add(self, name: Name, part: SegmentPart) -> None:
        """Add a part to a segment."""
        adder = self._adder(name)
        adder.add(part)
        self.size += len(part.listed) + len(part.forgotten) + _LIST_BYTES
        self._note_use(name, adder)

    def add_events(self, events: Batch, runs: Iterable[tuple[Name, Rows]]) -> None:
        """Add each run of rows to the segment of its name. The events' forgets must have been applied.

        A long run is sketched at once, unless the segment's stored sketches are larger than its list would
        be. The other runs are listed, all in one call.
        """
        all_rows = np.arange(len(events))
        names_to_list = []
        runs_to_list = []
        for name, rows in runs:
            adder = self._adder(name)
            run = all_rows[rows]
            bytes_if_listed = adder.listed_bytes + _EVENT_BYTES * len(run)
            if len(run) >= _LONG_RUN and bytes_if_listed >= adder.stored_bytes:
                adder.add_events(events[rows])
                self._note_use(name, adder)
            else:
                names_to_list.append(name)
                runs_to_list.append(run)
        if runs_to_list:
            parts = listed_parts(self._plan, events, runs_to_list)
            for name, part in zip(names_to_list, parts, strict=True):
                self.add(name, part)
        if self.size > self._most_bytes:
            self._shrink()

    def _note_use(self, name: Name, adder: Adder) -> None:
        """Make an open adder the last that was used, and close the first if too many are open."""
        if not adder.is_open:
            return
        self._open.pop(name, None)
        self._open[name] = adder
        if len(self._open) > self._most_open:
            oldest = self._open.pop(next(iter(self._open)))
            oldest.close()
            self.size += oldest.stored_bytes

    def _shrink(self) -> None:
        """Close all adders and measure them anew. They may then double before they are shrunk again."""
        self._open = {}
        self.size = 0
        for adder in self._adders.values():
            adder.close()
            forgotten_bytes = sum(map(len, adder.forgotten))
            self.size += _ADDER_BYTES + adder.listed_bytes + adder.stored_bytes + forgotten_bytes
        self._most_bytes = max(LOOSE_BYTES, 2 * self.size)

    def pop(self, name: Name) -> SegmentPart:
        """Give up a segment, as one part."""
        self._open.pop(name, None)
        return self._adders.pop(name).part()
