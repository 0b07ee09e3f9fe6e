"""The files named on the command line."""

import os
import shutil
import sys
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager

from beam_sketches.formats import storage
from beam_sketches.formats.files import Piece, find_files
from beam_sketches.formats.temporary import needing_space


@contextmanager
def located(patterns: Sequence[str]) -> Iterator[list[Piece]]:
    """The files in order. Standard input and pipes are copied to disk, to be read more than once."""
    files: list[Piece] = []
    with ExitStack() as stack:
        for pattern in patterns:
            if pattern != "-" and not storage.is_special(pattern):
                files += find_files([pattern], alone=len(patterns) == 1)
                continue
            path = os.path.join(
                stack.enter_context(tempfile.TemporaryDirectory(prefix="beam-sketches-")), "input"
            )
            source = sys.stdin.buffer if pattern == "-" else stack.enter_context(open(pattern, "rb"))
            with needing_space("read a pipe more than once"), open(path, "wb") as copy:
                shutil.copyfileobj(source, copy)
            files.append(
                Piece(path, "standard input" if pattern == "-" else pattern, 0, os.path.getsize(path))
            )
        yield [file._replace(number=number) for number, file in enumerate(files)]
