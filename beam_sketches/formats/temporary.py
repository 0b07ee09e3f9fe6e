"""Temporary files. They hold users' items, so nobody else may read them and none may stay behind."""

import marshal
import sqlite3
import tempfile
import weakref
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import partial
from typing import Any

_SQLITE_CACHE_KB = 16 * 1024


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


class SortedDiskMap:
    """A map that takes a fixed amount of memory, and iterates over its keys in order.

    A key is a tuple of `width` numbers and texts, and a value is anything that `marshal` can write. They
    lie in a temporary database of SQLite's, which goes to a file with no name once it is large.
    """

    def __init__(self, width: int, purpose: str) -> None:
        self._purpose = purpose
        self._size = 0
        self._key_columns = ", ".join(f"k{index}" for index in range(width))
        self._key_placeholders = ", ".join(["?"] * width)
        self._database = sqlite3.connect("", check_same_thread=False)
        weakref.finalize(self, self._database.close)
        self._execute("PRAGMA journal_mode = OFF")
        self._execute(f"PRAGMA cache_size = -{_SQLITE_CACHE_KB}")  # a negative size is in KB, not in pages
        self._execute(f"CREATE TABLE entries ({self._key_columns}, value, UNIQUE ({self._key_columns}))")

    def _execute(self, statement: str, parameters: Sequence[object] = ()) -> sqlite3.Cursor:
        """Runs a statement. If the disk is full, the error is that of any other temporary file."""
        try:
            return self._database.execute(statement, parameters)
        except sqlite3.OperationalError as error:
            with needing_space(self._purpose):
                raise OSError(error) from error

    def _select(self, expression: str, key: tuple) -> tuple | None:
        """A row with the value of an SQL expression for the key's entry, or None if there is no entry."""
        query = f"SELECT {expression} FROM entries WHERE ({self._key_columns}) = ({self._key_placeholders})"
        return self._execute(query, key).fetchone()

    def __setitem__(self, key: tuple, value: Any) -> None:
        if key not in self:
            self._size += 1
        statement = f"REPLACE INTO entries VALUES ({self._key_placeholders}, ?)"
        self._execute(statement, (*key, marshal.dumps(value)))

    def __getitem__(self, key: tuple) -> Any:
        row = self._select("value", key)
        if row is None:
            raise KeyError(key)
        (marshalled,) = row
        return marshal.loads(marshalled)

    def __contains__(self, key: tuple) -> bool:
        return self._size > 0 and self._select("1", key) is not None

    def __iter__(self) -> Iterator[tuple]:
        yield from self._execute(f"SELECT {self._key_columns} FROM entries ORDER BY {self._key_columns}")

    def __len__(self) -> int:
        return self._size
