"""Finding the files to read, and cutting them into pieces of work."""

import hashlib
import io
import os
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import BinaryIO, NamedTuple

import pyarrow as pa

from beam_sketches.formats import folders, storage
from beam_sketches.formats.readers.parquet import PARQUET_MAGIC, split_parquet
from beam_sketches.model.errors import BadRowError, InputError, LocatedError

_BLOCK_BYTES = 1 << 20


class Piece(NamedTuple):
    """A file, some row groups of a Parquet file, or a table in memory."""

    path: str
    #: What messages call the file.
    name: str
    #: The file's index among those of the run.
    number: int
    #: About how many bytes the piece has.
    size: int
    #: The range of row groups, or None for a whole file.
    first_group: int | None = None
    end_group: int | None = None
    #: Rows that are in memory. Such a piece has no file, and its `path` is empty.
    table: pa.Table | None = None
    #: When the file was last changed, in nanoseconds since 1970. A pipe or a table has no such time.
    modified: int | None = None


def open_piece(piece: Piece) -> BinaryIO:
    """Open the piece's file. A table in memory has an empty one."""
    if piece.table is not None:
        return io.BytesIO()
    return storage.open_file(piece.path)


def sha256_of(piece: Piece) -> str:
    """The digest of the bytes of a piece's whole file."""
    digest = hashlib.sha256()
    with naming(piece), open_piece(piece) as file:
        while block := file.read(_BLOCK_BYTES):
            digest.update(block)
    return digest.hexdigest()


def find_files(patterns: Iterable[str], alone: bool = True, with_hidden: bool = False) -> list[Piece]:
    """The files in the order given; those of one glob or directory in the natural order of their names.

    A file inside a table such as Delta's is refused, unless it is given by its own name and is the only
    input. `alone` is False if the run has other inputs than these patterns. A wildcard passes over
    what Spark and Hadoop leave beside their data, unless `with_hidden`.
    """
    patterns = list(patterns)
    is_only_input = alone and len(patterns) == 1
    files: list[Piece] = []
    for pattern in patterns:
        found = storage.match(pattern)
        if not found:
            cause = "the directory has no files" if os.path.isdir(pattern) else "no such file"
            raise InputError(f"{pattern}: {cause}")
        paths = [file.path for file in found]
        if not (is_only_input and paths == [pattern]):
            folders.refuse_tables(pattern, paths)
        if not with_hidden:
            found = folders.without_hidden(pattern, found)
        found.sort(key=lambda file: folders.natural_sort_key(file.path))
        for file in found:
            files.append(
                Piece(file.path, name=file.path, number=len(files), size=file.size, modified=file.modified)
            )
    return files


def split(file: Piece) -> list[Piece]:
    """The parts of a file that can be read in parallel. Only Parquet has more than one."""
    with naming(file), open_piece(file) as stream:
        if stream.read(len(PARQUET_MAGIC)) != PARQUET_MAGIC:
            return [file]
        return [
            file._replace(
                size=int(file.size * part.share),
                first_group=part.row_groups.start,
                end_group=part.row_groups.stop,
            )
            for part in split_parquet(stream)
        ]


@contextmanager
def naming(piece: Piece) -> Iterator[None]:
    """Makes whatever goes wrong in reading a file an `InputError` that begins with the file's name."""
    try:
        yield
    except (BadRowError, LocatedError):  # these name the file already
        raise
    except InputError as error:
        error.args = (f"{piece.name}: {error}",)
        raise error from None
    except (OSError, UnicodeError, pa.ArrowException) as error:
        cause = getattr(error, "strerror", None) or f"the file is damaged or cut short ({str(error).strip()})"
        raise InputError(f"{piece.name}: {cause}") from None
