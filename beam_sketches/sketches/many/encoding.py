"""From a column to the bytes that each of its sketches would store."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from beam_sketches.jit import frozen
from beam_sketches.jit.varint import MOST_VARINT_BYTES
from beam_sketches.model import arrays
from beam_sketches.sketches.common.packing import words_for
from beam_sketches.sketches.many import fields, loops
from beam_sketches.sketches.many.column import TOTALS, ExactColumn
from beam_sketches.sketches.stored import CHECKSUM_BYTES


class _Packed(NamedTuple):
    """One column of bytes of every sketch. That of sketch i is `data[bounds[i]:bounds[i + 1]]`."""

    data: np.ndarray
    bounds: np.ndarray


def encode(column: ExactColumn) -> pa.LargeBinaryArray:
    """Each sketch's `to_bytes()`. The sketches must fit their budget."""
    template = column.template
    parts = _numbers_of(column)
    buffers = []
    size = 0
    for place, packed in enumerate(_packed_columns(column)):
        parts.column_starts[:, place] = size + packed.bounds[:-1]
        parts.column_ends[:, place] = size + packed.bounds[1:]
        buffers.append(packed.data)
        size += len(packed.data)

    varints = parts.leading.shape[1] + template.column_count + parts.trailing.shape[1]
    most_beside_columns = 1 + len(template.head) + varints * MOST_VARINT_BYTES + CHECKSUM_BYTES
    out = np.empty(size + len(column) * most_beside_columns, np.uint8)
    bounds = np.zeros(len(column) + 1, np.int64)
    loops.join(frozen(np.concatenate(buffers)), np.frombuffer(template.head, np.uint8), parts, out, bounds)
    body_ends = bounds[1:] - CHECKSUM_BYTES
    checksums = fields.checksums(out, bounds[:-1], body_ends)
    out[body_ends[:, None] + np.arange(CHECKSUM_BYTES)] = checksums.view(np.uint8).reshape(-1, CHECKSUM_BYTES)
    return arrays.as_binary(out[: bounds[-1]], bounds)


def _numbers_of(column: ExactColumn) -> loops.Parts:
    """The sketches' parts, but for the places of their columns."""
    template = column.template
    totals = column.totals
    versions = np.where(totals["skipped_forgets"] > 0, fields.VERSION_WITH_SKIPPED_FORGETS, fields.VERSION)
    parts = fields.blank_parts(template, versions.astype(np.uint8))
    leading = fields.by_name(parts.leading, template.leading)
    trailing = fields.by_name(parts.trailing, template.trailing)
    for name in TOTALS.names or ():
        numbers = trailing if name in fields.TRAILING_TOTALS else leading
        numbers[name] = totals[name]
    leading["row_count"] = column.sizes
    if template.keeps_text:
        leading["inserted"] = totals["weight"]
    return parts


def _packed_columns(column: ExactColumn) -> list[_Packed]:
    """The columns of bytes that are not empty, in their stored order."""
    bounds = np.array(column.bounds)
    gaps = np.diff(column.keys, prepend=0)
    first_rows = bounds[:-1][column.sizes > 0]
    gaps[first_rows] = column.keys[first_rows]
    keys = _pack([gaps], bounds, column.template.code.order)
    zeros = np.zeros(len(gaps), np.int64)
    if column.names is None:
        return [keys, _pack([column.counts - 1], bounds), _pack([zeros], bounds)]
    text, item_bounds = arrays.bytes_of(column.names.items)
    row_fields = _pack([column.counts, zeros, zeros, zeros, column.names.labels], bounds)
    return [keys, row_fields, _Packed(text, item_bounds[bounds])]


def _pack(row_fields: Sequence[np.ndarray], bounds: np.ndarray, order: int = 0) -> _Packed:
    """For each sketch, the codes of its rows' fields, one field after another."""
    numbers = np.stack(row_fields)
    words = words_for(numbers.size + len(bounds))  # a sketch's padding takes less than one more code
    byte_bounds = np.zeros(len(bounds), np.int64)
    loops.pack_each(numbers, bounds, order, words, byte_bounds)
    return _Packed(words.view(np.uint8)[: byte_bounds[-1]], byte_bounds)
