"""Sketches in an Avro container file: one record for each group and window."""

import io
import json
import zlib
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

import fastavro

from beam_sketches.formats import storage
from beam_sketches.model.errors import InputError
from beam_sketches.sketches.base import Sketch, from_bytes
from beam_sketches.sketches.stored import FormatError, unseal

VERSION = 1
_VERSION_KEY, _CHECKSUM_KEY = "beam_sketches.version", "beam_sketches.crc32"
# Avro's marker between blocks is usually random. A fixed one gives equal sketches equal files.
_SYNC = bytes.fromhex("9c1f6be2d04a47358e7b02c5a9f3d861")
_SCHEMA: Any = {
    "type": "record",
    "name": "beam_sketches.Saved",
    "fields": [
        {"name": "group", "type": ["null", "string"]},
        {"name": "start_micros", "type": ["null", "long"]},
        {"name": "end_micros", "type": ["null", "long"]},
        {"name": "sketches", "type": {"type": "array", "items": "bytes"}},
    ],
}
_NAMES = [field["name"] for field in _SCHEMA["fields"]]


class Scope(NamedTuple):
    """Which events a result covers: those of a group, from `start` to before `end` in microseconds."""

    group: str | None = None
    start: int | None = None
    end: int | None = None

    def order(self) -> tuple[int, str]:
        """Results are listed by time, then by group."""
        return self.end or 0, self.group or ""


class SavedFile(Mapping[Scope, list[Sketch]]):
    """Sketches by scope. They are held as their bytes, and each look-up opens new copies."""

    def __init__(self, stored: dict[Scope, list[bytes]] | None = None, path: str = "") -> None:
        self.stored, self._path = stored or {}, path

    def add(self, scope: Scope, sketches: Sequence[Sketch]) -> None:
        """Keep the sketches as they are now."""
        self.stored[scope] = [sketch.to_bytes() for sketch in sketches]

    def __getitem__(self, scope: Scope) -> list[Sketch]:
        with _naming(self._path):
            return [from_bytes(data) for data in self.stored[scope]]

    def __contains__(self, scope: object) -> bool:
        return scope in self.stored

    def __iter__(self) -> Iterator[Scope]:
        return iter(self.stored)

    def __len__(self) -> int:
        return len(self.stored)


@contextmanager
def _naming(path: str) -> Iterator[None]:
    try:
        yield
    except FormatError as error:
        raise InputError(f"{path}: {error}") from error


def _checksum(records: Sequence[dict[str, Any]]) -> str:
    """Avro has no checksum of its own, and does not notice a file cut between two blocks."""
    crc = 0
    for record in records:
        sizes = [len(sketch) for sketch in record["sketches"]]
        crc = zlib.crc32(json.dumps([record[name] for name in _NAMES[:3]] + sizes).encode(), crc)
        for sketch in record["sketches"]:
            # Not the whole of it: the CRC of bytes that end in their own CRC is a constant.
            crc = zlib.crc32(sketch[-4:], crc)
    return f"{len(records)}:{crc:08x}"


def save(path: str, saved: Mapping[Scope, Sequence[Sketch]]) -> None:
    """Write the file, or leave the one that was there whole."""
    stored = (
        saved.stored if isinstance(saved, SavedFile) else {s: [k.to_bytes() for k in saved[s]] for s in saved}
    )
    records = [dict(zip(_NAMES, (*s, stored[s]), strict=True)) for s in sorted(stored, key=Scope.order)]
    metadata = {_VERSION_KEY: str(VERSION), _CHECKSUM_KEY: _checksum(records)}
    buffer = io.BytesIO()
    fastavro.writer(buffer, _SCHEMA, records, metadata=metadata, sync_marker=_SYNC)
    with storage.replacing(path) as file:
        file.write(buffer.getbuffer())


def load(path: str) -> SavedFile:
    """What `save` wrote. A file of one sketch's `to_bytes()` is read too."""
    with storage.open_file(path) as file:
        head = file.read(4)
        if head[1:] != b"BSK" and head != b"Obj\x01":
            what = "cut short" if b"Obj".startswith(head) else "not one of saved sketches, as --save writes"
            raise InputError(f"{path}: the file is {what}")
        data = head + file.read()
    with _naming(path):
        stored = {Scope(): [data]}
        if head[1:] != b"BSK":
            stored = {Scope(*(r[name] for name in _NAMES[:3])): r["sketches"] for r in _records(data)}
        for sketches in stored.values():
            for sketch in sketches:
                unseal(sketch)
    return SavedFile(stored, path)


def _records(data: bytes) -> list[Any]:
    try:
        reader = fastavro.reader(io.BytesIO(data))
        if _VERSION_KEY not in reader.metadata:
            raise FormatError("this Avro file holds no saved sketches; `report` reads files of events")
        if (version := int(reader.metadata[_VERSION_KEY])) > VERSION:
            raise FormatError(
                f"the file has format version {version}, newer than the version {VERSION} that this release "
                "reads; upgrade beam-sketches"
            )
        records: list[Any] = list(reader)
        intact = version == VERSION and reader.metadata[_CHECKSUM_KEY] == _checksum(records)
    except FormatError:
        raise
    except Exception as error:  # fastavro raises a dozen kinds
        raise FormatError(
            f"the file is damaged or cut short ({type(error).__name__}: {error!s:.200})"
        ) from error
    if not intact:
        raise FormatError("the file is damaged or cut short: its checksum does not match")
    return records
