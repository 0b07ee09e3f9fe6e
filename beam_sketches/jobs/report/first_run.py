"""The first run compiles the loops of two sketches side by side. Numba compiles in one thread only.

The helper is this file as a program, and hands its work over through the cache. If it fails, the loops are
compiled when they are needed, as always.
"""

import os
import subprocess
import sys
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from beam_sketches.jit import cache_directory
from beam_sketches.sketches import engine
from beam_sketches.sketches.base import Sketch, from_bytes

_SKETCHES = 2
_SMALL: dict[str, Any] = {"memory": "16KB", "shards": 1}
#: Enough to overflow a small sketch, and so to reach all its loops.
_ITEMS = 20_000


def compile_side_by_side(sketches: Sequence[Sketch]) -> None:
    """Does nothing once any loop of a table is cached, or with no cache or no second core."""
    cache = cache_directory()
    if len(sketches) != _SKETCHES or (os.cpu_count() or 1) < _SKETCHES:
        return
    if not cache or any(cache.glob("*/loop.*.nbi")):
        return
    for_helper, for_us = (type(sketch)(**engine.parameters(sketch) | _SMALL) for sketch in sketches)
    # Not `-m`, which would import from the user's folder.
    command = [sys.executable, __file__, for_helper.to_bytes().hex()]
    nowhere = subprocess.DEVNULL
    with (
        suppress(OSError),
        subprocess.Popen(command, stdin=nowhere, stdout=nowhere, stderr=nowhere) as helper,
    ):
        try:
            _overflow(for_us)
            helper.wait()
        finally:
            helper.kill()


def _overflow(sketch: Sketch) -> None:
    sketch.update(np.arange(_ITEMS).astype(bytes))


if __name__ == "__main__":
    _overflow(from_bytes(bytes.fromhex(sys.argv[1])))
