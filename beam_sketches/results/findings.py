"""All that a job has found, in the form in which it is shown."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import lru_cache

from beam_sketches.model.counting import CountingSettings
from beam_sketches.model.times.zones import time_text
from beam_sketches.results.amounts import in_amounts
from beam_sketches.results.answers import Result
from beam_sketches.results.held import Results
from beam_sketches.results.questions import Questions
from beam_sketches.store.description import Description

#: A group and the start of a window. Running results have one result of such a stream for each tick.
Stream = tuple[str | None, int | None]

#: Many results share few times.
cached_time_text = lru_cache(maxsize=4096)(time_text)


@dataclass(frozen=True)
class Findings:
    """Gives the results in order, as often as asked, with counts of a unit as amounts."""

    results: Results
    questions: Questions
    counting: CountingSettings
    #: Gives the description of the results' groups and windows, which may take a pass over all of them.
    describe: Callable[[], Description]
    #: The names of the files that were read.
    names: Sequence[str]
    #: If sketches were resumed, how many of each stream's events were older than those that they had.
    late: Mapping[Stream, int] | None = None
    #: How many rows were `skipped` for having no item, and how many were `bad_rows`, where either is allowed.
    left_out: Mapping[str, int] = field(default_factory=dict)

    @property
    def zone(self) -> str | None:
        """The time zone in which times are shown."""
        return self.counting.time_zone

    def with_histograms(self) -> "Findings":
        """The findings with the histograms that were worked out for the page alone."""
        return replace(self, questions=replace(self.questions, histogram=True))

    def first(self, count: int) -> "Findings":
        """The findings with only their first few results."""
        return replace(self, results=self.results.first(count))

    def __len__(self) -> int:
        return len(self.results)

    def __iter__(self) -> Iterator[Result]:
        return map(self.as_shown, self.results)

    def as_shown(self, result: Result) -> Result:
        """One of the `results`, with what the run adds to all of them."""
        if not self.questions.histogram:
            result.pop("histogram", None)
        if self.late is not None:
            result["late"] = self.late.get((result.get("group"), result.get("start")), 0)
        if self.left_out:
            result.update(self.left_out)
        return in_amounts(result, self.counting) if self.counting.unit else result
