"""`Ingest`: columns become events, and the rows that cannot are refused."""

import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from functools import partial

import numpy as np
import pyarrow as pa

from beam_sketches.ingest.columns import Column, as_words, read_each
from beam_sketches.ingest.conventions import Conventions
from beam_sketches.ingest.items import item_column, normalized_items, read_items
from beam_sketches.ingest.layout import FEEDS, ROLES, Layout, parts_of
from beam_sketches.ingest.names import fold, with_keywords
from beam_sketches.ingest.numbers import Quantity, read_numbers
from beam_sketches.ingest.times import Clock, joined_times
from beam_sketches.ingest.values import ValueReader
from beam_sketches.model.arrays import Rejects, as_array, reject
from beam_sketches.model.batch import Batch, constant
from beam_sketches.model.errors import InputError, NoItemError
from beam_sketches.model.operations import OP_NAMES, Op
from beam_sketches.model.quantities import MAX_COUNT, NO_TIME, whole_number
from beam_sketches.model.times.spans import start_of, step_of

_FOR_FILES_ONLY = re.compile(
    r" \(by number if the file has no header\)|; --encoding names the file's encoding"
)
#: Ends advice that names a keyword which `update` does not take.
ELSEWHERE = " (on a transform, or bs.read)"
#: Stands among the rejects for a row that has no item, and is left out as the user asked.
SKIPPED = NoItemError("the row is left out")
_MOST_WORDS = 1000
#: How exports spell a mark that is not set, once folded. MySQL has a date of zeros for it.
_UNSET = re.compile(r"[0_:.]*|f|false|n|no|null|none|nan|nat|\\n")
_SEQ = Quantity("seq", partial(whole_number, name="seq", least=-MAX_COUNT), -MAX_COUNT)


class Ingest:
    """Reads the columns of one source. A row with no operation has the `default` one."""

    def __init__(self, layout: Layout, conventions: Conventions, default: Op = Op.INSERT) -> None:
        self.layout, self._conventions, self._default = layout, conventions, default
        self._clock = Clock(layout.time_format, conventions.time_unit, layout.counting.time_zone)
        self._meanings = OP_NAMES | {"": default} | layout.own_words
        self._values = ValueReader(layout, self._clock)
        #: The words that were met in the op column, if the layout has words of its own.
        self.words: set[str] = set()

    def events(self, columns: Mapping[str, Column], rejects: Rejects, decimal: str | None = ".") -> Batch:
        """An event for each row, which for those added to `rejects` is meaningless.

        `decimal` is the decimal mark of text, if known. A fault of a whole column is an `InputError`.
        The cause of a row that is left out on purpose is `SKIPPED`.
        """
        with self._advising("item", rejects) as refused:
            batch = read_items(self.items(columns, refused), refused)
        ops, values, times, seqs = (
            constant(len(batch), self._default, np.uint8),
            batch.value,
            batch.time,
            batch.seq,
        )
        unknown: set[int] = set()
        if "op" in columns:
            with self._advising("op", rejects) as refused:
                ops = self._ops(columns["op"], refused)
            unknown = {*refused}
        self._settle_empty(ops, unknown, rejects)
        if "time" in columns:
            with self._advising("time", rejects) as refused:
                times = self._times(parts_of(columns, "time"), refused)
        if "value" in columns or self.layout.counting.unit or ops.max(initial=Op.INSERT) != Op.INSERT:
            with self._advising("value" if "value" in columns else "op", rejects) as refused:
                ops, values = self._values.read(
                    ops, columns.get("value"), self.layout.decimal or decimal, refused
                )
        if "seq" in columns:
            seqs = read_numbers(_SEQ, ".", columns["seq"], rejects)
        return replace(batch, op=ops, value=values, time=times, seq=seqs)

    def items(self, columns: Mapping[str, Column], rejects: Rejects) -> Column:
        """The items alone, as one column."""
        column = item_column(parts_of(columns, "item"), self._conventions.longest_item, rejects)
        rules = self.layout.counting.normalize
        return normalized_items(column, rules, rejects) if rules else column

    def only_dated(self, columns: Mapping[str, Column], batch: Batch) -> np.ndarray:
        """The rows of the forgets whose time is a date alone, and which so act as their day begins."""
        rows = np.flatnonzero(batch.op == Op.FORGET)
        if len(parts := parts_of(columns, "time")) != 1:
            return rows[:0]
        times = batch.time[rows]
        rows = rows[start_of(step_of("day", self.layout.clock_zone), times) == times]
        column = parts[0]
        return rows[
            self._clock.only_dates(
                [column[row] for row in rows] if isinstance(column, list) else column.take(as_array(rows))
            )
        ]

    def _settle_empty(self, ops: np.ndarray, unknown: set[int], rejects: Rejects) -> None:
        """A row with no item may be left out, unless it would have erased something."""
        harmless = (Op.INSERT, Op.SUBTRACT) if self.layout.retracts else (Op.INSERT,)
        rows = [row for row, cause in rejects.items() if type(cause) is NoItemError and row not in unknown]
        if rows := np.array(rows, np.int64)[np.isin(ops[rows], harmless)].tolist():
            can_skip = not self._conventions.exact_names and not self.layout.lists_requests
            advice = "; --skip-empty leaves such rows out" if can_skip else ""
            refusal = TypeError(self.worded(f"{rejects[rows[0]]}{advice}"))
            rejects |= dict.fromkeys(rows, SKIPPED if self.layout.skip_empty else refusal)

    def worded(self, message: str) -> str:
        """A message whose advice names flags, for whoever uses this entrance."""
        if self._conventions.names_flags:
            return message
        worded = with_keywords(message := _FOR_FILES_ONLY.sub("", message))
        return worded + ELSEWHERE * (worded != message and self._conventions.exact_names)

    @contextmanager
    def _advising(self, role: str, rejects: Rejects) -> Iterator[Rejects]:
        """Errors about a column that the user did not ask for say how to leave it out."""
        layout, refused = self.layout, Rejects()
        asked = role in layout.required or layout.format in FEEDS or self._conventions.exact_names
        way_out = "" if asked else f"; if that column is not the {ROLES[role]}, --{role} '' leaves it out"
        try:
            yield refused
        except InputError as error:
            error.args = (self.worded(f"{error}{way_out}"),)
            raise
        for cause in {*refused.values()}:
            cause.args = (self.worded(f"{cause}{way_out}"),)
        for row, cause in refused.items():
            rejects.setdefault(row, cause)

    def _ops(self, column: Column, rejects: Rejects) -> np.ndarray:
        if isinstance(column, list) or not pa.types.is_dictionary(column.type):
            column = as_words(column, "op", rejects).dictionary_encode()
        words = as_words(column.dictionary, "op", rejects)
        if self.layout.own_words and len(self.words) < _MOST_WORDS:
            met = words.take(column.indices.unique()[:_MOST_WORDS]).to_pylist()
            self.words.update(fold(word or "") for word in met)
        coded = pa.DictionaryArray.from_arrays(column.indices, words, safe=False)
        return read_each(self._op, self._default, coded, rejects, np.uint8)

    def _op(self, word: str) -> Op:
        if self.layout.forget_if:
            return self._default if _UNSET.fullmatch(fold(word)) else Op.FORGET
        # Once users name their own words for forgetting, their other words are things that happened.
        if fold(word) in self._meanings or self.layout.own_words:
            return self._meanings.get(fold(word), Op.INSERT)
        raise ValueError(
            f"unknown operation {word!r:.80}; the operations are {', '.join(OP_NAMES)}. "
            "To use your own words, name those that mean forget with --forget-when, "
            "and those that take one row back with --retract-when"
        )

    def _times(self, parts: list[Column], rejects: Rejects) -> np.ndarray:
        times = self._clock.read("time", joined_times(parts, rejects), rejects)
        needed = self._conventions.times_for_all or (self.layout.time and self._default == Op.INSERT)
        if needed and times.min(initial=0) == NO_TIME:
            reject(rejects, times == NO_TIME, "the row has no time")
        return times
