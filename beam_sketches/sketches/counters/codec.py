"""The stored form of a table of counters."""

import numpy as np

from beam_sketches.sketches.coin import LAST_STEP
from beam_sketches.sketches.counters.layout import ALL_KEYS, CHECKPOINT, NONE, ROW, Store
from beam_sketches.sketches.gate import NUMBER_BYTES, Gate
from beam_sketches.sketches.packing import COLUMN_BYTES, KeyCode, pack, unpack
from beam_sketches.sketches.stored import Stored, require
from beam_sketches.sketches.timeline import Timeline

COLUMNS = 6
#: The most that a table takes beyond its rows, cells, text and timeline.
OVERHEAD_BYTES = 50 + NUMBER_BYTES + COLUMNS * COLUMN_BYTES

_SETTINGS = ("door", "limit", "inserted", "grain")
#: What version 2 adds to a table whose gate is open, and then to one that has aged.
_GATE_SETTINGS = ("deposited", "touched", "firsts", "aged")
_AGE_SETTINGS = ("step", "last_step", "lost_early", "lost")
AGE_BYTES = 24
_COUNTS = ("low", "guess", "slack")


def _row_fields(table: np.void) -> list[str]:
    return [*_COUNTS, "spare", "label", *["first"] * table["firsts"], *["held"] * table["aged"]]


def dump(store: Store, code: KeyCode, timeline: Timeline, gate: Gate, shape: list[int]) -> Stored:
    """A store whose rows lie in the order of their keys, with no gaps."""
    table = store.dials[0]
    rows, points = store.rows[: table["rows"]], store.checkpoints[: table["checkpoints"]]
    numbers = [len(rows), len(points), *(int(table[name]) for name in _SETTINGS)]
    chains = times = b""
    if table["history"]:
        numbers += timeline.numbers()
        spans = points["end"] > points["start"]
        chains = pack(np.concatenate([chain_lengths(rows), spans, *(points[name] for name in _COUNTS)]))
        times = timeline.pack(np.concatenate([points["start"], points["end"][spans]]))
    counts = pack(np.concatenate([rows[name] for name in _row_fields(table)]))
    text = store.text[: table["text"]].tobytes()
    later = (*_GATE_SETTINGS, *_AGE_SETTINGS * int(table["aged"])) if gate.is_open else ()
    numbers += [*gate.numbers(), *(int(table[name]) for name in later)]
    return Stored(numbers, [code.pack(rows["key"]), counts, text, chains, times, gate.cells.tobytes()], shape)


def load(
    stored: Stored, dials: np.ndarray, code: KeyCode, timeline: Timeline, gate: Gate
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Set the dials, timeline and gate, and return the rows, text and checkpoints."""
    (size, point_count, *numbers), (keys, counts, text, chains, times, cells), shape = stored
    for name in _SETTINGS:
        dials[name] = numbers.pop(0)
    if dials["history"][0]:
        timeline.load([numbers.pop(0) for _ in range(4)])
    gate.load(numbers[:4], cells)
    table, later = dials[0], numbers[4:]
    for name, number in zip((*_GATE_SETTINGS, *_AGE_SETTINGS), later, strict=False):
        table[name] = number
    require(min(later, default=0) >= 0 and max(table["firsts"], table["aged"]) <= 1, "the gate's age")
    require(max(table["step"], table["last_step"]) <= LAST_STEP, "the coin's rate")
    door, limit = dials["door"][0], dials["limit"][0]
    require(0 <= door <= limit <= ALL_KEYS and (gate.is_open or door == limit), "the door")

    names = _row_fields(table)
    fields = unpack(counts, size * len(names)).reshape(len(names), size)
    rows = np.zeros(size, ROW)
    rows["key"], rows["oldest"], rows["newest"] = code.unpack(keys, size), NONE, NONE
    for name, column in zip(names, fields, strict=True):
        rows[name] = column
    require(fields[4:].max(initial=0) < 2**31 and fields[5:].max(initial=0) <= 255, "a row's label or marks")
    require(rows["held"].max(initial=0) <= LAST_STEP + 1, "a row's rate")
    if shape is None and gate.is_open:
        table["deposited"], table["touched"] = table["inserted"] - rows["low"].sum(), True
    lengths = np.maximum((rows["label"] - 1) // 3, 0)
    require(lengths.sum(dtype=float) == len(text), "the items' text")
    rows["text_at"] = np.cumsum(lengths) - lengths
    points = (
        _chains(rows, point_count, chains, times, timeline)
        if dials["history"][0]
        else np.zeros(0, CHECKPOINT)
    )
    dials["stamps"] = len(points)
    return rows, np.frombuffer(text, np.uint8).copy(), points


def _chains(rows: np.ndarray, count: int, chains: bytes, times: bytes, timeline: Timeline) -> np.ndarray:
    lengths, fields = np.split(unpack(chains, len(rows) + 4 * count), [len(rows)])
    require(lengths.sum(dtype=float) == count, "the checkpoints")
    spans, *counts = fields.reshape(4, count)
    points = np.zeros(count, CHECKPOINT)
    for name, column in zip(_COUNTS, counts, strict=True):
        points[name] = column
    stamps = timeline.unpack(times, count + int(np.count_nonzero(spans)))
    points["start"] = points["end"] = stamps[:count]
    points["end"][spans > 0] = stamps[count:]
    link(rows, lengths, points)
    return points


def chain_lengths(rows: np.ndarray) -> np.ndarray:
    """How many checkpoints each row has, when the chains lie end to end."""
    return np.where(rows["oldest"] == NONE, 0, rows["newest"] - rows["oldest"] + 1)


def link(rows: np.ndarray, lengths: np.ndarray, points: np.ndarray) -> None:
    """Chain checkpoints that lie end to end to their rows."""
    ends = np.cumsum(lengths)
    points["next"] = np.arange(1, len(points) + 1)
    points["next"][ends[lengths > 0] - 1] = NONE
    rows["oldest"] = np.where(lengths > 0, ends - lengths, NONE)
