"""A journal lists what a commit does to a store's files. The commit takes effect when its journal appears."""

import json
import posixpath
from typing import NamedTuple

import msgspec

from beam_sketches.formats import storage
from beam_sketches.sketches.stored import FormatError
from beam_sketches.store.checks import naming, require_version

#: Version 2 is numbered, and lists leftovers.
VERSION = 2
SUFFIX = ".journal"


class _Stored(msgspec.Struct):
    files: dict[str, str | None]
    number: int | None = None
    leftovers: list[str] = []


class Journal(NamedTuple):
    """Staged files are known by their names, and lie in the journal's own `folder`."""

    path: str
    #: By the name of a store's file, the staged file that takes its place; or None, if it is to be removed.
    files: dict[str, str | None]
    #: The commit's place in the store's history, from 1. A journal of version 1 has none.
    number: int | None
    #: Files that other runs have staged, and that this commit removes.
    leftovers: list[str]

    @property
    def folder(self) -> str:
        """The folder that it lies in."""
        return posixpath.dirname(self.path)

    def is_pending(self, commits: int) -> bool:
        """Whether it has yet to be carried out, in a store whose history has so many commits."""
        return self.number is None or self.number > commits

    def to_bytes(self) -> bytes:
        """The file's content."""
        stored = {"version": VERSION, "number": self.number, "files": self.files, "leftovers": self.leftovers}
        return json.dumps(stored).encode()


def journal_name(number: int) -> str:
    """Two writers that want the same place in the history need the same name, which only one can create."""
    return f"{number:012}{SUFFIX}"


def read_journal(path: str) -> Journal:
    """The journal in a file."""
    with naming(path), storage.open_file(path, seeks=True) as file:
        try:
            fields = json.load(file)
            require_version(str(fields["version"]), VERSION)
            stored = msgspec.convert(fields, _Stored)
        except (LookupError, TypeError, UnicodeError, json.JSONDecodeError, msgspec.ValidationError) as error:
            raise FormatError("the journal is damaged, so it is not known what its write has done") from error
        for name in (*stored.files, *filter(None, stored.files.values()), *stored.leftovers):
            if "/" in name or "\\" in name:
                raise FormatError("the journal names a file outside the store")
    return Journal(path, stored.files, stored.number, stored.leftovers)
