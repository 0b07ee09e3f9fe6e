"""What a count gives back. Beam's workers send these as JSON."""

from collections.abc import Sequence
from copy import deepcopy
from dataclasses import dataclass, field
from typing import NamedTuple

from beam_sketches.erasure.occurrences import Matches, Occurrences
from beam_sketches.erasure.requests import Requests
from beam_sketches.formats.feeds import seen
from beam_sketches.jobs.report.below_zero import Subtractions, taken_by_contractions
from beam_sketches.jobs.report.task import Task
from beam_sketches.model.notices import Notice, collecting
from beam_sketches.results.answers import Result, answer
from beam_sketches.results.findings import Stream
from beam_sketches.results.held import Results
from beam_sketches.sketches.base import Sketch
from beam_sketches.store.records import ExactRecords
from beam_sketches.store.saved import SavedSketches
from beam_sketches.store.scopes import Scope


@dataclass
class PieceSummary:
    """What is known of a piece of a file once it is read."""

    #: The number of the piece's file.
    file: int
    events: int = 0
    #: How many rows were left out for having no item.
    skipped: int = 0
    #: How many rows were left out by --since and --until.
    outside: int = 0
    bad_rows: int = 0
    #: How many of the bad rows are, or read like, forgets.
    bad_forgets: int = 0
    #: How many of each stream's events are older than the last that its resumed sketches had.
    late: list[tuple[Stream, int]] = field(default_factory=list)
    #: How many insertions may precede a forget that the resumed sketches have applied.
    backfilled: int = 0
    #: Whether any forget had a date alone, and whether any event had a time of day.
    has_dated_forgets: bool = False
    has_times_of_day: bool = False
    #: The words met in the op column, if the user mapped any.
    op_words: list[str] = field(default_factory=list)
    #: By role, the columns that were taken though the user did not name them.
    guessed: dict[str, str] = field(default_factory=dict)
    #: The tables that were taken from a change feed.
    tables: list[str] = field(default_factory=list)
    #: The bytes of its `SeenChanges`, if they are to be saved.
    seen_changes: bytes = b""
    found: Occurrences = field(default_factory=Occurrences)
    #: These are followed only where negative values subtract.
    subtractions: Subtractions = field(default_factory=Subtractions)
    notices: list[Notice] = field(default_factory=list)
    #: A warning, if the times look like numbers of another kind.
    early_times: str | None = None


class Answer(NamedTuple):
    """A scope's result, with what came to light in working it out."""

    scope: Scope
    result: Result
    notices: list[Notice]
    matches: Matches
    #: How many events the sketches had taken.
    events: int
    #: Where negative values subtract, how much the counts have lost by that, if it is known.
    taken: int | None = None


class Answered(NamedTuple):
    """A scope's sketches without the requested items, and the answer that they gave."""

    sketches: list[Sketch]
    answer: Answer


def answered(
    scope: Scope, built: Sequence[Sketch], task: Task, requests: Requests, already_erased: bool = False
) -> Answered:
    """Erase the requested items and ask the questions. The `built` sketches do not change."""
    sketches, matches = without_requested(built, requests, already_erased)
    with collecting() as notices:
        result = answer(scope, sketches, task.questions)
    taken = taken_by_contractions(built) if task.layout.negatives else None
    return Answered(sketches, Answer(scope, result, list(notices), matches, built[0].events, taken))


def without_requested(
    built: Sequence[Sketch], requests: Requests, already_erased: bool
) -> tuple[list[Sketch], Matches]:
    """Copies of the sketches without the requested items; or the same ones, if they have none of those."""
    if already_erased or not requests.items:
        return list(built), Matches()
    copies = deepcopy(list(built))
    return copies, requests.erase_from(copies)


class Outcome:
    """All that a count found."""

    def __init__(self, task: Task) -> None:
        self.results = Results(task.questions)
        self.to_save = SavedSketches()
        self.pieces: list[PieceSummary] = []
        #: The different notices that did not come from reading a piece, in order.
        self.notices: dict[Notice, None] = {}
        self.found = Occurrences()
        #: The `taken` of each stream's latest answer, where negative values subtract.
        self.taken_by_stream: dict[Stream, int | None] = {}
        self._subtracts = bool(task.layout.negatives)
        self._events_of_exact = 0
        self._events_by_stream: dict[Stream, int] = {}
        self._is_running = bool(task.plan.every)

    def add(self, answer: Answer) -> None:
        """Take in a scope's answer."""
        scope = answer.scope
        # A running result with no end is that of a stream with no events, and so with no tick.
        if scope.end is not None or not self._is_running:
            self.results.put(scope, answer.result)
        self.notices.update(dict.fromkeys(answer.notices))
        self.found.add_matches(answer.matches)
        stream = (scope.group, scope.start)
        if self._subtracts and answer.events >= self._events_by_stream.get(stream, 0):
            self.taken_by_stream[stream] = answer.taken
        self._events_by_stream[stream] = max(self._events_by_stream.get(stream, 0), answer.events)

    def add_exact(self, records: ExactRecords) -> None:
        """Ask many records the questions, and take in their answers."""
        self.results.put_all(self.results.rows_of_exact(records))
        self._events_of_exact += sum(int(counts.sum()) for counts in records.columns[0].tallies().values())

    @property
    def seen_changes(self) -> bytes:
        """The bytes of the `SeenChanges` of all files of a feed."""
        return seen.joined(piece.seen_changes for piece in self.pieces)

    @property
    def events_read(self) -> int:
        """How many events the files had."""
        return sum(piece.events for piece in self.pieces)

    @property
    def events_counted(self) -> int:
        """How many events the results hold, going by the latest result of each stream."""
        return sum(self._events_by_stream.values()) + self._events_of_exact
