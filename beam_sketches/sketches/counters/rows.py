"""The rows of a table of counters in memory: their arrays, how those grow, and copies to read.

Rows are narrow, with counts of 32 bits, until the table needs more. Arrays are sized for what the budget
will hold, and rows are moved within them, so that no large array is in memory twice.
"""

from copy import deepcopy

import numpy as np
from typing_extensions import Self

from beam_sketches.ingest.items import insertions
from beam_sketches.jit import frozen
from beam_sketches.model.batch import Batch, gather_bytes
from beam_sketches.model.hashing import key_of
from beam_sketches.model.items import COMPOSITE_MARK, Item, Kind, decode_item
from beam_sketches.model.quantities import MAX_COUNT
from beam_sketches.sketches.common.bulk import in_key_order, resize
from beam_sketches.sketches.common.timeline import Timeline
from beam_sketches.sketches.counters import history, layout, loop, upkeep

# The arrays of a new table. Nothing can be written to them, so all tables share them.
_NO_SLOTS = np.zeros(1, np.uint32)
_NO_ROWS = np.zeros(0, layout.row_type(wide=False, chained=False))
_NO_CHAINED_ROWS = np.zeros(0, layout.row_type(wide=False, chained=True))
_NO_TEXT = np.zeros(0, np.uint8)
_NO_CHECKPOINTS = np.zeros(0, layout.checkpoint_type(wide=False))
_NO_BITS = np.zeros(0, np.int32)

#: The fields that rows have with or without a chain.
_COMMON_FIELDS = list(layout.ROW.names or ())
#: Until a table is this full, it is too early to tell what it will hold.
_TELLING_FILL = 0.01
#: The size that is assumed for an item's text before there is any.
_TYPICAL_ITEM_BYTES = 16
#: A nearly empty table expects one in so many of the keys that its budget has room for.
_FIRST_KEYS_DIVISOR = 8
#: An array aims at so many times the entries that a full table is expected to have.
_HEADROOM = 1.02
# An array that grows gains at least one part in so many, plus so many entries.
_LEAST_GAIN_DIVISOR = 32
_EXTRA_ENTRIES = 4
# It also gains so many entries for each row just deleted, up to one part in so many.
_GAIN_PER_DELETED = 2
_MOST_GAIN_DIVISOR = 4
#: The items' text grows by an eighth, plus so many bytes.
_EXTRA_TEXT_BYTES = 64
#: A full array is tidied if more than one in so many of its rows are deleted.
_ROWS_PER_GAP = 64


def _converted(rows: np.ndarray, row_type: np.dtype) -> np.ndarray:
    """A copy of the rows in another type. If only that type has chains, their ends are left unset."""
    if rows.dtype.names == row_type.names:
        return rows.astype(row_type)
    converted = np.empty(len(rows), row_type)
    converted[_COMMON_FIELDS] = rows[_COMMON_FIELDS]
    return converted


def _slots_for(rows: int) -> int:
    """The length of a hash index for so many rows: a power of two that they fill to two thirds at most."""
    return 1 << (3 * rows // 2).bit_length()


def named_insertions(text: np.ndarray, starts: np.ndarray, labels: np.ndarray) -> Batch:
    """An insertion of the item of each row that has one of these labels, and its text from this start."""
    ends = starts + layout.text_sizes(labels)
    kinds = ((labels - 1) % layout.LABEL_KINDS).astype(np.uint8)
    # A label does not tell a composite item from text, but no text begins with its mark.
    texts = np.flatnonzero((kinds == Kind.TEXT) & (ends > starts))
    kinds[texts[text[starts[texts]] == ord(COMPOSITE_MARK)]] = Kind.COMPOSITE
    return insertions(text, starts, ends, kinds)


class RowArrays:
    """Rows in order of admission, their hash index, their text and their checkpoints.

    A row's *number* is its place in `rows`. A deleted row leaves a gap there until the next `tidy`.
    """

    def __init__(self, scalars: np.ndarray, chained: bool) -> None:
        self.scalars = scalars
        self.timeline = Timeline()
        self._chained = chained
        self.slots = _NO_SLOTS
        self.rows = _NO_CHAINED_ROWS if chained else _NO_ROWS
        self.text = _NO_TEXT
        self.checkpoints = _NO_CHECKPOINTS

    @property
    def points(self) -> layout.Points:
        """The checkpoints as the compiled loops take them, which is None without history."""
        return self.checkpoints if self._chained else None

    def __getitem__(self, name: str) -> int:
        """One of the scalars."""
        return self.scalars[name].item()

    @property
    def _stamp_bits(self) -> int:
        """The bits of one stored time."""
        return self.timeline.scalars["stamp_bits"].item() if self._chained else 0

    @property
    def fill(self) -> float:
        """The share of the budget that is taken."""
        return (self["used"] + self["stamps"] * self._stamp_bits) / self["budget"]

    # Reading.

    def column(self, name: str) -> np.ndarray:
        """A view of one field of all rows, deleted ones too. It may be narrow."""
        return self.rows[name][: self["rows"]]

    def live(self) -> np.ndarray:
        """The numbers of the rows that were not deleted."""
        return np.flatnonzero(self.column("key") != layout.NONE)

    def sorted(self, numbers: np.ndarray) -> np.ndarray:
        """Row numbers in the order of their keys, which does not depend on the order of admission.

        The given array is overwritten.
        """
        return in_key_order(self.column("key"), numbers, layout.KEY_BITS)

    def take(self, numbers: np.ndarray) -> np.ndarray:
        """A copy of these rows, as `layout.ROW`."""
        return _converted(self.rows.take(numbers), layout.ROW)

    def by_key(self) -> np.ndarray:
        """A copy of the live rows, in the order of their keys."""
        return self.take(self.sorted(self.live()))

    def row_of(self, item_hash: int) -> int:
        """The number of an item's row, or `layout.NONE`."""
        return loop.row_of(self.slots, self.rows, key_of(item_hash, layout.KEY_BITS))

    def spelling(self, label: int, at: int) -> tuple[bytes, int]:
        """The bytes and kind of the item with this `label` and `text_at`."""
        size, kind = divmod(label - 1, layout.LABEL_KINDS)
        return self.text[at : at + size].tobytes(), kind

    def item(self, row: np.void) -> Item:
        """The item that a row with text counts."""
        data, kind = self.spelling(int(row["label"]), int(row["text_at"]))
        return decode_item(data, kind)

    def named_items(self) -> Batch:
        """An insertion of each item whose text the table keeps."""
        numbers = np.flatnonzero(self.column("label"))
        starts = self.column("text_at")[numbers].astype(np.int64)
        return named_insertions(self.text, starts, self.column("label")[numbers])

    def text_of(self, numbers: np.ndarray) -> np.ndarray:
        """These rows' text, end to end."""
        if not self["text"]:
            return _NO_TEXT
        starts = self.rows["text_at"][numbers].astype(np.int64)
        sizes = layout.text_sizes(self.rows["label"][numbers])
        text = np.empty(sizes.sum(), np.uint8)
        ends = np.add(starts, sizes, out=sizes)
        gather_bytes(frozen(self.text), frozen(starts), frozen(ends), text)
        return text

    def chains(self, numbers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The numbers of these rows' checkpoints, chain after chain, and each chain's length."""
        lengths = np.zeros(len(numbers), np.int32)
        links = np.empty(self["stamps"], np.int32)  # enough, since each checkpoint has a timestamp or two
        count = history.follow(self.rows, self.checkpoints, numbers, lengths, links) if self._chained else 0
        return links[:count], lengths

    def contents(self) -> layout.Contents:
        """A copy of the live rows, with their text and checkpoints."""
        numbers = self.sorted(self.live())
        links, chain_lengths = self.chains(numbers)
        return layout.Contents(
            rows=self.take(numbers),
            text=self.text_of(numbers),
            checkpoints=self.checkpoints.take(links).astype(layout.CHECKPOINT),
            chain_lengths=chain_lengths,
        )

    # Writing.

    def take_in(self, contents: layout.Contents) -> None:
        """Hold these rows and no others, as narrow rows if they fit."""
        rows = contents.rows
        sizes = layout.text_sizes(rows["label"])
        largest_in_rows = max(rows[name].max(initial=0) for name in ("low", "slack", "extra_mass"))
        largest = max(self["inserted"], len(contents.text), largest_in_rows)
        wide = bool(largest > layout.NARROW_COUNT or sizes.max(initial=0) > layout.NARROW_ITEM)
        self.rows = rows
        self.text = contents.text
        self.checkpoints = contents.checkpoints
        self.scalars["rows"] = len(rows)
        self._retype(wide)
        self.rows["text_at"] = np.cumsum(sizes) - sizes
        if self._chained:
            self._link(contents.chain_lengths)
        self.tidy()

    def _retype(self, wide: bool) -> None:
        """Copy the rows and checkpoints to arrays of the wide or the narrow type, and note its limits."""
        self.rows = _converted(self.rows, layout.row_type(wide, self._chained))
        if self._chained:
            self.checkpoints = self.checkpoints.astype(layout.checkpoint_type(wide))
        else:
            self.checkpoints = _NO_CHECKPOINTS
        self.scalars["most"] = MAX_COUNT if wide else layout.NARROW_COUNT
        self.scalars["longest_item"] = MAX_COUNT if wide else layout.NARROW_ITEM

    def _link(self, lengths: np.ndarray) -> None:
        """Link checkpoints that lie end to end into chains of these lengths, one for each row in turn."""
        ends = np.cumsum(lengths)
        has_chain = lengths > 0
        self.checkpoints["next"] = np.arange(1, len(self.checkpoints) + 1)
        self.checkpoints["next"][ends[has_chain] - 1] = layout.NONE
        self.column("oldest")[:] = np.where(has_chain, ends - lengths, layout.NONE)
        self.column("newest")[:] = np.where(has_chain, ends - 1, layout.NONE)
        self.scalars["checkpoints"] = len(self.checkpoints)
        self.scalars["free_checkpoint"] = layout.NONE

    def _gather_checkpoints(self) -> None:
        """Copy the checkpoints that are in use to a new array. There must be no deleted rows."""
        links, lengths = self.chains(self.live())
        self.checkpoints = self.checkpoints.take(links)
        self._link(lengths)

    def part(self, numbers: np.ndarray) -> Self:
        """A copy of the table with only these rows. `tidy` must follow."""
        # `deepcopy` takes what is in its memo as copied already. The long arrays are replaced below or by
        # `tidy`.
        memo = {id(array): array for array in (self.slots, self.rows, self.text, self.checkpoints)}
        twin = deepcopy(self, memo)
        twin.slots = _NO_SLOTS
        twin.rows = self.rows.take(numbers)
        twin.scalars["rows"] = len(numbers)
        if self._chained:
            twin._gather_checkpoints()
        return twin

    def delete(self, leaving: np.ndarray) -> None:
        """Delete the rows of a mask. `tidy` must follow."""
        self.column("key")[np.flatnonzero(leaving)] = layout.NONE

    def bits(self) -> np.ndarray:
        """Close the gaps between the rows, and give each one's stored bits. `tidy` must follow."""
        self.slots = _NO_SLOTS
        bits = np.empty(self["rows"], np.int32)
        upkeep.close_gaps(self.scalars, self.rows, self.points, self._stamp_bits, bits)
        return bits[: self["rows"]]

    def tidy(self, coming: int = 0) -> None:
        """Drop all that deleted rows left, count the stored bits anew, and leave room for `coming` events."""
        self.slots = _NO_SLOTS  # frees the old index before the new one is made
        rows_before = self["rows"]
        text_bytes = upkeep.close_gaps(self.scalars, self.rows, self.points, 0, _NO_BITS)
        live_rows = self["rows"]
        capacity = self._capacity(live_rows, coming, deleted=rows_before - live_rows)
        resize(self, "rows", capacity)
        if self._chained and self["stamps"] < len(self.checkpoints) // 2:
            self._gather_checkpoints()

        if live_rows:
            bytes_per_item = text_bytes / live_rows
        elif self["named"]:
            bytes_per_item = _TYPICAL_ITEM_BYTES
        else:
            bytes_per_item = 0
        old_text = self.text
        self.text = np.zeros(text_bytes + int(bytes_per_item * (capacity - live_rows)), np.uint8)
        self.slots = np.zeros(_slots_for(capacity), np.uint32)
        upkeep.reindex(self.scalars, self.rows, old_text, self.text, self.slots)

    def _capacity(self, taken: int, coming: int, deleted: int = 0) -> int:
        """The length for an array of rows or checkpoints that has `taken` entries, before `coming` events.

        The array grows toward what a full table will hold. It always gains a little, and more if rows were
        just `deleted`, since deleted rows take up places but none of the budget.
        """
        if not coming:
            return taken
        fill = self.fill
        when_full = (
            taken / fill if fill > _TELLING_FILL else self["budget"] / self["key_cost"] / _FIRST_KEYS_DIVISOR
        )
        # The shares of rows and checkpoints drift, so a table with both goes only half of the way.
        target = (taken + when_full) / 2 if self._chained else _HEADROOM * when_full
        wanted = int(min(2 * (taken + coming), target))
        gain_for_deleted = min(_GAIN_PER_DELETED * deleted, taken // _MOST_GAIN_DIVISOR)
        least_gain = taken // _LEAST_GAIN_DIVISOR + gain_for_deleted + _EXTRA_ENTRIES
        return max(wanted, taken + least_gain)

    def extend(self, coming: int, count: int, item_bytes: int) -> None:
        """Make the arrays fit for an insertion of this count and item, the first of `coming` events."""
        if not self["named"]:
            item_bytes = 0
        if self["rows"] == len(self.rows):
            self._extend_rows(coming)
        if self._chained and self["checkpoints"] + loop.CHECKPOINTS_PER_INSERTION > len(self.checkpoints):
            resize(self, "checkpoints", self._capacity(self["checkpoints"], coming))
        text_needed = self["text"] + item_bytes
        if text_needed > len(self.text):
            an_eighth_longer = len(self.text) * 9 // 8 + _EXTRA_TEXT_BYTES
            resize(self, "text", max(an_eighth_longer, text_needed))
        largest = max(self["inserted"] + count, len(self.text))
        wide = largest > self["most"] or item_bytes > self["longest_item"]
        if wide:
            self._retype(wide)

    def _extend_rows(self, coming: int) -> None:
        """Lengthen the full array of rows. That takes a `tidy` if it has many gaps or outgrows the index."""
        capacity = self._capacity(len(self.rows), coming)
        deleted = np.count_nonzero(self.column("key") == layout.NONE)
        has_many_gaps = deleted > capacity // _ROWS_PER_GAP
        if has_many_gaps or _slots_for(capacity) > len(self.slots):
            self.tidy(coming)
        else:
            resize(self, "rows", capacity)
