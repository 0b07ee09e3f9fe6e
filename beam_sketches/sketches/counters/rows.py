"""The rows of a table of counters in memory: their arrays, how those grow, and copies to read.

Rows are narrow, with counts of 32 bits, until the table needs more. Arrays are sized for what the budget
will hold, and rows are moved within them, so that no large array stands twice.
"""

from copy import deepcopy

import numpy as np
from typing_extensions import Self

from beam_sketches.jit import frozen
from beam_sketches.model.batch import gather_bytes
from beam_sketches.model.hashing import key_of
from beam_sketches.model.items import Item, decode_item
from beam_sketches.model.quantities import MAX_COUNT
from beam_sketches.sketches.common.bulk import in_key_order, resize
from beam_sketches.sketches.common.timeline import Timeline
from beam_sketches.sketches.counters import history, layout, loop, upkeep

#: The arrays of a new table. Nothing can be written to them, so all share them.
_NO_SLOTS, _NO_TEXT, _NO_POINTS = (
    np.zeros(1, np.uint32),
    np.zeros(0, np.uint8),
    np.zeros(0, layout.checkpoint_type(False)),
)
_NO_ROWS = [np.zeros(0, layout.row_type(False, chained)) for chained in (False, True)]
_NO_BITS = np.zeros(0, np.int32)
_FIELDS = list(layout.ROW.names or ())
#: Until a table is this full, it is too early to tell what it will hold.
_TELLING_FILL = 0.01


def _as_rows(rows: np.ndarray, kind: np.dtype) -> np.ndarray:
    if rows.dtype.names == kind.names:
        return rows.astype(kind)
    out = np.empty(len(rows), kind)
    out[_FIELDS] = rows[_FIELDS]
    return out


def _slots_for(rows: int) -> int:
    return 1 << (3 * rows // 2).bit_length()


class Rows:
    """Rows in order of admission, their hash index, their text and their checkpoints."""

    def __init__(self, scalars: np.ndarray, chained: bool) -> None:
        self.scalars, self.timeline, self._chained = scalars, Timeline(), chained
        self.slots, self.rows, self.text, self.checkpoints = (
            _NO_SLOTS,
            _NO_ROWS[chained],
            _NO_TEXT,
            _NO_POINTS,
        )

    @property
    def points(self) -> np.ndarray | None:
        """The checkpoints, as the compiled loops take them."""
        return self.checkpoints if self._chained else None

    def __getitem__(self, name: str) -> int:
        """One of the scalars."""
        return self.scalars[name].item()

    @property
    def _stamp_bits(self) -> int:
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
        """Rows' numbers by key, which does not depend on how they came. The given array is used up."""
        return in_key_order(self.column("key"), numbers, layout.KEY_BITS)

    def take(self, numbers: np.ndarray) -> np.ndarray:
        """A copy of these rows."""
        return _as_rows(self.rows.take(numbers), layout.ROW)

    def by_key(self) -> np.ndarray:
        """A copy of the live rows."""
        return self.take(self.sorted(self.live()))

    def row_of(self, item_hash: int) -> int:
        return loop.row_of(self.slots, self.rows, key_of(item_hash, layout.KEY_BITS))

    def spelling(self, label: int, at: int) -> tuple[bytes, int]:
        """The bytes and kind of the item with this `label` and `text_at`."""
        size, kind = divmod(label - 1, 3)
        return self.text[at : at + size].tobytes(), kind

    def item(self, row: np.void) -> Item:
        return decode_item(*self.spelling(int(row["label"]), int(row["text_at"])))

    def text_of(self, numbers: np.ndarray) -> np.ndarray:
        """These rows' text, end to end."""
        if not self["text"]:
            return _NO_TEXT
        start, end = (
            self.rows["text_at"][numbers].astype(np.int64),
            layout.text_sizes(self.rows["label"][numbers]),
        )
        text = np.empty(end.sum(), np.uint8)
        end += start
        gather_bytes(frozen(self.text), frozen(start), frozen(end), text)
        return text

    def chains(self, numbers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The numbers of these rows' checkpoints, chain after chain, and each chain's length."""
        lengths, links = np.zeros(len(numbers), np.int32), np.empty(self["stamps"], np.int32)
        count = history.follow(self.rows, self.checkpoints, numbers, lengths, links) if self._chained else 0
        return links[:count], lengths

    def contents(self) -> layout.Contents:
        """A copy of all that is alive."""
        numbers = self.sorted(self.live())
        rows, (links, lengths) = self.take(numbers), self.chains(numbers)
        return layout.Contents(
            rows, self.text_of(numbers), self.checkpoints.take(links).astype(layout.CHECKPOINT), lengths
        )

    # Writing.

    def take_in(self, contents: layout.Contents) -> None:
        """Hold these rows and no others."""
        rows, text, points, lengths = contents
        sizes = layout.text_sizes(rows["label"])
        largest = [
            self["inserted"],
            len(text),
            *(rows[name].max(initial=0) for name in ("low", "slack", "spare")),
        ]
        wide = max(largest) > layout.NARROW_COUNT or sizes.max(initial=0) > layout.NARROW_ITEM
        self.rows, self.text, self.checkpoints, self.scalars["rows"] = rows, text, points, len(rows)
        self._retype(bool(wide))
        self.rows["text_at"] = np.cumsum(sizes) - sizes
        if self._chained:
            self._link(lengths)
        self.tidy()

    def _retype(self, wide: bool) -> None:
        self.rows = _as_rows(self.rows, layout.row_type(wide, self._chained))
        self.checkpoints = (
            self.checkpoints.astype(layout.checkpoint_type(wide)) if self._chained else _NO_POINTS
        )
        self.scalars["most"], self.scalars["longest"] = (
            (MAX_COUNT,) * 2 if wide else (layout.NARROW_COUNT, layout.NARROW_ITEM)
        )

    def _link(self, lengths: np.ndarray) -> None:
        """Chain checkpoints that lie end to end to rows that have no gaps."""
        ends, some = np.cumsum(lengths), lengths > 0
        self.checkpoints["next"] = np.arange(1, len(self.checkpoints) + 1)
        self.checkpoints["next"][ends[some] - 1] = layout.NONE
        self.column("oldest")[:] = np.where(some, ends - lengths, layout.NONE)
        self.column("newest")[:] = np.where(some, ends - 1, layout.NONE)
        self.scalars["checkpoints"], self.scalars["free"] = len(self.checkpoints), layout.NONE

    def _gather_checkpoints(self) -> None:
        """Take the checkpoints of rows that have no gaps to an array of their own."""
        links, lengths = self.chains(self.live())
        self.checkpoints = self.checkpoints.take(links)
        self._link(lengths)

    def part(self, numbers: np.ndarray) -> Self:
        """A copy of the table with only these rows. `tidy` must follow."""
        twin = deepcopy(
            self, {id(array): array for array in (self.slots, self.rows, self.text, self.checkpoints)}
        )
        twin.slots, twin.rows, twin.scalars["rows"] = _NO_SLOTS, self.rows.take(numbers), len(numbers)
        if self._chained:
            twin._gather_checkpoints()
        return twin

    def delete(self, leaving: np.ndarray) -> None:
        """Delete the rows of a mask. `tidy` must follow."""
        self.column("key")[np.flatnonzero(leaving)] = layout.NONE

    def bits(self) -> np.ndarray:
        """Close the gaps between the rows, and give each one's stored bits. `tidy` must follow."""
        self.slots, bits = _NO_SLOTS, np.empty(self["rows"], np.int32)
        upkeep.close_gaps(self.scalars, self.rows, self.points, self._stamp_bits, bits)
        return bits[: self["rows"]]

    def tidy(self, coming: int = 0) -> None:
        """Drop all that deleted rows left, count the stored bits anew, and leave room for `coming` events."""
        self.slots, before = _NO_SLOTS, self["rows"]
        held_text = upkeep.close_gaps(self.scalars, self.rows, self.points, 0, _NO_BITS)
        held = self["rows"]
        room = self._room(held, coming, before - held)
        resize(self, "rows", room)
        if self._chained and self["stamps"] < len(self.checkpoints) // 2:
            self._gather_checkpoints()
        each = held_text / held if held else 16 * self["named"]
        old_text, self.text = self.text, np.zeros(held_text + int(each * (room - held)), np.uint8)
        self.slots = np.zeros(_slots_for(room), np.uint32)
        upkeep.settle_in(self.scalars, self.rows, old_text, self.text, self.slots)

    def _room(self, held: int, coming: int, deleted: int = 0) -> int:
        """The length for an array that holds so many: what a full table will, or more if rows go."""
        if not coming:
            return held
        fill = self.fill
        full = held / fill if fill > _TELLING_FILL else self["budget"] / self["key_cost"] / 8
        # The shares of rows and checkpoints drift, so those go only part of the way.
        full = (held + full) / 2 if self._chained else 1.02 * full
        return max(int(min(2 * (held + coming), full)), held + held // 32 + min(2 * deleted, held // 4) + 4)

    def extend(self, coming: int, value: int, size: int) -> None:
        """Make the arrays fit for an insertion of this count and text, the first of `coming` events."""
        size *= self["named"]
        if self["rows"] == len(self.rows):
            room = self._room(len(self.rows), coming)
            deleted = np.count_nonzero(self.column("key") == layout.NONE)
            if _slots_for(room) > len(self.slots) or deleted > room // 64:
                self.tidy(coming)
            else:
                resize(self, "rows", room)
        if self._chained and self["checkpoints"] + 2 > len(self.checkpoints):
            resize(self, "checkpoints", self._room(self["checkpoints"], coming))
        if self["text"] + size > len(self.text):
            resize(self, "text", max(len(self.text) * 9 // 8 + 64, self["text"] + size))
        if max(self["inserted"] + value, len(self.text)) > self["most"] or size > self["longest"]:
            self._retype(True)
