"""Temporary files. They hold users' items, so nobody else may read them and none may stay behind."""

import os
import re
import shutil
import tempfile
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import partial

from beam_sketches.formats import locks

#: The name of a folder from `private_folder`.
_RUN_FOLDER = re.compile(r"beam-sketches-run-[0-9a-f]{32}")


@contextmanager
def private_folder(parent: str | None = None) -> Iterator[str]:
    """A new folder, which goes when the block ends. If the process is killed, a later run removes it."""
    remove_abandoned(parent)
    unlocked = tempfile.mkdtemp(prefix="beam-sketches-", dir=parent)
    with locks.holding(unlocked):
        # It gets the name that other runs look for only once it is locked.
        path = os.path.join(os.path.dirname(unlocked), f"beam-sketches-run-{uuid.uuid4().hex}")
        os.rename(unlocked, path)
        try:
            yield path
        finally:
            shutil.rmtree(path, ignore_errors=True)


def remove_abandoned(parent: str | None = None) -> None:
    """Remove the private folders of runs that have died, which have left them unlocked."""
    parent = parent or tempfile.gettempdir()
    with suppress(OSError):
        for name in filter(_RUN_FOLDER.fullmatch, os.listdir(parent)):
            path = os.path.join(parent, name)
            if locks.is_free(path):
                shutil.rmtree(path, ignore_errors=True)


@contextmanager
def needing_space(purpose: str) -> Iterator[None]:
    """Rewords an `OSError` of the block to say what the temporary file was for, and how to move it."""
    try:
        yield
    except OSError as error:
        raise OSError(
            f"cannot write a temporary file in {tempfile.gettempdir()} to {purpose}: "
            f"{error.strerror or error}; free some space there, or set TMPDIR to another directory"
        ) from error


class Spool:
    """Blocks of bytes in a file that has no name, so that the system frees it however the process ends.

    `purpose` completes the words "cannot write a temporary file to" in an error.
    """

    def __init__(self, purpose: str) -> None:
        self._purpose = purpose
        self._size = 0
        with needing_space(purpose):
            self._file = tempfile.TemporaryFile(prefix="beam-sketches-")  # noqa: SIM115

    def append(self, block: bytes) -> int:
        """Write a block, and return the offset at which it begins."""
        offset = self._size
        with needing_space(self._purpose):
            self._file.seek(offset)
            self._file.write(block)
            self._file.flush()
        self._size += len(block)
        return offset

    def read(self, at: int, size: int) -> bytes:
        """The `size` bytes that were written at an offset."""
        self._file.seek(at)
        return self._file.read(size)

    def close(self) -> None:
        """Free the space on the disk."""
        with suppress(OSError):  # what a full disk left unwritten is not needed now
            self._file.close()


class BlockCache:
    """Blocks of bytes that are held in memory up to `MEMORY_BYTES`, and beyond that in a `Spool`."""

    MEMORY_BYTES = 64 << 20

    def __init__(self, purpose: str) -> None:
        self._purpose = purpose
        self._size = 0
        self._spool: Spool | None = None

    def __enter__(self) -> "BlockCache":
        return self

    def __exit__(self, *_exception: object) -> None:
        if self._spool:
            self._spool.close()

    def put(self, block: bytes) -> Callable[[], bytes]:
        """Hold a block. Returns a function that gives it back, until the `with` block is left."""
        self._size += len(block)
        if self._size <= self.MEMORY_BYTES:
            return lambda: block
        if self._spool is None:
            self._spool = Spool(self._purpose)
        offset = self._spool.append(block)
        return partial(self._spool.read, offset, len(block))
