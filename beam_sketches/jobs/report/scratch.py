"""A private directory for what a run sets aside, or what workers send back."""

import json
import uuid
from base64 import b64encode
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from typing import Any, BinaryIO, TypeVar

import msgspec

from beam_sketches.formats import storage
from beam_sketches.formats.temporary import private_folder

T = TypeVar("T")


class Scratch:
    """A directory of files of JSON lines. A file's name begins with the `kind` of its records."""

    def __init__(self, path: str) -> None:
        self._path = path

    def writing(self, kind: str, name: str) -> AbstractContextManager[BinaryIO]:
        """A file that appears only once it is whole. A retry replaces the file of the same name."""
        return storage.replacing(f"{self._path}/{kind}-{name}.jsonl")

    def records(self, kind: str, record_type: type[T]) -> Iterator[T]:
        """The records of all files of this kind, in the order of the files' names."""
        for found in storage.match_in(self._path, f"{kind}-*.jsonl"):
            with storage.open_file(found.path) as file:
                for line in file:
                    if line.strip():
                        yield msgspec.convert(json.loads(line), record_type, str_keys=True)


def json_line(record: Any) -> bytes:
    """A record as `Scratch.records` reads it. The standard library's JSON can hold infinities."""
    return json.dumps(record, default=_as_plain_value).encode() + b"\n"


def _as_plain_value(value: Any) -> Any:
    """A set as a list, bytes in base64, and a dataclass as a dict."""
    if isinstance(value, bytes):
        return b64encode(value).decode()
    return list(value) if isinstance(value, set) else vars(value)


@contextmanager
def scratch_in(directory: str | None) -> Iterator[Scratch]:
    """A new directory in this one, or among the system's temporary files, removed at the end."""
    if not directory or not storage.is_remote(directory):
        with private_folder(directory) as path:
            yield Scratch(path)
        return
    prefix = f"{directory.rstrip('/')}/beam-sketches"
    storage.check_writable(prefix)
    path = f"{prefix}-{uuid.uuid4().hex}"
    try:
        yield Scratch(path)
    finally:
        storage.remove_tree(path)
