"""Checks of the paths that a command will write."""

import os
from argparse import Namespace
from collections.abc import Sequence

from beam_sketches.cli.output.figures import check_suffix
from beam_sketches.formats import storage
from beam_sketches.model.errors import UsageError
from beam_sketches.store.files import check_savable


def _outputs(options: Namespace) -> dict[str, str]:
    flags = ("--save", "--html", "--bad-rows", "--output", "--receipt")
    paths = {flag: getattr(options, flag[2:].replace("-", "_"), None) for flag in flags}
    return {flag: path for flag, path in paths.items() if path is not None}


def check_outputs(options: Namespace) -> None:
    """Refuse, before any input is read, an output that cannot be written."""
    check_suffix(options.output)
    for flag, path in _outputs(options).items():
        (check_savable if flag == "--save" else storage.check_writable)(path)


def check_overwriting(options: Namespace, inputs: Sequence[str], saved: str | None) -> None:
    """Refuse an output that would replace another file of the run.

    Only --save may replace the sketches that were `saved` before.
    """
    taken = {os.path.realpath(path): "an input" for path in inputs}
    for flag, path in _outputs(options).items():
        real = os.path.realpath(path)
        if flag != "--save" and saved and real == os.path.realpath(saved):
            taken[real] = "the saved sketches"
        if real in taken and not storage.is_special(path):
            raise UsageError(f"{flag} {path} would overwrite {taken[real]}")
        taken[real] = f"the file of {flag}"
