"""The stored form of a table of counters.

Its numbers are, in this order:

1. a `Header`;
2. with history, the timeline's numbers;
3. if the prefilter is open, its numbers, and from version 2 on a `_PrefilterUse`;
4. if the table has aged, an `_Age`.

Its columns are a `_Columns`, with the rows in the order of their keys.
"""

from collections.abc import Iterator
from itertools import chain, islice
from typing import NamedTuple

import numpy as np

from beam_sketches.sketches.common.bulk import stretches
from beam_sketches.sketches.common.coin import LAST_STEP
from beam_sketches.sketches.common.packing import COLUMN_BYTES, KeyCode, pack_all, unpack
from beam_sketches.sketches.common.prefilter import NUMBER_BYTES, Prefilter
from beam_sketches.sketches.common.timeline import Timeline
from beam_sketches.sketches.counters.layout import ALL_KEYS, CHECKPOINT, MOST_LABEL, ROW, Contents, text_sizes
from beam_sketches.sketches.counters.rows import RowArrays
from beam_sketches.sketches.stored import Stored, require


class Header(NamedTuple):
    """The numbers that every table stores: how many rows and checkpoints it has, and four of its scalars."""

    row_count: int
    checkpoint_count: int
    theta: int
    limit: int
    inserted: int
    grain: int


class _PrefilterUse(NamedTuple):
    """The scalars that version 2 adds to a table whose prefilter is open."""

    deposited: int = 0
    has_removals: int = 0
    keeps_first: int = 0
    aged: int = 0


class _Age(NamedTuple):
    """The scalars that version 2 adds to a table that has aged."""

    step: int = 0
    last_step: int = 0
    lost_early: int = 0
    lost: int = 0


class _Columns(NamedTuple):
    """A table's columns of bytes."""

    keys: bytes
    #: The rows' other stored fields, one field after another.
    fields: bytes
    text: bytes
    #: Each row's number of checkpoints, which checkpoints have two times, and then their counts field by
    #: field.
    chains: bytes
    #: The start of every checkpoint, and then the ends of those that have two times.
    times: bytes
    #: The prefilter's cells.
    cells: bytes


COLUMNS = len(_Columns._fields)
#: The most that a table takes beyond its rows, cells, text and timeline.
OVERHEAD_BYTES = 50 + NUMBER_BYTES + COLUMNS * COLUMN_BYTES
#: The most that an `_Age` takes.
AGE_BYTES = 24

_TIMELINE_NUMBERS = 4
_PREFILTER_NUMBERS = 4
_COUNT_FIELDS = ("low", "guess", "slack")
#: The largest values that a row has room for, in its fields of less than 64 bits.
_FIELD_LIMITS = {"label": MOST_LABEL, "first": 255, "held": 255}


def _row_fields(scalars: np.void) -> list[str]:
    """The fields that a table with these scalars stores of each row, apart from its key."""
    names = [*_COUNT_FIELDS, "extra_mass", "label"]
    if scalars["keeps_first"]:
        names.append("first")
    if scalars["aged"]:
        names.append("held")
    return names


# Writing.


def dump(table: RowArrays, code: KeyCode, prefilter: Prefilter, shape: list[int]) -> Stored:
    """The stored form of a table, in version 2."""
    scalars = table.scalars[0]
    order = table.sorted(table.live())
    checkpoint_count = 0
    chains = b""
    times = b""
    if scalars["history"]:
        checkpoint_count, chains, times = _pack_checkpoints(table, order)

    header = Header(
        row_count=len(order),
        checkpoint_count=checkpoint_count,
        theta=int(scalars["theta"]),
        limit=int(scalars["limit"]),
        inserted=int(scalars["inserted"]),
        grain=int(scalars["grain"]),
    )
    numbers = list(header)
    if scalars["history"]:
        numbers += table.timeline.numbers()
    if prefilter.is_open:
        numbers += prefilter.numbers()
        numbers += [int(scalars[name]) for name in _PrefilterUse._fields]
        if scalars["aged"]:
            numbers += [int(scalars[name]) for name in _Age._fields]

    columns = _Columns(
        keys=code.pack(table.rows["key"][order]),
        text=table.text_of(order).tobytes(),
        fields=pack_all(table.rows[name][order] for name in _row_fields(scalars)),
        chains=chains,
        times=times,
        cells=prefilter.cells.tobytes(),
    )
    return Stored(numbers, list(columns), shape)


def _pack_checkpoints(table: RowArrays, order: np.ndarray) -> tuple[int, bytes, bytes]:
    """How many checkpoints the rows in `order` have, and the columns `chains` and `times`."""
    points = table.checkpoints
    links, chain_lengths = table.chains(order)
    has_two_times = (points["end"] > points["start"])[links]
    counts = (points[name][links] for name in _COUNT_FIELDS)
    chains = pack_all(chain([chain_lengths, has_two_times], counts))
    starts = (points["start"][part] for part in stretches(links))
    ends = (points["end"][part] for part in stretches(links[has_two_times]))
    return len(links), chains, table.timeline.pack(chain(starts, ends))


# Reading.


def load(
    stored: Stored, scalars: np.ndarray, code: KeyCode, timeline: Timeline, prefilter: Prefilter
) -> Contents:
    """Set an empty table's scalars, timeline and prefilter from its stored form, and return its contents."""
    is_version_1 = stored.shape is None
    record = scalars[0]
    columns = _Columns(*stored.columns)
    numbers = iter(stored.numbers)
    header = Header(*islice(numbers, len(Header._fields)))
    record["theta"] = header.theta
    record["limit"] = header.limit
    record["inserted"] = header.inserted
    record["grain"] = header.grain
    if record["history"]:
        timeline.load(list(islice(numbers, _TIMELINE_NUMBERS)))
    prefilter.load(list(islice(numbers, _PREFILTER_NUMBERS)), columns.cells)
    if prefilter.is_open and not is_version_1:
        _read_age_of_version_2(numbers, record)
    require(0 <= header.theta <= header.limit <= ALL_KEYS, "theta")
    require(prefilter.is_open or header.theta == header.limit, "theta")

    rows = _unpack_rows(columns, header.row_count, _row_fields(record), code)
    if prefilter.is_open and is_version_1:
        _assume_age_of_version_1(rows, record)
    text = np.frombuffer(columns.text, np.uint8).copy()
    if not record["history"]:
        return Contents(rows, text, np.zeros(0, CHECKPOINT), np.zeros(len(rows), np.int64))
    checkpoints, chain_lengths = _unpack_checkpoints(columns, header, timeline)
    return Contents(rows, text, checkpoints, chain_lengths)


def _read_age_of_version_2(numbers: Iterator[int], scalars: np.void) -> None:
    """Set the scalars of a `_PrefilterUse` and an `_Age` from the last numbers. Absent ones are 0."""
    use = _PrefilterUse(*islice(numbers, len(_PrefilterUse._fields)))
    age = _Age(*islice(numbers, len(_Age._fields)))
    none_is_negative = min(*use, *age, *numbers) >= 0
    require(none_is_negative and use.keeps_first <= 1 and use.aged <= 1, "the prefilter's age")
    require(max(age.step, age.last_step) <= LAST_STEP, "the coin's rate")
    for name, number in (use._asdict() | age._asdict()).items():
        scalars[name] = number


def _assume_age_of_version_1(rows: np.ndarray, scalars: np.void) -> None:
    """Version 1 does not say how its prefilter was used. Take it to hold all that the rows do not count."""
    scalars["deposited"] = scalars["inserted"] - rows["low"].sum()
    scalars["has_removals"] = True


def _unpack_rows(columns: _Columns, count: int, names: list[str], code: KeyCode) -> np.ndarray:
    """So many rows, from their keys and their stored fields of these names."""
    fields = unpack(columns.fields, count * len(names)).reshape(len(names), count)
    rows = np.zeros(count, ROW)
    rows["key"] = code.unpack(columns.keys, count)
    for name, values in zip(names, fields, strict=True):
        if name in _FIELD_LIMITS:
            require(values.max(initial=0) <= _FIELD_LIMITS[name], "a row's label or rates")
        rows[name] = values
    require(rows["held"].max(initial=0) <= LAST_STEP + 1, "a row's rate")
    # The sum is of floats, so that damaged sizes cannot overflow to the right total.
    require(text_sizes(rows["label"]).sum(dtype=float) == len(columns.text), "the items' text")
    return rows


def _unpack_checkpoints(
    columns: _Columns, header: Header, timeline: Timeline
) -> tuple[np.ndarray, np.ndarray]:
    """The rows' checkpoints end to end, and how many of them each row has."""
    count = header.checkpoint_count
    field_count = 1 + len(_COUNT_FIELDS)
    numbers = unpack(columns.chains, header.row_count + field_count * count)
    chain_lengths, fields = np.split(numbers, [header.row_count])
    require(chain_lengths.sum(dtype=float) == count, "the checkpoints")
    has_two_times, lows, guesses, slacks = fields.reshape(field_count, count)

    times = timeline.unpack(columns.times, count + int(np.count_nonzero(has_two_times)))
    starts = times[:count]
    later_ends = times[count:]
    points = np.zeros(count, CHECKPOINT)
    points["low"] = lows
    points["guess"] = guesses
    points["slack"] = slacks
    points["start"] = starts
    points["end"] = starts
    points["end"][has_two_times > 0] = later_ends
    return points, chain_lengths
