"""What `query` does with a batch of selected records: erase, add up, ask, and store again.

Batches are worked on by several threads, so each gives back all that it found, and changes nothing shared.
"""

from collections.abc import Iterable, Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from beam_sketches.erasure.occurrences import Occurrences
from beam_sketches.erasure.requests import Requests
from beam_sketches.formats.read_ahead import in_parallel
from beam_sketches.jobs.erasers import look_at_groups
from beam_sketches.jobs.selected import SelectedRecords, with_stored
from beam_sketches.jobs.spec import QuerySpec
from beam_sketches.model import arrays
from beam_sketches.model.errors import InputError
from beam_sketches.model.notices import Notice, collecting
from beam_sketches.results.answers import answer
from beam_sketches.results.held import Results
from beam_sketches.sketches.base import Sketch
from beam_sketches.sketches.many import sets
from beam_sketches.sketches.many.unions import unions
from beam_sketches.sketches.stored import FormatError
from beam_sketches.sketches.union import HELD_BYTES
from beam_sketches.store.records import exact_records, sketches_of, with_sketches
from beam_sketches.store.scopes import SCOPES, bounds_of_equal, column_of, scopes_in

_MOST_PATHS_NAMED = 5


@dataclass
class Answered:
    """What came of one batch."""

    #: Rows for the job's `Results`.
    results: list[pa.Table] = field(default_factory=list)
    #: Tables of `RECORDS`.
    to_save: list[pa.Table] = field(default_factory=list)
    found: Occurrences = field(default_factory=Occurrences)
    warnings: list[Notice] = field(default_factory=list)


class Sums(NamedTuple):
    """Some sets of sketches, and a table that has their `SCOPES` and the numbers of their files."""

    scopes: pa.Table
    opened: sets.Opened


class Answering:
    """The work of one job. The batches are those of its `records`."""

    def __init__(
        self, spec: QuerySpec, records: SelectedRecords, requests: Requests, results: Results
    ) -> None:
        self._spec = spec
        self._records = records
        self._requests = requests
        self._results = results

    def answer(self, batch: pa.Table) -> Answered:
        """Answer for each record; or with a union for each of those, from what `in_whole_unions` gives."""
        if self._spec.adds_up:
            return self.answer_sums(self.sums_of(batch))
        found = Occurrences()
        answered = self.answer_sums(Sums(batch, self._erased(batch, found)))
        answered.found.add(found)
        return answered

    def answer_sums(self, sums: Sums) -> Answered:
        """Answer for each of some sets of sketches."""
        answered = Answered()
        with collecting() as warnings:
            self._answer_exact(sums.scopes, sums.opened.exact, answered)
            self._answer_others(sums.scopes, sums.opened, answered)
        answered.warnings += warnings
        return answered

    def _answer_exact(self, scopes: pa.Table, exact: sets.ExactSets, answered: Answered) -> None:
        if not len(exact.places):
            return
        records = exact_records(scopes, exact)
        self._requests.matcher.look_at_columns(exact.columns, answered.found)
        answered.results.append(self._results.rows_of_exact(records, column_of(scopes, "file")[exact.places]))
        if self._spec.save:
            answered.to_save.append(records.stored())

    def _answer_others(self, all_scopes: pa.Table, opened: sets.Opened, answered: Answered) -> None:
        if not opened.others:
            return
        scopes = all_scopes.select([*SCOPES.names, "file"]).take(
            arrays.as_array(np.array(list(opened.others)))
        )
        results = []
        stored = []
        for scope, open_sketches in zip(scopes_in(scopes), opened.others.values(), strict=True):
            sketches = open_sketches()
            self._requests.matcher.look_at_sketches(sketches, answered.found)
            results.append(answer(scope, sketches, self._results.questions))
            if self._spec.save:
                stored.append([sketch.to_bytes() for sketch in sketches])
        answered.results.append(self._results.rows_of_results(scopes, results, column_of(scopes, "file")))
        if self._spec.save:
            answered.to_save.append(with_sketches(scopes, sets.stored_bytes(stored)))

    def _erased(self, batch: pa.Table, found: Occurrences) -> sets.Opened:
        """The batch's sketches without the requested items. What they had goes to `found` as they open."""
        look_at_groups(self._requests, batch, self._records.description.groups, found)
        exact, others = sets.opened(sketches_of(batch))
        columns, matches = self._requests.erased_from_columns(exact.columns)
        found.add_matches(matches)

        def erased_at(row: int) -> list[Sketch]:
            sketches = self._records.sketches(batch, row)
            found.add_matches(self._requests.erase_from(sketches))
            return sketches

        return sets.Opened(exact._replace(columns=columns), {row: partial(erased_at, row) for row in others})

    # Unions.

    def in_whole_unions(self, batches: Iterable[pa.Table], found: Occurrences) -> Iterator[pa.Table]:
        """The records without the requested items, in batches that each have all the parts of their unions.

        Where the parts of one union grow large, they are added up early, and go on as one record.
        """
        waiting: list[pa.Table] = []
        first_part_bytes = 0
        for batch in self._all_erased(batches, found):
            # The last record that waits shows whether the batch begins another union.
            before = [waiting[-1][-1:]] if waiting else []
            bounds = bounds_of_equal(pa.concat_tables([*before, batch]), self._records.union_keys)
            if bounds[-2] > 0:
                last_union_start = int(bounds[-2]) - len(before)
                yield pa.concat_tables([*waiting, batch[:last_union_start]]).combine_chunks()
                waiting = []
                first_part_bytes = 0
                batch = batch[last_union_start:]
            waiting.append(batch)
            if sum(table.nbytes for table in waiting) - first_part_bytes > max(HELD_BYTES, first_part_bytes):
                scopes, opened = self._added_up(pa.concat_tables(waiting).combine_chunks(), only_asked=False)
                waiting = [with_stored(scopes, sets.stored_again(opened))]
                first_part_bytes = waiting[0].nbytes
        if waiting:
            yield pa.concat_tables(waiting).combine_chunks()

    def _all_erased(self, batches: Iterable[pa.Table], found: Occurrences) -> Iterator[pa.Table]:
        if not self._requests.items:
            yield from batches
            return

        def erased(batch: pa.Table) -> tuple[pa.Table, Occurrences]:
            found_in_batch = Occurrences()
            return with_stored(batch, sets.stored_again(self._erased(batch, found_in_batch))), found_in_batch

        with closing(in_parallel(erased, batches)) as erased_batches:
            for batch, found_in_batch in erased_batches:
                found.add(found_in_batch)
                yield batch

    def sums_of(self, batch: pa.Table) -> Sums:
        """The unions of a batch that `in_whole_unions` has given."""
        needs_columns = bool(self._spec.every) or len(batch) >= sets.FEWEST
        return self._added_up(batch, only_asked=needs_columns and not self._spec.save)

    def _added_up(self, batch: pa.Table, only_asked: bool) -> Sums:
        bounds = bounds_of_equal(batch, self._records.union_keys)
        exact, others = unions(sketches_of(batch), bounds, self._spec.memory, only_asked)

        def union_at(place: int) -> list[Sketch]:
            with self._naming_files(batch[bounds[place] : bounds[place + 1]]):
                return others[place]()

        opened = sets.Opened(exact, {place: partial(union_at, place) for place in others})
        return Sums(self._records.rows_of_unions(batch, bounds), opened)

    @contextmanager
    def _naming_files(self, parts: pa.Table) -> Iterator[None]:
        """An error in adding up these records names the file of a damaged one, or else those of all."""
        try:
            yield
        except ValueError as error:
            if isinstance(error, FormatError):
                for row in range(len(parts)):
                    self._records.sketches(parts, row)
            files = dict.fromkeys(column_of(parts, "file").tolist())
            paths = [self._records.paths[file] for file in files]
            raise InputError(f"cannot add up {_first_few(paths)}: {error}") from error


def _first_few(paths: list[str]) -> str:
    shown = paths[:_MOST_PATHS_NAMED]
    if len(paths) > len(shown):
        shown.append("...")
    return ", ".join(shown)
