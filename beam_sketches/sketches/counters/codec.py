"""The stored form of a table of counters."""

import numpy as np

from beam_sketches.sketches.counters.layout import ALL_KEYS, CHECKPOINT, NONE, ROW, Store
from beam_sketches.sketches.gate import NUMBER_BYTES, Gate
from beam_sketches.sketches.packing import COLUMN_BYTES, KeyCode, pack, unpack
from beam_sketches.sketches.stored import Stored, require
from beam_sketches.sketches.timeline import Timeline

COLUMNS = 6
#: The most that a table takes beyond its rows, cells, text and timeline.
OVERHEAD_BYTES = 50 + NUMBER_BYTES + COLUMNS * COLUMN_BYTES

_SETTINGS = ("door", "limit", "inserted", "grain")
_COUNTS = ("low", "guess", "slack")
_ROW_FIELDS = (*_COUNTS, "spare", "label")


def dump(store: Store, code: KeyCode, timeline: Timeline, gate: Gate) -> Stored:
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
    counts = pack(np.concatenate([rows[name] for name in _ROW_FIELDS]))
    text = store.text[: table["text"]].tobytes()
    return Stored(
        numbers + gate.numbers(), [code.pack(rows["key"]), counts, text, chains, times, gate.cells.tobytes()]
    )


def load(
    stored: Stored, dials: np.ndarray, code: KeyCode, timeline: Timeline, gate: Gate
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Set the dials, timeline and gate, and return the rows, text and checkpoints."""
    (size, point_count, *numbers), (keys, counts, text, chains, times, cells) = stored
    for name in _SETTINGS:
        dials[name] = numbers.pop(0)
    if dials["history"][0]:
        timeline.load([numbers.pop(0) for _ in range(4)])
    gate.load(numbers, cells)
    door, limit = dials["door"][0], dials["limit"][0]
    require(0 <= door <= limit <= ALL_KEYS and (gate.is_open or door == limit), "the door")

    fields = unpack(counts, size * len(_ROW_FIELDS)).reshape(len(_ROW_FIELDS), size)
    rows = np.zeros(size, ROW)
    rows["key"], rows["oldest"], rows["newest"] = code.unpack(keys, size), NONE, NONE
    for name, column in zip(_ROW_FIELDS, fields, strict=True):
        rows[name] = column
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
