"""What a job can read rows from: files, pipes, and tables that Python hands over."""

import os
import shutil
import sys
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from typing import BinaryIO, NamedTuple

import pyarrow as pa

from beam_sketches.formats import storage
from beam_sketches.formats.files import Piece, find_files
from beam_sketches.formats.readers.arrow import BATCH_ROWS
from beam_sketches.formats.temporary import needing_space, private_folder

STANDARD_INPUT = "-"


class NamedTable(NamedTuple):
    """Rows in memory, or a stream of them that can be read once. Messages call them by `name`."""

    name: str
    rows: pa.Table | pa.RecordBatchReader


#: A path, a glob, a directory, `STANDARD_INPUT`, or a table.
Source = str | NamedTable


@contextmanager
def located(sources: Sequence[Source]) -> Iterator[list[Piece]]:
    """The sources as numbered files, each of which can be read again and again until the block ends.

    Pipes and streams are copied to disk for that. A table in memory is read where it is.
    """
    files: list[Piece] = []
    with ExitStack() as cleanup:
        for source in sources:
            if isinstance(source, NamedTable):
                files.append(_table_piece(source, cleanup))
            elif source == STANDARD_INPUT:
                files.append(_copied(sys.stdin.buffer, "standard input", cleanup))
            elif storage.is_special(source):
                with open(source, "rb") as pipe:
                    files.append(_copied(pipe, source, cleanup))
            else:
                files += find_files([source], alone=len(sources) == 1)
        yield [file._replace(number=number) for number, file in enumerate(files)]


def _temporary_path(cleanup: ExitStack) -> str:
    folder = cleanup.enter_context(private_folder())
    return os.path.join(folder, "input")


def _copied(pipe: BinaryIO, name: str, cleanup: ExitStack) -> Piece:
    path = _temporary_path(cleanup)
    with needing_space("read a pipe more than once"), open(path, "wb") as copy:
        shutil.copyfileobj(pipe, copy)
    return Piece(path, name, number=0, size=os.path.getsize(path))


def _table_piece(table: NamedTable, cleanup: ExitStack) -> Piece:
    if isinstance(table.rows, pa.Table):
        return Piece("", table.name, number=0, size=table.rows.get_total_buffer_size(), table=table.rows)
    path = _temporary_path(cleanup)
    with needing_space("read a table more than once"), pa.ipc.new_stream(path, table.rows.schema) as writer:
        for batch in table.rows:
            for first_row in range(0, len(batch), BATCH_ROWS):
                writer.write_batch(batch.slice(first_row, BATCH_ROWS))
    return Piece(path, table.name, number=0, size=os.path.getsize(path))
