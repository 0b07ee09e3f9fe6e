"""Finding the files to read, and cutting them into pieces of work."""

import io
import os
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import BinaryIO, NamedTuple

import pyarrow as pa

from beam_sketches.formats import folders, storage
from beam_sketches.formats.readers.parquet import split_parquet
from beam_sketches.model.errors import BadRowError, InputError, LocatedError


class Piece(NamedTuple):
    """A file, or some row groups of one. `name` is for messages, and `size` is about its bytes."""

    path: str
    name: str
    number: int
    size: int
    first_group: int | None = None
    end_group: int | None = None
    #: Rows that are in memory. Such a piece has no file, and its `path` is empty.
    table: pa.Table | None = None


def open_piece(piece: Piece) -> BinaryIO:
    """The file's bytes. A table in memory has none."""
    if piece.table is not None:
        return io.BytesIO()
    return storage.open_file(piece.path)


def find_files(patterns: Iterable[str], alone: bool = True) -> list[Piece]:
    """The files in the order given; those of one glob or directory in the natural order of their names.

    A part of a table such as Delta's is read only if it is named, and `alone`.
    """
    files: list[Piece] = []
    patterns = list(patterns)
    for pattern in patterns:
        found = storage.match(pattern)
        if not found:
            what = "the directory has no files" if os.path.isdir(pattern) else "no such file"
            raise InputError(f"{pattern}: {what}")
        if not alone or len(patterns) > 1 or [path for path, _ in found] != [pattern]:
            folders.refuse_tables(pattern, [path for path, _ in found])
        found.sort(key=lambda file: folders.natural(file[0]))
        files += [Piece(path, path, len(files) + at, size) for at, (path, size) in enumerate(found)]
    return files


def split(file: Piece) -> list[Piece]:
    """The parts of a file that can be read in parallel."""
    with naming(file), storage.open_file(file.path) as stream:
        if stream.read(5) != b"PAR1\x15":
            return [file]
        return [
            file._replace(size=int(file.size * share), first_group=groups.start, end_group=groups.stop)
            for groups, share in split_parquet(stream)
        ]


@contextmanager
def naming(piece: Piece) -> Iterator[None]:
    """Puts the file's name to whatever goes wrong in reading it."""
    try:
        yield
    except (BadRowError, LocatedError):
        raise
    except InputError as error:
        error.args = (f"{piece.name}: {error}",)
        raise error from None
    except (OSError, UnicodeError, pa.ArrowException) as error:
        cause = getattr(error, "strerror", None) or f"the file is damaged or cut short ({str(error).strip()})"
        raise InputError(f"{piece.name}: {cause}") from None
