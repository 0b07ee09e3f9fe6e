"""From stored bytes to a column. What is in any doubt is left out, for `from_bytes` to open or refuse."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from beam_sketches.model import arrays
from beam_sketches.model.export import item_bytes
from beam_sketches.model.runs import bounds_of, owners_of, sums_of
from beam_sketches.sketches import stored
from beam_sketches.sketches.common.packing import padded_words
from beam_sketches.sketches.counters.layout import MOST_LABEL, text_sizes
from beam_sketches.sketches.many import fields, loops
from beam_sketches.sketches.many.column import TOTALS, ExactColumn, Names
from beam_sketches.sketches.many.template import Template
from beam_sketches.sketches.shard import Tally

#: Totals stay below this, so that adding one to another cannot overflow.
MOST_TOTAL = 2**62
#: The CRC of any bytes that end in their own CRC.
_CRC_OF_SOUND_BYTES = 0x2144DF1C


class Decoded(NamedTuple):
    """The sketches that a column can hold, and their places among all that were read."""

    column: ExactColumn
    places: np.ndarray


def decode(sketches: pa.LargeBinaryArray, template: Template) -> Decoded:
    """Those of some stored sketches that are exact, are of the template, and pass every check."""
    data, bounds = arrays.bytes_of(sketches)
    parts, is_sound = _split(data, bounds, template)
    candidates = np.flatnonzero(is_sound)
    candidates = candidates[_have_right_checksums(data, bounds[candidates], bounds[candidates + 1])]
    reader = _RowReader(data, loops.Parts(*(part[candidates] for part in parts)), template)
    column = reader.column()
    sound = np.flatnonzero(reader.is_sound)
    places = candidates[sound]
    source = sketches if len(places) == len(sketches) else sketches.take(arrays.as_array(places))
    return Decoded(replace(column.take(sound), source=source), places)


def _split(data: np.ndarray, bounds: np.ndarray, template: Template) -> tuple[loops.Parts, np.ndarray]:
    """The sketches' parts, and which sketches have those of an exact one of the template."""
    count = len(bounds) - 1
    is_sound = np.diff(bounds) > len(template.head) + stored.CHECKSUM_BYTES
    versions = np.zeros(count, np.uint8)
    versions[is_sound] = data[bounds[:-1][is_sound]]
    is_sound &= np.isin(versions, (fields.VERSION, fields.VERSION_WITH_SKIPPED_FORGETS))
    parts = fields.blank_parts(template, versions)
    loops.split(data, bounds, np.frombuffer(template.head, np.uint8), parts, is_sound)

    leading = fields.by_name(parts.leading, template.leading)
    trailing = fields.by_name(parts.trailing, template.trailing)
    for found, usual in ((leading, template.leading), (trailing, template.trailing)):
        for name in usual.dtype.names or ():
            if name not in fields.VARYING:
                is_sound &= found[name] == usual[name]
            elif name != "last_time":
                is_sound &= (found[name] >= 0) & (found[name] < MOST_TOTAL)
    # Where the later version has the skipped forgets, the earlier one has the 0 that ends its shards.
    is_sound &= (versions == fields.VERSION_WITH_SKIPPED_FORGETS) | (trailing["skipped_forgets"] == 0)
    if template.keeps_text:
        is_sound &= leading["inserted"] == leading["weight"]
    sizes = parts.column_ends - parts.column_starts
    is_sound &= ~sizes[:, fields.USED_COLUMNS :].any(axis=1)
    # This keeps a damaged number of rows from asking for more memory than the bytes could fill.
    is_sound &= leading["row_count"] <= 8 * sizes[:, fields.KEYS] // template.code.per_key
    return parts, is_sound


def _have_right_checksums(data: np.ndarray, starts: np.ndarray, ends: np.ndarray) -> np.ndarray:
    return fields.checksums(data, starts, ends) == _CRC_OF_SOUND_BYTES


class _RowReader:
    """Reads the rows of some sketches. Those that are not `is_sound` afterwards have rows of no meaning."""

    def __init__(self, data: np.ndarray, parts: loops.Parts, template: Template) -> None:
        self._data = data
        self._words = padded_words(data if len(parts.versions) else data[:0])
        self._parts = parts
        self._template = template
        self._leading = fields.by_name(parts.leading, template.leading)
        self._bounds = bounds_of(self._leading["row_count"])
        self.is_sound = np.ones(len(parts.versions), bool)
        #: What each sketch's rows take of its budget, as far as they have been read.
        self._used_bits = self._leading["row_count"] * template.code.per_key

    def column(self) -> ExactColumn:
        """All the sketches."""
        keys = self._keys()
        names = None
        if self._template.keeps_text:
            counts, names = self._rows_of_counters()
        else:
            counts = self._rows_of_summaries()
        self._require_of_rows(counts > 0)
        self.is_sound &= self._used_bits <= self._template.budget
        totals = self._totals()
        self._check_weights(counts, totals)
        return ExactColumn(self._template, totals, self._bounds, keys, counts, names)

    def _require_of_rows(self, is_right: np.ndarray) -> None:
        if not is_right.all():
            self.is_sound[owners_of(self._bounds)[~is_right]] = False

    def _unpack(self, column: int, field_count: int, order: int = 0) -> tuple[np.ndarray, np.ndarray]:
        """A line for each field in a column, with a number for each row; and the bits of each sketch's."""
        starts = self._parts.column_starts[:, column].copy()
        ends = self._parts.column_ends[:, column].copy()
        numbers = np.zeros((field_count, self._bounds[-1]), np.int64)
        bits = np.empty(len(starts), np.int64)
        loops.unpack_each(self._words, starts, ends, order, self._bounds, numbers, bits)
        self.is_sound &= (bits >= 0) & ((bits + 7) // 8 == ends - starts)
        return numbers, bits

    def _keys(self) -> np.ndarray:
        """Each sketch stores its first key, and then the gaps."""
        code = self._template.code
        (gaps,), _ = self._unpack(fields.KEYS, 1, code.order)
        # The running sum of all gaps wraps around, and its differences are right all the same.
        sums = bounds_of(gaps)
        keys = sums[1:] - np.repeat(sums[self._bounds[:-1]], np.diff(self._bounds))
        is_in_range = (gaps | keys) >> code.bits == 0
        is_first = np.zeros(len(gaps) + 1, bool)
        is_first[self._bounds] = True
        self._require_of_rows(is_in_range & ((gaps > 0) | is_first[:-1]))
        return keys

    def _rows_of_summaries(self) -> np.ndarray:
        """The counts. Every row must have been admitted for certain, which has the code 0."""
        (counts_less_one,), count_bits = self._unpack(fields.COUNTS, 1)
        (origins,), origin_bits = self._unpack(fields.ORIGINS, 1)
        self._used_bits += count_bits + origin_bits
        self._require_of_rows(origins == 0)
        return counts_less_one + 1

    def _rows_of_counters(self) -> tuple[np.ndarray, Names]:
        """The counts and the names. Every row must have text, and have counted all of its item."""
        (counts, guesses, slacks, extra_masses, labels), bits = self._unpack(
            fields.COUNTS, fields.PER_COUNTER
        )
        self._used_bits += bits
        is_exact = (guesses | slacks | extra_masses) == 0
        self._require_of_rows(is_exact & (labels > 0) & (labels <= MOST_LABEL))

        sizes = text_sizes(labels)
        starts = self._parts.column_starts[:, fields.TEXT]
        ends = self._parts.column_ends[:, fields.TEXT]
        self.is_sound &= sums_of(sizes, self._bounds) == ends - starts
        if not self.is_sound.all():
            # The others' text must still be found by its sizes, so these sketches get none.
            sizes[~self.is_sound[owners_of(self._bounds)]] = 0
        text, _ = arrays.bytes_of(item_bytes(self._data, starts[self.is_sound], ends[self.is_sound]))
        return counts, Names(arrays.as_binary(text, bounds_of(sizes)), labels.copy())

    def _totals(self) -> np.ndarray:
        totals = np.zeros(len(self.is_sound), TOTALS)
        trailing = fields.by_name(self._parts.trailing, self._template.trailing)
        for name in TOTALS.names or ():
            totals[name] = trailing[name] if name in fields.TRAILING_TOTALS else self._leading[name]
        return totals

    def _check_weights(self, counts: np.ndarray, totals: np.ndarray) -> None:
        """The counts add up to no more than was inserted, and to all of that if nothing was taken away."""
        if counts.sum(dtype=float) >= MOST_TOTAL:  # a sum of whole numbers might wrap around
            rough_sums = np.bincount(owners_of(self._bounds), counts, len(totals))
            self.is_sound &= rough_sums < MOST_TOTAL
        sums = sums_of(counts, self._bounds)
        may_have_lost = totals["bulk_changes"] > 0
        for name in Tally._fields:
            if name != "insertions":
                may_have_lost |= totals[name] > 0
        self.is_sound &= np.where(may_have_lost, sums <= totals["weight"], sums == totals["weight"])
