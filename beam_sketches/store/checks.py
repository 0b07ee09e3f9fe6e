"""The checks that every form of saved file shares."""

import json
from collections.abc import Iterator
from contextlib import contextmanager

from beam_sketches.model.errors import InputError
from beam_sketches.sketches.stored import FormatError

#: In a file's metadata, the release that wrote it. No reader needs it.
RELEASE_KEY = "beam_sketches.release"


class OvertakenError(InputError):
    """A commit has replaced or removed a store's file since it was listed."""


def overtaken_at(path: str) -> OvertakenError:
    """The error for a file of a store."""
    return OvertakenError(f"{path}: another job replaced the file while the store was being read; try again")


def require_version(text: str, newest: int, release: str = "") -> int:
    """A file's format version, if this release reads it. `release` is the one that wrote the file."""
    if not (text.isascii() and text.isdigit() and int(text) > 0):
        raise FormatError(f"the file is damaged: there is no format version {text!r:.20}")
    if int(text) > newest:
        advice = "upgrade beam-sketches"
        if release:
            advice += f" to {release:.20} or later"
        raise FormatError(
            f"the file has format version {text}, newer than the version {newest} that this release reads; "
            f"{advice}"
        )
    return int(text)


@contextmanager
def naming(path: str) -> Iterator[None]:
    """Raises a fault in a file's bytes as an `InputError` that names the file."""
    try:
        yield
    except (FormatError, json.JSONDecodeError) as error:
        raise InputError(f"{path}: {error}") from error
