"""A run's results, held in fixed memory until they are shown."""

import json
from collections.abc import Iterator, Mapping, Sequence

import numpy as np
import pyarrow as pa

from beam_sketches.model import arrays
from beam_sketches.results.answers import Result
from beam_sketches.results.exact import answer_fields, exact_answers, results_in
from beam_sketches.results.questions import Questions
from beam_sketches.store.records import ExactRecords
from beam_sketches.store.scopes import SCOPES, Scope, column_of, scopes_in, table_of_scopes
from beam_sketches.store.sorting import SortedRows

#: Single results are gathered into a table once they are so many.
_MOST_SINGLES = 1024
#: So many results at a time are turned into Python's objects.
_ROWS_AT_ONCE = 2048


class Results:
    """Gives the results by time and then by group, as often as asked, once all are added.

    They are the rows of a table. Exact records have their answers in the columns of `exact`, and any other
    result is JSON text in the column `json`. Where several `files` may have one scope, each result has the
    number of its `file`.
    """

    def __init__(self, questions: Questions, files: Sequence[str] = ()) -> None:
        self.questions = questions
        self.files = files
        fields = {"file": pa.int64(), "json": pa.large_string()} | answer_fields(questions)
        self._schema = pa.schema([*SCOPES, *pa.schema(fields)])
        self._rows = SortedRows(
            self._schema, ["end", "has_group", "group", "start", "file"], "hold the results"
        )
        self._single_scopes: list[Scope] = []
        self._single_results: list[Result] = []

    def put(self, scope: Scope, result: Result) -> None:
        """Hold one result."""
        self._single_scopes.append(scope)
        self._single_results.append(result)
        if len(self._single_scopes) >= _MOST_SINGLES:
            self._gather_singles()

    def put_all(self, rows: pa.Table) -> None:
        """Hold what `rows_of_results` or `rows_of_exact` has given. Those two may run on other threads."""
        self._rows.add(rows)

    def rows_of_results(
        self, scopes: pa.Table, results: Sequence[Result], files: np.ndarray | None = None
    ) -> pa.Table:
        """The rows for some results, one for each scope."""
        return self._table(scopes, files, {"json": arrays.text_of(map(json.dumps, results))})

    def rows_of_exact(self, records: ExactRecords, files: np.ndarray | None = None) -> pa.Table:
        """The rows for some records, which are asked the questions now."""
        return self._table(records.scopes, files, exact_answers(records, self.questions))

    def _table(self, scopes: pa.Table, files: np.ndarray | None, answers: Mapping[str, pa.Array]) -> pa.Table:
        """The columns that are not given are null."""
        columns = {name: scopes[name] for name in SCOPES.names} | dict(answers)
        columns["file"] = arrays.as_array(np.zeros(len(scopes), np.int64) if files is None else files)
        for field in self._schema:
            columns.setdefault(field.name, pa.nulls(len(scopes), field.type))
        return pa.Table.from_arrays([columns[name] for name in self._schema.names], schema=self._schema)

    def _gather_singles(self) -> None:
        if self._single_scopes:
            self._rows.add(self.rows_of_results(table_of_scopes(self._single_scopes), self._single_results))
            self._single_scopes = []
            self._single_results = []

    def __len__(self) -> int:
        return len(self._rows) + len(self._single_scopes)

    def batches(self) -> Iterator[pa.Table]:
        """All the rows in order."""
        self._gather_singles()
        return iter(self._rows)

    def first(self, count: int) -> "Results":
        """The first few results."""
        first = Results(self.questions, self.files)
        for batch in self.batches():
            first.put_all(batch.slice(0, count - len(first)))
            if len(first) == count:
                break
        return first

    def scopes(self) -> Iterator[Scope]:
        """Each result's scope."""
        for batch in self.batches():
            yield from scopes_in(batch)

    def __iter__(self) -> Iterator[Result]:
        for batch in self.batches():
            for first in range(0, len(batch), _ROWS_AT_ONCE):
                yield from self.results_in(batch.slice(first, _ROWS_AT_ONCE))

    def results_in(self, rows: pa.Table) -> Iterator[Result]:
        """The results of some rows."""
        texts = arrays.single(rows["json"])
        exact: Iterator[Result] = iter(())
        if texts.null_count:
            exact = results_in(rows.filter(texts.is_null()), self.questions)
        for text, file in zip(texts.to_pylist(), column_of(rows, "file").tolist(), strict=True):
            result = next(exact) if text is None else json.loads(text)
            yield {"file": self.files[file]} | result if self.files else result
