"""The files named on the command line, and those that it will write."""

import os
import shutil
import sys
import tempfile
from argparse import Namespace
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager

from beam_sketches.formats import storage
from beam_sketches.formats.files import Piece, find_files
from beam_sketches.formats.saved.files import check_savable
from beam_sketches.formats.temporary import needing_space
from beam_sketches.model.errors import UsageError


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


def check_outputs(options: Namespace, inputs: Sequence[str], saved: str | None) -> None:
    """Refuse, before any work, an output that cannot be written or would replace another file of the run.

    Only --save may replace the sketches that were `saved` before.
    """
    taken = {os.path.realpath(path): "an input" for path in inputs}
    for flag in ("--save", "--html", "--bad-rows", "--output", "--receipt"):
        if (path := getattr(options, flag[2:].replace("-", "_"), None)) is None:
            continue
        (check_savable if flag == "--save" else storage.check_writable)(path)
        real = os.path.realpath(path)
        if flag != "--save" and saved and real == os.path.realpath(saved):
            taken[real] = "the saved sketches"
        if real in taken and not storage.is_special(path):
            raise UsageError(f"{flag} {path} would overwrite {taken[real]}")
        taken[real] = f"the file of {flag}"
