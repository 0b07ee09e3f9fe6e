"""Sketches in an Avro container file: one record for each group and window."""

import io
import json
import zlib
from collections.abc import Iterable, Sequence
from typing import Any, BinaryIO

import fastavro

from beam_sketches.model.release import RELEASE
from beam_sketches.sketches.stored import FormatError, unseal
from beam_sketches.store.checks import RELEASE_KEY, require_version
from beam_sketches.store.description import SEEN_CHANGES_KEY, Description
from beam_sketches.store.scopes import Record, Scope

#: Version 2 has a `Description`. A file that needs none is still written as version 1.
VERSION = 2
_VERSION_WITHOUT_DESCRIPTION = 1
MAGIC = b"Obj\x01"
VERSION_KEY = "beam_sketches.version"
_DESCRIPTION_KEY = "beam_sketches.description"
_CHECKSUM_KEY = "beam_sketches.crc32"
#: Avro's marker between blocks is usually random. A fixed one gives equal sketches equal files.
_SYNC_MARKER = bytes.fromhex("9c1f6be2d04a47358e7b02c5a9f3d861")
#: A sketch's bytes begin with their version and this tag, and end in their own CRC.
_SKETCH_TAG = b"BSK"
_SKETCH_CRC_BYTES = 4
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


def is_sketch(data: object) -> bool:
    """Whether these are, or begin like, the bytes of one sketch."""
    return isinstance(data, bytes) and data.startswith(_SKETCH_TAG, 1)


def _checksum(records: Sequence[Record], description: str) -> str:
    """Avro has no checksum of its own, and does not notice a file cut between two blocks."""
    crc = zlib.crc32(description.encode())
    for scope, sketches in records:
        sizes = [len(sketch) for sketch in sketches]
        crc = zlib.crc32(json.dumps([*scope, *sizes]).encode(), crc)
        for sketch in sketches:
            # Not the whole of it: the CRC of bytes that end in their own CRC is a constant.
            crc = zlib.crc32(sketch[-_SKETCH_CRC_BYTES:], crc)
    return f"{len(records)}:{crc:08x}"


def write_avro(file: BinaryIO, saved: Iterable[Record], description: Description) -> None:
    """Write the records as one container."""
    records = list(saved)
    text = "" if description == Description() else description.to_text()
    metadata = {
        VERSION_KEY: str(VERSION if text else _VERSION_WITHOUT_DESCRIPTION),
        _CHECKSUM_KEY: _checksum(records, text),
        RELEASE_KEY: RELEASE,
        **description.seen_changes_entry(),
    }
    if text:
        metadata[_DESCRIPTION_KEY] = text
    rows = (
        {"group": scope.group, "start_micros": scope.start, "end_micros": scope.end, "sketches": sketches}
        for scope, sketches in records
    )
    buffer = io.BytesIO()
    fastavro.writer(buffer, _SCHEMA, rows, metadata=metadata, sync_marker=_SYNC_MARKER)
    file.write(buffer.getbuffer())


def read_avro_file(head: bytes, rest: BinaryIO) -> tuple[Description, list[Record]]:
    """The file that begins with the four bytes `head`. It may also be one sketch's `to_bytes()`."""
    if is_sketch(head):
        description = Description()
        records = [(Scope(), [head + rest.read()])]
    elif head == MAGIC:
        description, records = _read_container(head + rest.read())
    elif MAGIC.startswith(head):
        raise FormatError("the file is cut short")
    else:
        raise FormatError("the file is not one of saved sketches, as --save writes")
    for _, sketches in records:
        for sketch in sketches:
            unseal(sketch)  # which refuses damaged bytes
    return description, records


def _read_container(data: bytes) -> tuple[Description, list[Record]]:
    try:
        reader: Any = fastavro.reader(io.BytesIO(data))
        metadata = reader.metadata
        if VERSION_KEY not in metadata:
            raise FormatError("this Avro file holds no saved sketches; `report` reads files of events")
        version = require_version(metadata[VERSION_KEY], VERSION, metadata.get(RELEASE_KEY, ""))
        records = [
            (Scope(row["group"], row["start_micros"], row["end_micros"]), row["sketches"]) for row in reader
        ]
        text = "" if version == _VERSION_WITHOUT_DESCRIPTION else metadata[_DESCRIPTION_KEY]
        is_intact = metadata[_CHECKSUM_KEY] == _checksum(records, text)
    except FormatError:
        raise
    except Exception as error:  # fastavro raises a dozen kinds
        raise FormatError(
            f"the file is damaged or cut short ({type(error).__name__}: {error!s:.200})"
        ) from error
    if not is_intact:
        raise FormatError("the file is damaged or cut short: its checksum does not match")
    description = Description.from_text(text) if text else Description()
    return description.with_seen_changes(metadata.get(SEEN_CHANGES_KEY, "")), records
