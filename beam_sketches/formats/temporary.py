"""Temporary files. They hold users' items, so nobody else may read them and none may stay behind."""

import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress


@contextmanager
def needing_space(purpose: str) -> Iterator[None]:
    """Says what a temporary file was for, and how to move it, if the disk is full or refuses it."""
    try:
        yield
    except OSError as error:
        raise OSError(
            f"cannot write a temporary file in {tempfile.gettempdir()} to {purpose}: "
            f"{error.strerror or error}; free some space there, or set TMPDIR to another directory"
        ) from error


class Spool:
    """Blocks of bytes in a file that has no name, so that the system frees it however the process ends."""

    def __init__(self, purpose: str) -> None:
        self._purpose, self._size = purpose, 0
        with needing_space(purpose):
            self._file = tempfile.TemporaryFile(prefix="beam-sketches-")  # noqa: SIM115

    def append(self, block: bytes) -> int:
        """Write a block, and return where it begins."""
        with needing_space(self._purpose):
            self._file.seek(self._size)
            self._file.write(block)
            self._file.flush()
        self._size += len(block)
        return self._size - len(block)

    def read(self, at: int, size: int) -> bytes:
        """A block that was written."""
        self._file.seek(at)
        return self._file.read(size)

    def close(self) -> None:
        """Free the disk."""
        with suppress(OSError):  # what a full disk left unwritten is not needed now
            self._file.close()
