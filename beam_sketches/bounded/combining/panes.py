"""The panes that one worker is filling, in little more memory than their stored bytes."""

from collections.abc import Callable, Hashable, Iterable, Iterator
from typing import Generic, TypeVar

import numpy as np

from beam_sketches.bounded.combining.parts import Adder, Part, listed_parts
from beam_sketches.lanes.plan import Plan
from beam_sketches.lanes.windows import Rows
from beam_sketches.model.batch import Batch

#: Lists are left as they are until all panes together take this much.
LOOSE_BYTES = 48 << 20
#: A run of so many events is worth keeping its pane's sketches open for.
_LONG_RUN = 4096
#: About what a listed event takes, and what an adder or one of its lists takes beside its bytes.
_EVENT_BYTES, _ADDER_BYTES, _LIST_BYTES = 16, 800, 150

Name = TypeVar("Name", bound=Hashable)


class Panes(Generic[Name]):
    """An adder for each pane. Only those that were used last have their sketches open."""

    def __init__(self, plan: Plan, salt_of: Callable[[Name], int | None] = lambda _: None) -> None:
        self._plan, self._salt_of, self._most_open = plan, salt_of, plan.most_open
        self._adders: dict[Name, Adder] = {}
        self._open: dict[Name, Adder] = {}
        #: About how many bytes the panes take, apart from the open sketches.
        self.size, self._most_bytes = 0, LOOSE_BYTES

    @property
    def is_full(self) -> bool:
        """Whether the panes were large even with their long lists sketched. A worker then sends them on."""
        return self._most_bytes > LOOSE_BYTES

    def __contains__(self, name: Name) -> bool:
        return name in self._adders

    def __iter__(self) -> Iterator[Name]:
        return iter(self._adders)

    def _adder(self, name: Name) -> Adder:
        if name not in self._adders:
            self._adders[name] = Adder(self._plan, self._plan.part_templates, self._salt_of(name))
            self.size += _ADDER_BYTES
        return self._adders[name]

    def add(self, name: Name, part: Part) -> None:
        """Add a part to a pane."""
        adder = self._adder(name)
        adder.add(part)
        self.size += len(part.listed) + len(part.forgotten) + _LIST_BYTES
        self._after_use(name, adder)

    def add_events(self, events: Batch, runs: Iterable[tuple[Name, Rows]]) -> None:
        """Add each run of sifted events to its pane."""
        numbers, names, short = np.arange(len(events)), [], []
        for name, rows in runs:
            adder, run = self._adder(name), numbers[rows]
            size = adder.listed_bytes + _EVENT_BYTES * len(run)
            if len(run) >= _LONG_RUN and size >= adder.stored_bytes:
                adder.add_events(events[rows])
                self._after_use(name, adder)
            else:
                names.append(name)
                short.append(run)
        for name, part in zip(names, listed_parts(self._plan, events, short) if short else (), strict=True):
            self.add(name, part)
        if self.size > self._most_bytes:
            self._shrink()

    def _after_use(self, name: Name, adder: Adder) -> None:
        if adder.is_open:
            self._open[name] = self._open.pop(name, adder)
            if len(self._open) > self._most_open:
                oldest = self._open.pop(next(iter(self._open)))
                oldest.close()
                self.size += oldest.stored_bytes

    def _shrink(self) -> None:
        self.size, self._open = 0, {}
        for adder in self._adders.values():
            adder.close()
            self.size += (
                _ADDER_BYTES + adder.listed_bytes + adder.stored_bytes + sum(map(len, adder.forgotten))
            )
        self._most_bytes = max(LOOSE_BYTES, 2 * self.size)

    def pop(self, name: Name) -> Part:
        """Give up a pane."""
        self._open.pop(name, None)
        return self._adders.pop(name).part()
