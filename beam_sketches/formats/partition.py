"""A chunk's events, parted by group and by window."""

from collections.abc import Iterator
from itertools import pairwise

import numpy as np

from beam_sketches.formats.reading import Chunk


def partition(
    chunk: Chunk, window: int | None
) -> Iterator[tuple[str | None, int | None, np.ndarray | slice]]:
    """Each part's group, the start of its window and its rows. Times are in microseconds."""
    size = len(chunk.batch)
    if not size:
        return
    if chunk.groups is None and window is None:
        yield None, None, slice(None)
        return
    names, codes = [None], np.zeros(size, np.int32)
    if chunk.groups is not None:
        coded = chunk.groups.dictionary_encode()
        names, codes = coded.dictionary.to_pylist(), coded.indices.to_numpy()
    starts = chunk.batch.time // window * window if window else np.zeros(size, np.int64)
    rows = np.lexsort((starts, codes))
    changes = np.flatnonzero(np.diff(codes[rows]) | np.diff(starts[rows])) + 1
    for begin, end in pairwise([0, *changes.tolist(), size]):
        first = rows[begin]
        yield names[codes[first]], int(starts[first]) if window else None, rows[begin:end]
