"""Sketches in an Avro container file: one record for each group and window."""

import io
import json
import zlib
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, NamedTuple

import fastavro

from beam_sketches.formats import storage
from beam_sketches.model.errors import InputError
from beam_sketches.model.terms import Terms, terms_of
from beam_sketches.model.times.spans import Calendar
from beam_sketches.sketches.base import Sketch, from_bytes
from beam_sketches.sketches.stored import FormatError, unseal

#: Version 2 has a `Description`. A file that needs none is still written as version 1.
VERSION = 2
_DESCRIPTION_KEY = "beam_sketches.description"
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


@dataclass(frozen=True)
class Description:
    """What a file says of all its sketches. `calendar` is that of its windows, if they follow one."""

    terms: Terms = Terms()
    calendar: Calendar | None = None
    #: The names of the group's columns.
    groups: tuple[str, ...] = ()

    def difference(self, other: "Description") -> tuple[str, str] | None:
        """A setting of each, if they differ so that their sketches cannot be taken together."""
        for name in self.terms.differences(other.terms):
            return self.terms.flag(name), other.terms.flag(name)
        if self.calendar != other.calendar or max(len(self.groups), 1) != max(len(other.groups), 1):
            return self.windows_and_groups(), other.windows_and_groups()
        return None

    def windows_and_groups(self) -> str:
        """How a message names those."""
        window = f"--window {self.calendar.span}" if self.calendar else "no calendar's windows"
        return window + f" and --group {','.join(self.groups)}" * bool(self.groups)

    def to_text(self) -> str:
        """As JSON."""
        calendar = self.calendar and vars(self.calendar)
        return json.dumps(
            {"terms": vars(self.terms), "calendar": calendar, "groups": self.groups}, default=str
        )

    @staticmethod
    def from_text(text: str) -> "Description":
        """The inverse of `to_text`."""
        found = json.loads(text)
        calendar = found["calendar"] and Calendar(**found["calendar"])
        return Description(terms_of(**found["terms"]), calendar, tuple(found["groups"]))


def require_alike(descriptions: Mapping[str, Description]) -> Description:
    """The first of some files' descriptions, unless another differs from it."""
    first, description = next(iter(descriptions.items()), ("", Description()))
    for path, other in descriptions.items():
        if differing := description.difference(other):
            raise InputError(
                f"{first} was saved with {differing[0]} and {path} with {differing[1]}, "
                "so their sketches cannot be taken together"
            )
    return description


class SavedFile(Mapping[Scope, list[Sketch]]):
    """Sketches by scope. They are held as their bytes, and each look-up opens new copies."""

    def __init__(self, stored: dict[Scope, list[bytes]] | None = None, path: str = "") -> None:
        self.stored, self._path = stored or {}, path
        self.description = Description()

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


def _checksum(records: Sequence[dict[str, Any]], description: str) -> str:
    """Avro has no checksum of its own, and does not notice a file cut between two blocks."""
    crc = zlib.crc32(description.encode())
    for record in records:
        sizes = [len(sketch) for sketch in record["sketches"]]
        crc = zlib.crc32(json.dumps([record[name] for name in _NAMES[:3]] + sizes).encode(), crc)
        for sketch in record["sketches"]:
            # Not the whole of it: the CRC of bytes that end in their own CRC is a constant.
            crc = zlib.crc32(sketch[-4:], crc)
    return f"{len(records)}:{crc:08x}"


def save(path: str, saved: Mapping[Scope, Sequence[Sketch]], description: Description | None = None) -> None:
    """Write the file, or leave the one that was there whole."""
    stored = (
        saved.stored if isinstance(saved, SavedFile) else {s: [k.to_bytes() for k in saved[s]] for s in saved}
    )
    records = [dict(zip(_NAMES, (*s, stored[s]), strict=True)) for s in sorted(stored, key=Scope.order)]
    text = description.to_text() if description and description != Description() else ""
    metadata = {_VERSION_KEY: str(VERSION if text else 1), _CHECKSUM_KEY: _checksum(records, text)}
    metadata |= {_DESCRIPTION_KEY: text} if text else {}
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
        stored, description = {Scope(): [data]}, ""
        if head[1:] != b"BSK":
            records, description = _records(data)
            stored = {Scope(*(r[name] for name in _NAMES[:3])): r["sketches"] for r in records}
        for sketches in stored.values():
            for sketch in sketches:
                unseal(sketch)
    saved = SavedFile(stored, path)
    if description:
        saved.description = Description.from_text(description)
    return saved


def _records(data: bytes) -> tuple[list[Any], str]:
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
        description = reader.metadata[_DESCRIPTION_KEY] if version > 1 else ""
        intact = version > 0 and reader.metadata[_CHECKSUM_KEY] == _checksum(records, description)
    except FormatError:
        raise
    except Exception as error:  # fastavro raises a dozen kinds
        raise FormatError(
            f"the file is damaged or cut short ({type(error).__name__}: {error!s:.200})"
        ) from error
    if not intact:
        raise FormatError("the file is damaged or cut short: its checksum does not match")
    return records, description
