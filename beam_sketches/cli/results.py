"""A run's results, held in few bytes each until they are printed."""

import json
import marshal
from collections.abc import Callable, Iterable, Iterator
from functools import cached_property
from itertools import islice
from operator import or_

import numpy as np

from beam_sketches.cli.answers import CountedAnswers, Questions, Result
from beam_sketches.formats.temporary import SortedDiskMap
from beam_sketches.model.batch import Batch
from beam_sketches.store.records import ByScope, Scope

#: The version of `marshal` that does not look for repeated objects, and so is the fastest.
_WITHOUT_REFERENCES = 2


class Results:
    """Gives the results by time and then by group, as often as asked, once all scopes are added.

    A sketch's result is held as JSON. That of a small scope is held as its items' counts, and worked out
    when it is read. Holding them `on_disk` is slower, which matters little where each scope has sketches.
    """

    def __init__(self, questions: Questions, on_disk: bool = False) -> None:
        self._held: dict[Scope, str | bytes] | ByScope = ByScope("hold the results") if on_disk else {}
        self._answers = CountedAnswers(questions)
        #: Gives the fields that the run adds to a scope's result.
        self.more: Callable[[Scope], Result] | None = None

    def add(self, scope: Scope, result: Result) -> None:
        """Hold a result, in place of any that the scope had."""
        self._held[scope] = json.dumps(result)

    def add_counts(
        self,
        scopes: list[Scope],
        insertions: np.ndarray,
        forgets: np.ndarray,
        owners: np.ndarray,
        items: Batch,
    ) -> None:
        """Hold small scopes. `items` have their whole counts, and `owners` the place of each one's scope."""
        self._answers.check(int(items.value.max(initial=1)))
        items = items.compacted()
        data = items.data.tobytes()
        texts = map(data.__getitem__, map(slice, items.start.tolist(), items.end.tolist()))
        entries = zip((-items.value).tolist(), texts, items.kind.tolist(), strict=True)
        sizes = np.bincount(owners, minlength=len(scopes))
        tallies = zip(insertions.tolist(), forgets.tolist(), strict=True)
        for scope, tally, size in zip(scopes, tallies, sizes.tolist(), strict=True):
            self._held[scope] = marshal.dumps((*tally, sorted(islice(entries, size))), _WITHOUT_REFERENCES)

    def drop_timeless(self) -> None:
        """Let go of the results that have no end."""
        self._held = {scope: held for scope, held in self._held.items() if scope.end is not None}

    def __len__(self) -> int:
        return len(self._held)

    @cached_property
    def scopes(self) -> Iterable[Scope]:
        """In order. Two sorts by one field each need no key of their own for every scope."""
        if isinstance(self._held, ByScope):
            return self._held
        return sorted(
            sorted(self._held, key=lambda scope: scope.group or ""), key=lambda scope: scope.end or 0
        )

    def of(self, scope: Scope) -> Result:
        """One result, without the fields of `more`. It may share its figures with others."""
        held = self._held[scope]
        return json.loads(held) if isinstance(held, str) else self._answers.of(scope, *marshal.loads(held))

    def __iter__(self) -> Iterator[Result]:
        if self.more is None:
            return map(self.of, self.scopes)
        return map(or_, map(self.of, self.scopes), map(self.more, self.scopes))


class ShelvedResults:
    """Results that wait on disk, and are given by time, then by group, and then as they were added."""

    def __init__(self) -> None:
        self._shelf = SortedDiskMap(3, "hold the results")

    def add(self, scope: Scope, result: Result) -> None:
        """Hold a result."""
        self._shelf[(*scope.order(), len(self))] = json.dumps(result)

    def __len__(self) -> int:
        return len(self._shelf)

    def __iter__(self) -> Iterator[Result]:
        return (json.loads(self._shelf[key]) for key in self._shelf)
