"""A private directory for what a run sets aside, or what workers send back."""

import json
import tempfile
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from beam_sketches.formats import storage


class Scratch:
    """A directory of files of JSON lines."""

    def __init__(self, path: str) -> None:
        self._path = path

    def writing(self, kind: str, name: str) -> Any:
        """A file that appears only once it is whole. A retry replaces the file of the same name."""
        return storage.replacing(f"{self._path}/{kind}-{name}.jsonl")

    def records(self, kind: str) -> Iterator[Any]:
        """The JSON lines of all files of this kind, in the order of their names."""
        for path, _ in storage.match_in(self._path, f"{kind}-*.jsonl"):
            with storage.open_file(path) as file:
                yield from map(json.loads, filter(bytes.strip, file))


def json_line(record: Any) -> bytes:
    """A record as `Scratch.records` reads it."""
    return json.dumps(record).encode() + b"\n"


@contextmanager
def scratch_in(directory: str | None) -> Iterator[Scratch]:
    """A new directory in this one, or among the system's temporary files, removed at the end."""
    if directory and storage.is_remote(directory):
        storage.check_writable(f"{directory.rstrip('/')}/beam-sketches")
        path = f"{directory.rstrip('/')}/beam-sketches-{uuid.uuid4().hex}"
    else:
        path = tempfile.mkdtemp(prefix="beam-sketches-", dir=directory)
    try:
        yield Scratch(path)
    finally:
        storage.remove_tree(path)
