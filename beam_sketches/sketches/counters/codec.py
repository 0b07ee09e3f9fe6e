"""The stored form of a table of counters."""

from itertools import chain

import numpy as np

from beam_sketches.sketches.common.bulk import stretches
from beam_sketches.sketches.common.coin import LAST_STEP
from beam_sketches.sketches.common.packing import COLUMN_BYTES, KeyCode, pack_all, unpack
from beam_sketches.sketches.common.prefilter import NUMBER_BYTES, Prefilter
from beam_sketches.sketches.common.timeline import Timeline
from beam_sketches.sketches.counters.layout import ALL_KEYS, CHECKPOINT, ROW, Contents, text_sizes
from beam_sketches.sketches.counters.rows import Rows
from beam_sketches.sketches.stored import Stored, require

COLUMNS = 6
#: The most that a table takes beyond its rows, cells, text and timeline.
OVERHEAD_BYTES = 50 + NUMBER_BYTES + COLUMNS * COLUMN_BYTES

_SETTINGS = ("theta", "limit", "inserted", "grain")
#: What version 2 adds to a table whose prefilter is open, and then to one that has aged.
_PREFILTER_SETTINGS = ("deposited", "touched", "firsts", "aged")
_AGE_SETTINGS = ("step", "last_step", "lost_early", "lost")
AGE_BYTES = 24
_COUNTS = ("low", "guess", "slack")


def _row_fields(table: np.void) -> list[str]:
    return [*_COUNTS, "spare", "label", *["first"] * table["firsts"], *["held"] * table["aged"]]


def _chain_columns(held: Rows, order: np.ndarray) -> tuple[int, bytes, bytes]:
    (links, lengths), points = held.chains(order), held.checkpoints
    spans = (points["end"] > points["start"])[links]
    chains = pack_all(chain([lengths, spans], (points[name][links] for name in _COUNTS)))
    times = (
        points[name][part]
        for name, some in (("start", links), ("end", links[spans]))
        for part in stretches(some)
    )
    return len(links), chains, held.timeline.pack(times)


def dump(held: Rows, code: KeyCode, prefilter: Prefilter, shape: list[int]) -> Stored:
    """The rows go in the order of their keys."""
    table, order = held.scalars[0], held.sorted(held.live())
    point_count, chains, times = _chain_columns(held, order) if table["history"] else (0, b"", b"")
    numbers = [len(order), point_count, *(int(table[name]) for name in _SETTINGS)]
    numbers += held.timeline.numbers() if table["history"] else []
    later = (*_PREFILTER_SETTINGS, *_AGE_SETTINGS * int(table["aged"])) if prefilter.is_open else ()
    numbers += [*prefilter.numbers(), *(int(table[name]) for name in later)]
    keys, text = code.pack(held.rows["key"][order]), held.text_of(order).tobytes()
    counts = pack_all(held.rows[name][order] for name in _row_fields(table))
    return Stored(numbers, [keys, counts, text, chains, times, prefilter.cells.tobytes()], shape)


def load(
    stored: Stored, scalars: np.ndarray, code: KeyCode, timeline: Timeline, prefilter: Prefilter
) -> Contents:
    """Set the scalars, timeline and prefilter, and return the rest."""
    (size, point_count, *numbers), (keys, counts, text, chains, times, cells), shape = stored
    for name in _SETTINGS:
        scalars[name] = numbers.pop(0)
    if scalars["history"][0]:
        timeline.load([numbers.pop(0) for _ in range(4)])
    prefilter.load(numbers[:4], cells)
    table, later = scalars[0], numbers[4:]
    for name, number in zip((*_PREFILTER_SETTINGS, *_AGE_SETTINGS), later, strict=False):
        table[name] = number
    require(min(later, default=0) >= 0 and max(table["firsts"], table["aged"]) <= 1, "the prefilter's age")
    require(max(table["step"], table["last_step"]) <= LAST_STEP, "the coin's rate")
    theta, limit = scalars["theta"][0], scalars["limit"][0]
    require(0 <= theta <= limit <= ALL_KEYS and (prefilter.is_open or theta == limit), "theta")

    names = _row_fields(table)
    fields = unpack(counts, size * len(names)).reshape(len(names), size)
    rows = np.zeros(size, ROW)
    rows["key"] = code.unpack(keys, size)
    for name, column in zip(names, fields, strict=True):
        rows[name] = column
    require(fields[4:].max(initial=0) < 2**31 and fields[5:].max(initial=0) <= 255, "a row's label or rates")
    require(rows["held"].max(initial=0) <= LAST_STEP + 1, "a row's rate")
    if shape is None and prefilter.is_open:
        table["deposited"], table["touched"] = table["inserted"] - rows["low"].sum(), True
    require(text_sizes(rows["label"]).sum(dtype=float) == len(text), "the items' text")
    points, lengths = np.zeros(0, CHECKPOINT), np.zeros(size, np.int64)
    if table["history"]:
        points, lengths = _chains(size, point_count, chains, times, timeline)
    return Contents(rows, np.frombuffer(text, np.uint8).copy(), points, lengths)


def _chains(
    size: int, count: int, chains: bytes, times: bytes, timeline: Timeline
) -> tuple[np.ndarray, np.ndarray]:
    lengths, fields = np.split(unpack(chains, size + 4 * count), [size])
    require(lengths.sum(dtype=float) == count, "the checkpoints")
    spans, *counts = fields.reshape(4, count)
    points = np.zeros(count, CHECKPOINT)
    for name, column in zip(_COUNTS, counts, strict=True):
        points[name] = column
    stamps = timeline.unpack(times, count + int(np.count_nonzero(spans)))
    points["start"] = points["end"] = stamps[:count]
    points["end"][spans > 0] = stamps[count:]
    return points, lengths
