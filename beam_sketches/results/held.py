"""A run's results, held in few bytes each until they are shown."""

import json
import marshal
from collections.abc import Iterable, Iterator
from functools import cached_property
from itertools import islice

import numpy as np

from beam_sketches.model.batch import Batch
from beam_sketches.results.answers import CountedAnswers, Result
from beam_sketches.results.questions import Questions
from beam_sketches.store.scopes import ByScope, Scope

#: The version of `marshal` that does not look for repeated objects, and so is the fastest.
_WITHOUT_REFERENCES = 2


class Results:
    """Gives the results by time and then by group, as often as asked, once all are added.

    A scope with sketches is held as JSON text: a list with its result, or one for each file that has the
    scope. A small scope is held as the marshalled counts of its items, and worked out when it is read.
    Holding them `on_disk` is slower, which matters little where each scope has sketches.
    """

    def __init__(self, questions: Questions, on_disk: bool = False) -> None:
        self._held: dict[Scope, str | bytes] | ByScope = {}
        if on_disk:
            self._held = ByScope("hold the results", groups_first=True)
        self._answers = CountedAnswers(questions)
        #: How many results share their scope with an earlier one.
        self._repeats = 0

    def put(self, scope: Scope, result: Result) -> None:
        """Hold a result, in place of the one that the scope had."""
        self._held[scope] = json.dumps([result])

    def append(self, scope: Scope, result: Result) -> None:
        """Hold a result, after any that the scope has."""
        earlier = []
        if scope in self._held:
            earlier = self.of(scope)
            self._repeats += 1
        self._held[scope] = json.dumps([*earlier, result])

    def put_counts(
        self,
        scopes: list[Scope],
        insertions: np.ndarray,
        forgets: np.ndarray,
        owners: np.ndarray,
        items: Batch,
    ) -> None:
        """Hold small scopes, each of which had so many `insertions` and `forgets`.

        `items` has the items that are left with their whole counts, one scope after another, and `owners`
        the place in `scopes` of each item's scope.
        """
        self._answers.check(int(items.value.max(initial=1)))
        items = items.compacted()
        data = items.data.tobytes()
        texts = (data[start:end] for start, end in zip(items.start.tolist(), items.end.tolist(), strict=True))
        entries = zip((-items.value).tolist(), texts, items.kind.tolist(), strict=True)
        sizes = np.bincount(owners, minlength=len(scopes)).tolist()
        for scope, inserted, forgotten, size in zip(
            scopes, insertions.tolist(), forgets.tolist(), sizes, strict=True
        ):
            ranked = sorted(islice(entries, size))
            self._held[scope] = marshal.dumps((inserted, forgotten, ranked), _WITHOUT_REFERENCES)

    def __len__(self) -> int:
        return len(self._held) + self._repeats

    @cached_property
    def scopes(self) -> Iterable[Scope]:
        """The scopes, by time and then by group."""
        if isinstance(self._held, ByScope):
            return self._held
        # Two stable sorts by one field each make no tuple for every scope.
        by_group = sorted(self._held, key=lambda scope: scope.group or "")
        return sorted(by_group, key=lambda scope: scope.end or 0)

    def of(self, scope: Scope) -> list[Result]:
        """A scope's results. They may share their figures with those of others."""
        held = self._held[scope]
        if isinstance(held, str):
            return json.loads(held)
        insertions, forgets, ranked = marshal.loads(held)
        return [self._answers.of(scope, insertions, forgets, ranked)]

    def __iter__(self) -> Iterator[Result]:
        for scope in self.scopes:
            yield from self.of(scope)
