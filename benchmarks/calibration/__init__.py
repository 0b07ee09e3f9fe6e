"""Whether intervals hold, and sizes meet their goals, on streams placed at each sketch's own noise level."""

from collections import defaultdict
from itertools import repeat
from multiprocessing import Pool
from typing import Any

from benchmarks.calibration.cells import cells, within_eps
from benchmarks.calibration.sizes import SIZED
from benchmarks.calibration.ways import WAYS


def run() -> dict[str, Any]:
    """Every cell by way, question and stream, and each size's share of runs within eps by stream."""
    intervals: dict[str, Any] = defaultdict(lambda: defaultdict(dict))
    sizes = {}
    with Pool() as pool:
        for name, way in WAYS.items():
            streams = way.streams()
            for stream, found in zip(streams, pool.starmap(cells, zip(repeat(way), streams), 1), strict=True):
                for question, cell in found.items():
                    intervals[name][question][str(stream)] = cell._asdict()
        for sized in SIZED:
            streams = sized.streams()
            shares = pool.starmap(within_eps, zip(repeat(sized), streams), 1)
            sizes[str(sized)] = dict(zip(map(str, streams), shares, strict=True))
    return {"intervals": intervals, "sizes": sizes}
