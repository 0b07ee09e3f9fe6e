"""Temporary files. They hold users' items, so nobody else may read them and none may stay behind."""

import marshal
import sqlite3
import tempfile
import weakref
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import partial
from typing import Any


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


class BlockCache:
    """Blocks of bytes that are held in memory up to `MEMORY_BYTES`, and beyond that in a `Spool`."""

    MEMORY_BYTES = 64 << 20

    def __init__(self, purpose: str) -> None:
        self._purpose, self._size = purpose, 0
        self._spool: Spool | None = None

    def __enter__(self) -> "BlockCache":
        return self

    def __exit__(self, *_: object) -> None:
        if self._spool:
            self._spool.close()

    def put(self, block: bytes) -> Callable[[], bytes]:
        """Hold a block. Returns the way to get it back, until the `with` block is left."""
        self._size += len(block)
        if self._size <= self.MEMORY_BYTES:
            return lambda: block
        self._spool = self._spool or Spool(self._purpose)
        return partial(self._spool.read, self._spool.append(block), len(block))


class SortedDiskMap:
    """Plain values by keys of `width` numbers and texts, in the keys' order and in fixed memory.

    They lie in a temporary database of SQLite's, which goes to a file with no name once it is large.
    """

    def __init__(self, width: int, purpose: str) -> None:
        self._purpose, self._size = purpose, 0
        self._columns = ", ".join(f"k{place}" for place in range(width))
        self._marks = ", ".join("?" * width)
        self._database = sqlite3.connect("", check_same_thread=False)
        weakref.finalize(self, self._database.close)
        self._run("PRAGMA journal_mode = OFF")
        self._run("PRAGMA cache_size = -16384")
        self._run(f"CREATE TABLE shelf ({self._columns}, value, UNIQUE ({self._columns}))")

    def _run(self, statement: str, parameters: Sequence[object] = ()) -> sqlite3.Cursor:
        try:
            return self._database.execute(statement, parameters)
        except sqlite3.OperationalError as error:
            with needing_space(self._purpose):
                raise OSError(error) from error

    def _find(self, what: str, key: tuple) -> Any:
        return self._run(
            f"SELECT {what} FROM shelf WHERE ({self._columns}) = ({self._marks})", key
        ).fetchone()

    def __setitem__(self, key: tuple, value: Any) -> None:
        self._size += key not in self
        self._run(f"REPLACE INTO shelf VALUES ({self._marks}, ?)", (*key, marshal.dumps(value)))

    def __getitem__(self, key: tuple) -> Any:
        if (row := self._find("value", key)) is None:
            raise KeyError(key)
        return marshal.loads(row[0])

    def __contains__(self, key: tuple) -> bool:
        return bool(self._size and self._find("1", key))

    def __iter__(self) -> Iterator[tuple]:
        yield from self._run(f"SELECT {self._columns} FROM shelf ORDER BY {self._columns}")

    def __len__(self) -> int:
        return self._size
