"""`Ingest`: columns become events, and the rows that cannot are refused."""

import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from functools import cached_property, partial

import numpy as np
import pyarrow as pa

from beam_sketches.ingest.columns import Column, as_words, read_each, take_rows
from beam_sketches.ingest.conventions import Conventions
from beam_sketches.ingest.items import in_order_of_fields, item_column, normalized_items, read_items
from beam_sketches.ingest.layout import FEEDS, ROLES, Layout, parts_of
from beam_sketches.ingest.names import fold, with_keywords
from beam_sketches.ingest.numbers import Quantity, read_numbers
from beam_sketches.ingest.time_parts import joined_times
from beam_sketches.ingest.times import Clock
from beam_sketches.ingest.values import ValueReader
from beam_sketches.model.arrays import Rejects, reject
from beam_sketches.model.batch import Batch, constant
from beam_sketches.model.errors import InputError, NoItemError
from beam_sketches.model.operations import OP_NAMES, Op
from beam_sketches.model.quantities import MAX_COUNT, NO_TIME, whole_number
from beam_sketches.model.times.spans import start_of, step_of

#: Matches the advice in messages that is of no use to someone who gives Python's objects.
_FOR_FILES_ONLY = re.compile(
    r" \(by number if the file has no header\)|; --encoding names the file's encoding"
)
#: Ends advice that names a keyword which `update` does not take.
ELSEWHERE = " (on a transform, or bs.read)"
#: Stands among the rejects for a row that has no item, and is left out as the user asked.
SKIPPED = NoItemError("the row is left out")
_MOST_WORDS = 1000
#: Matches how exports spell a mark that is not set, once folded: "", "0", "false", or MySQL's date of zeros.
_UNSET = re.compile(r"[0_:.]*|f|false|n|no|null|none|nan|nat|\\n")
_SEQ = Quantity("seq", partial(whole_number, name="seq", least=-MAX_COUNT), least=-MAX_COUNT)


class Ingest:
    """Reads the columns of one source. A row with no operation has the `default` one."""

    def __init__(self, layout: Layout, conventions: Conventions, default: Op = Op.INSERT) -> None:
        self.layout = layout
        self._conventions = conventions
        self._default = default
        self._clock = Clock(layout.time_format, conventions.time_unit, layout.counting.time_zone)
        self._op_by_word = OP_NAMES | {"": default} | layout.own_words
        #: The words that were met in the op column, if the layout has words of its own.
        self.words: set[str] = set()

    @cached_property
    def _value_reader(self) -> ValueReader:
        return ValueReader(self.layout, self._clock)

    def events(self, columns: Mapping[str, Column], rejects: Rejects, decimal: str | None = ".") -> Batch:
        """An event for each row. Bad rows are added to `rejects`, and their events are meaningless.

        `decimal` is the decimal mark of text, if known. A fault of a whole column is an `InputError`.
        The cause of a row that is left out on purpose is `SKIPPED`.
        """
        with self._advising("item", rejects) as refused:
            batch = read_items(self.items(columns, refused), refused)

        ops = constant(len(batch), self._default, np.uint8)
        rows_with_bad_op: set[int] = set()
        if "op" in columns:
            with self._advising("op", rejects) as refused:
                ops = self._read_ops(columns["op"], refused)
            rows_with_bad_op = set(refused)
        self._settle_rows_without_item(ops, rows_with_bad_op, rejects)

        times = batch.time
        if "time" in columns:
            with self._advising("time", rejects) as refused:
                times = self._read_times(parts_of(columns, "time"), refused)

        values = batch.value
        highest_op = ops.max(initial=Op.INSERT)
        if "value" in columns or self.layout.counting.unit or highest_op > Op.FORGET:
            decimal = self.layout.decimal or decimal
            with self._advising("value" if "value" in columns else "op", rejects) as refused:
                ops, values = self._value_reader.read(ops, columns.get("value"), decimal, refused)
        elif highest_op == Op.FORGET:
            # An insertion counts once, and a forget has the value 0.
            values = (ops == Op.INSERT).astype(np.int64)

        seqs = batch.seq
        if "seq" in columns:
            seqs = read_numbers(_SEQ, ".", columns["seq"], rejects)
        return replace(batch, op=ops, value=values, time=times, seq=seqs)

    def items(self, columns: Mapping[str, Column], rejects: Rejects) -> Column:
        """The items alone, as one column."""
        parts = in_order_of_fields(parts_of(columns, "item"), self.layout.item_fields)
        column = item_column(parts, self._conventions.longest_item, rejects)
        rules = self.layout.counting.normalize
        return normalized_items(column, rules, rejects) if rules else column

    def only_dated(self, columns: Mapping[str, Column], batch: Batch) -> np.ndarray:
        """The rows of the forgets whose time is a date alone, and which so act as their day begins."""
        time_columns = parts_of(columns, "time")
        if len(time_columns) != 1:
            return np.zeros(0, np.int64)
        forgets = np.flatnonzero(batch.op == Op.FORGET)
        times = batch.time[forgets]
        day = step_of("day", self.layout.clock_zone)
        at_midnight = forgets[start_of(day, times) == times]
        is_date_alone = self._clock.only_dates(take_rows(time_columns[0], at_midnight))
        return at_midnight[is_date_alone]

    def worded(self, message: str) -> str:
        """The message with its advice, which names flags, put in the words of this entrance."""
        if self._conventions.names_flags:
            return message
        with_flags = _FOR_FILES_ONLY.sub("", message)
        reworded = with_keywords(with_flags)
        if reworded != with_flags and self._conventions.exact_names:
            return reworded + ELSEWHERE
        return reworded

    def _settle_rows_without_item(
        self, ops: np.ndarray, rows_with_bad_op: set[int], rejects: Rejects
    ) -> None:
        """Mark the rejects that have no item as `SKIPPED` if the user asked for that, or else advise it.

        A row that would have erased something stays refused as it is, as does one that might have.
        """
        without_item = [
            row
            for row, cause in rejects.items()
            if type(cause) is NoItemError and row not in rows_with_bad_op
        ]
        harmless_ops = (Op.INSERT, Op.SUBTRACT) if self.layout.retracts else (Op.INSERT,)
        is_harmless = np.isin(ops[without_item], harmless_ops)
        rows = np.array(without_item, np.int64)[is_harmless].tolist()
        if not rows:
            return
        can_skip = not self._conventions.exact_names and not self.layout.lists_requests
        advice = "; --skip-empty leaves such rows out" if can_skip else ""
        refusal = TypeError(self.worded(f"{rejects[rows[0]]}{advice}"))
        rejects.update(dict.fromkeys(rows, SKIPPED if self.layout.skip_empty else refusal))

    @contextmanager
    def _advising(self, role: str, rejects: Rejects) -> Iterator[Rejects]:
        """Gives a dict for the bad rows of one role's column, and adds them to `rejects` at the end.

        Their causes, and an `InputError` from the block, are `worded` for this entrance. If the user did not
        ask for the column, they also say how to leave it out.
        """
        layout = self.layout
        needed = layout.required | layout.optional
        asked = role in needed or layout.format in FEEDS or self._conventions.exact_names
        way_out = "" if asked else f"; if that column is not the {ROLES[role]}, --{role} '' leaves it out"
        refused: Rejects = {}
        try:
            yield refused
        except InputError as error:
            error.args = (self.worded(f"{error}{way_out}"),)
            raise
        # Many rows may share one cause, which must be reworded only once.
        for cause in set(refused.values()):
            cause.args = (self.worded(f"{cause}{way_out}"),)
        for row, cause in refused.items():
            rejects.setdefault(row, cause)

    def _read_ops(self, column: Column, rejects: Rejects) -> np.ndarray:
        """Each row's operation. The column's different words are also noted in `words`."""
        if isinstance(column, list) or not pa.types.is_dictionary(column.type):
            column = as_words(column, "op", rejects).dictionary_encode()
        words = as_words(column.dictionary, "op", rejects)
        if self.layout.own_words and len(self.words) < _MOST_WORDS:
            met = words.take(column.indices.unique()[:_MOST_WORDS]).to_pylist()
            self.words.update(fold(word or "") for word in met)
        coded = pa.DictionaryArray.from_arrays(column.indices, words, safe=False)
        return read_each(self._op_meant_by, self._default, coded, rejects, np.uint8)

    def _op_meant_by(self, word: str) -> Op:
        """The operation for a word of the op column, or for a cell of the column of --forget-if."""
        folded = fold(word)
        if self.layout.forget_if:
            return self._default if _UNSET.fullmatch(folded) else Op.FORGET
        if folded in self._op_by_word:
            return self._op_by_word[folded]
        # Once users name their own words for forgetting, their other words are things that happened.
        if self.layout.own_words:
            return Op.INSERT
        raise ValueError(
            f"unknown operation {word!r:.80}; the operations are {', '.join(OP_NAMES)}. "
            "To use your own words, name those that mean forget with --forget-when, "
            "and those that take one row back with --retract-when"
        )

    def _read_times(self, parts: list[Column], rejects: Rejects) -> np.ndarray:
        """Each row's time, from the columns that hold its parts."""
        times = self._clock.read("time", joined_times(parts, self.layout, rejects), rejects)
        needed = self._conventions.times_for_all or (self.layout.time and self._default == Op.INSERT)
        if needed and times.min(initial=0) == NO_TIME:
            reject(rejects, times == NO_TIME, "the row has no time")
        return times
