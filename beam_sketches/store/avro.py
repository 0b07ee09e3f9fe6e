"""Sketches in an Avro container file: one record for each group and window."""

import io
import json
import zlib
from collections.abc import Iterable, Sequence
from typing import Any, BinaryIO

import fastavro

from beam_sketches.formats import storage
from beam_sketches.model.release import RELEASE
from beam_sketches.sketches.stored import FormatError, unseal
from beam_sketches.store.records import RELEASE_KEY, Description, Record, Scope, require_version

#: Version 2 has a `Description`. A file that needs none is still written as version 1.
VERSION = 2
_DESCRIPTION_KEY = "beam_sketches.description"
VERSION_KEY, _CHECKSUM_KEY = "beam_sketches.version", "beam_sketches.crc32"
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


def write_avro_file(path: str, saved: Iterable[Record], description: Description) -> None:
    """Write the file, or leave the one that was there whole."""
    records = [dict(zip(_NAMES, (*scope, sketches), strict=True)) for scope, sketches in saved]
    text = description.to_text() if description != Description() else ""
    metadata = {VERSION_KEY: str(VERSION if text else 1), _CHECKSUM_KEY: _checksum(records, text)}
    metadata |= {RELEASE_KEY: RELEASE} | ({_DESCRIPTION_KEY: text} if text else {})
    buffer = io.BytesIO()
    fastavro.writer(buffer, _SCHEMA, records, metadata=metadata, sync_marker=_SYNC)
    with storage.replacing(path) as file:
        file.write(buffer.getbuffer())


def read_avro_file(head: bytes, rest: BinaryIO) -> tuple[Description, list[Record]]:
    """The file that begins with these four bytes, which may also be one sketch's `to_bytes()`."""
    if head[1:] == b"BSK":
        text, records = "", [(Scope(), [head + rest.read()])]
    elif head == b"Obj\x01":
        found, text = _records(head + rest.read())
        records = [(Scope(*(one[name] for name in _NAMES[:3])), one["sketches"]) for one in found]
    else:
        what = "cut short" if b"Obj".startswith(head) else "not one of saved sketches, as --save writes"
        raise FormatError(f"the file is {what}")
    for _, sketches in records:
        for sketch in sketches:
            unseal(sketch)
    return Description.from_text(text) if text else Description(), records


def _records(data: bytes) -> tuple[list[Any], str]:
    try:
        reader = fastavro.reader(io.BytesIO(data))
        if VERSION_KEY not in reader.metadata:
            raise FormatError("this Avro file holds no saved sketches; `report` reads files of events")
        version = require_version(reader.metadata[VERSION_KEY], VERSION, reader.metadata.get(RELEASE_KEY, ""))
        records: list[Any] = list(reader)
        description = reader.metadata[_DESCRIPTION_KEY] if version > 1 else ""
        intact = reader.metadata[_CHECKSUM_KEY] == _checksum(records, description)
    except FormatError:
        raise
    except Exception as error:  # fastavro raises a dozen kinds
        raise FormatError(
            f"the file is damaged or cut short ({type(error).__name__}: {error!s:.200})"
        ) from error
    if not intact:
        raise FormatError("the file is damaged or cut short: its checksum does not match")
    return records, description
