"""The system's lock on a local folder, which ends with its process however that ends.

Windows has none, and some network file systems refuse it. There nothing is locked.
"""

import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress

if sys.platform != "win32":
    import fcntl


def _lock(descriptor: int, waits: bool) -> None:
    fcntl.flock(descriptor, fcntl.LOCK_EX if waits else fcntl.LOCK_EX | fcntl.LOCK_NB)


@contextmanager
def holding(folder: str) -> Iterator[None]:
    """Waits for the folder's lock, and holds it through the block."""
    if sys.platform == "win32":
        yield
        return
    descriptor = os.open(folder, os.O_RDONLY)
    try:
        with suppress(OSError):
            _lock(descriptor, waits=True)
        yield
    finally:
        os.close(descriptor)


def is_free(folder: str) -> bool:
    """Whether it is sure that nobody holds the folder's lock."""
    if sys.platform == "win32":
        return False
    with suppress(OSError):
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            _lock(descriptor, waits=False)
        finally:
            os.close(descriptor)
        return True
    return False
