"""The stored form of one shard of a `Summary`.

Its numbers are a `Header`, and then the prefilter's if that is open. Its columns are a `Columns`, with the
rows in the order of their keys.
"""

from collections.abc import Iterator
from itertools import islice
from typing import NamedTuple

import numpy as np

from beam_sketches.sketches.common.bulk import stretches
from beam_sketches.sketches.common.packing import KeyCode, pack_all, unpack
from beam_sketches.sketches.stored import require
from beam_sketches.sketches.summary import loop
from beam_sketches.sketches.summary.loop import STEP_BITS, STEP_MASK, Slots

#: A row's number of samples must fit in its 32-bit origin, above the step.
_SAMPLES_LIMIT = 1 << 22


class Header(NamedTuple):
    """A table's number of rows, and those of its scalars that cannot be worked out again."""

    row_count: int
    theta: int
    step: int
    # Version 2 adds the rest.
    salt: int
    is_union: int
    past_rate: int
    has_two_generations: int
    # These are stored only if there are two generations.
    old_theta: int = 0
    old_step: int = 0


class Columns(NamedTuple):
    """A table's columns of bytes."""

    keys: bytes
    #: Each count, less one.
    counts: bytes
    #: The code of each row's step; then with two generations each row's old count; and then in a union, for
    #: each row that the coin admitted, its number of samples less one.
    origins: bytes
    #: The prefilter's cells.
    cells: bytes


#: How many of a header's fields version 2 always stores.
_ALWAYS_STORED = Header._fields.index("old_theta")


def header_numbers(header: Header) -> list[int]:
    """The numbers that stand for a header in version 2."""
    if header.has_two_generations:
        return list(header)
    return list(header[:_ALWAYS_STORED])


def read_header_of_version_1(numbers: Iterator[int]) -> Header:
    """Take a header from the first numbers. Version 1 had no unions or generations, and stored no salt."""
    row_count, theta, step = islice(numbers, 3)
    return Header(row_count, theta, step, salt=0, is_union=0, past_rate=0, has_two_generations=0)


def read_header_of_version_2(numbers: Iterator[int]) -> Header:
    """Take a header from the first numbers."""
    header = Header(*islice(numbers, _ALWAYS_STORED))
    if not header.has_two_generations:
        return header
    old_theta, old_step = islice(numbers, 2)
    return header._replace(old_theta=old_theta, old_step=old_step)


def _generation_steps(header: Header, old_counts: np.ndarray) -> np.ndarray | int:
    """The coin's step in each row's generation, which the row's own step is coded against."""
    if not len(old_counts):
        return header.step
    return np.where(old_counts > 0, header.old_step, header.step)


def _step_codes(origins: np.ndarray, generation_steps: np.ndarray | int) -> np.ndarray:
    """The code that each row's step is stored as. It is `loop.step_code`, for whole arrays."""
    steps = np.where(origins < 0, origins, origins & STEP_MASK)
    codes = loop.FILTERED_CODE + steps.clip(0)
    codes = np.where(steps == generation_steps, np.int32(loop.CURRENT_STEP_CODE), codes)
    return np.where(steps == loop.CERTAIN, np.int32(loop.CERTAIN_CODE), codes)


def pack_columns(
    header: Header, slots: Slots, order: np.ndarray, code: KeyCode, cells: np.ndarray
) -> Columns:
    """The columns of a table, where `order` lists the slots that are taken in the order of their keys."""
    origins = slots.origins[order]
    old_counts = slots.old_counts[order] if header.has_two_generations else slots.old_counts
    origin_parts = [_step_codes(origins, _generation_steps(header, old_counts)), old_counts]
    if header.is_union:
        origin_parts.append(origins[origins > 0] >> STEP_BITS)
    return Columns(
        keys=code.pack(slots.rows["key"][order]),
        counts=pack_all(slots.rows["count"][part] - 1 for part in stretches(order)),
        origins=pack_all(origin_parts),
        cells=cells.tobytes(),
    )


def unpack_rows(header: Header, columns: Columns, code: KeyCode) -> Slots:
    """The stored rows with their origins and old counts, in the order of their keys."""
    rows = np.zeros(header.row_count, loop.ROW)
    rows["key"] = code.unpack(columns.keys, header.row_count)
    rows["count"] = unpack(columns.counts, header.row_count) + 1
    origins, old_counts = _unpack_origins(header, columns.origins, rows["count"])
    return Slots(rows, origins, old_counts)


def _unpack_origins(header: Header, data: bytes, counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The origins and the old counts of the rows that have these counts."""
    # The codes of the steps come first, and they tell how many numbers follow.
    row_count = header.row_count
    codes = unpack(data, row_count, whole=False)
    by_coin = (codes != loop.CERTAIN_CODE) & (codes != loop.FILTERED_CODE)
    old_count_entries = row_count if header.has_two_generations else 0
    sample_entries = int(np.count_nonzero(by_coin)) if header.is_union else 0
    entries = row_count + old_count_entries + sample_entries
    numbers = unpack(data, entries) if entries > row_count else codes
    old_counts, extra_samples = np.split(numbers[row_count:], [old_count_entries])

    generation_steps = _generation_steps(header, old_counts)
    origins = np.maximum(codes - loop.FILTERED_CODE, loop.CERTAIN)
    origins = np.where(codes == loop.FILTERED_CODE, loop.FILTERED, origins)
    origins = np.where(codes == loop.CURRENT_STEP_CODE, generation_steps, origins)
    require(np.all(origins <= generation_steps), "a row's rate or age")
    if header.has_two_generations:
        require(np.all(old_counts <= counts), "a row's rate or age")
    if len(extra_samples):
        require(np.all(extra_samples < np.minimum(counts[by_coin], _SAMPLES_LIMIT)), "a row's heads")
        origins[by_coin] |= extra_samples << STEP_BITS
    return origins.astype(np.int32), old_counts
