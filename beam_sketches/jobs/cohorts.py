"""`query --cohorts`: for each window, the items first seen in it, and how many are in each later one."""

from collections.abc import Iterable, Iterator, Sequence
from itertools import groupby
from operator import itemgetter

from beam_sketches.jobs.answering import Sums
from beam_sketches.model.errors import UsageError
from beam_sketches.model.estimate import exactly
from beam_sketches.model.times.spans import Step, bounds_from, end_of, start_of
from beam_sketches.results.answers import Result, heading
from beam_sketches.sketches import engine
from beam_sketches.sketches.base import Sketch
from beam_sketches.sketches.cohorts import retained
from beam_sketches.store.scopes import Scope, scopes_in


def cohort_results(
    all_sums: Iterable[Sums], step: Step | None, last_end: int, confidence: float
) -> Iterator[tuple[Scope, Result]]:
    """A result for each group and window, from their sums in that order. Each reaches to `last_end`.

    With no `step`, it is the length of a group's first window.
    """
    for _, of_group in groupby(_each_sum(all_sums), itemgetter(0)):
        _, scopes, sketches = zip(*of_group, strict=True)
        yield from _of_group(scopes, sketches, step, last_end, confidence)


def _each_sum(all_sums: Iterable[Sums]) -> Iterator[tuple[str | None, Scope, Sketch]]:
    """Each group, with the scope and the first sketch of one of its windows."""
    for scopes, (exact, others) in all_sums:
        numbers = dict(zip(exact.places.tolist(), range(len(exact.places)), strict=True))
        for place, scope in enumerate(scopes_in(scopes)):
            sketch = others[place]()[0] if place in others else exact.columns[0].sketch(numbers[place])
            yield scope.group, scope, sketch


def _of_group(
    scopes: Sequence[Scope], sketches: Sequence[Sketch], step: Step | None, last_end: int, confidence: float
) -> Iterator[tuple[Scope, Result]]:
    windows = [(scope.start or 0, scope.end or 0) for scope in scopes]
    first_start, first_end = windows[0]
    step = step or first_end - first_start
    if any((start, end) != (start_of(step, start), end_of(step, start)) for start, end in windows):
        raise UsageError(
            "--cohorts needs windows that follow each other, and the saved ones do not; give --window"
        )
    try:
        by_cohort = retained(sketches, confidence)
    except ValueError as error:
        raise UsageError(f"--cohorts: {error}") from error
    starts = [start for start, _ in windows]
    for place, (scope, sketch, estimates) in enumerate(zip(scopes, sketches, by_cohort, strict=True)):
        by_start = dict(zip(starts[place:], estimates, strict=True))
        # A window with no record has none of the items.
        figures = [
            dict(vars(by_start.get(start, exactly(0))))
            for start in bounds_from(step, starts[place], last_end)
        ]
        yield scope, heading(scope, *engine.tally(sketch)) | {"retained": figures}
