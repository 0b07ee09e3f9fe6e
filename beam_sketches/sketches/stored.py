"""The stored form of a sketch: a version byte, a tag, an Avro record and a CRC-32 of all three."""

import io
import zlib
from typing import Any, NamedTuple

import fastavro

VERSION = 3
_TAG = b"BSK"
#: The record follows the version byte and the tag.
_RECORD_START = 1 + len(_TAG)
CHECKSUM_BYTES = 4
#: The start and the end of the bytes that hold the family's name, and are the same in all its sketches.
FAMILY_BYTES = (_RECORD_START, _RECORD_START + 16)

#: No header (version, tag, family, parameters, checksum) is longer.
HEADER_BYTES = 128
#: No shard's record is longer, apart from its `numbers` and `columns`, short of 2**41 events of a kind.
SHARD_BYTES = 72

_LONGS = {"type": "array", "items": "long"}
_SHARD = {
    "index": "int",
    "tally": _LONGS,
    "weight": "long",
    "last_time": "long",
    "numbers": _LONGS,
    "columns": {"type": "array", "items": "bytes"},
}


def _record(name: str, fields: dict[str, Any]) -> dict[str, Any]:
    return {
        "type": "record",
        "name": name,
        "fields": [{"name": field, "type": kind} for field, kind in fields.items()],
    }


def _schema(shard: dict[str, Any]) -> Any:
    fields = {
        "family": "string",
        "parameters": {"type": "map", "values": ["boolean", "long", "double", "string"]},
        "shards": {"type": "array", "items": _record("Shard", shard)},
    }
    return fastavro.parse_schema(_record("Sketch", fields))


_SHARD_2 = _SHARD | {"shape": _LONGS, "sweeps": "long"}
_SHARD_3 = _SHARD_2 | {"skipped_forgets": "long"}
_SCHEMAS = {1: _schema(_SHARD), 2: _schema(_SHARD_2), 3: _schema(_SHARD_3)}


class FormatError(ValueError):
    """Stored bytes are damaged, cut short, or from a newer release."""


class Stored(NamedTuple):
    """A shard's state, in the terms of its own family.

    `shape` has the sizes of its tables. It is None in version 1, where they follow from the memory.
    """

    numbers: list[int]
    columns: list[bytes]
    shape: list[int] | None


def require(condition: object, what: str) -> None:
    """Stop a load whose checksum held but whose content no sketch could have written."""
    if not condition:
        raise FormatError(f"the sketch's bytes are damaged: {what}")


def seal(record: dict[str, Any]) -> bytes:
    """The bytes of a sketch's record, in version 2 unless it needs what version 3 adds."""
    skips_forgets = any(shard["skipped_forgets"] for shard in record["shards"])
    version = 3 if skips_forgets or "theta" in record["parameters"] else 2
    buffer = io.BytesIO()
    buffer.write(bytes([version]) + _TAG)
    fastavro.schemaless_writer(buffer, _SCHEMAS[version], record)
    body = buffer.getvalue()
    return body + zlib.crc32(body).to_bytes(CHECKSUM_BYTES, "little")


def head_of(family: str, parameters: dict[str, Any]) -> bytes:
    """What follows the version in the bytes of every such sketch: the tag, the family and the parameters."""
    without_shards = seal({"family": family, "parameters": parameters, "shards": []})
    # Avro writes an empty list as one byte.
    return without_shards[1 : -1 - CHECKSUM_BYTES]


def kind_text(family: str, parameters: dict[str, Any]) -> str:
    """A family with its parameters but the memory. Sketches can be added up only if they are of one kind."""
    arguments = (f"{name}={value!r}" for name, value in parameters.items() if name != "memory")
    return f"{family}({', '.join(arguments)})"


def kind_of(data: bytes) -> str:
    """The `kind_text` of a sketch's bytes."""
    record = unseal(data)
    return kind_text(record["family"], record["parameters"])


def family_of(data: bytes) -> str:
    """The family of a sketch's bytes, which is the first field in every version."""
    return str(fastavro.schemaless_reader(io.BytesIO(data[_RECORD_START:HEADER_BYTES]), "string", None))


def unseal(data: bytes) -> Any:
    """The record in a sketch's bytes."""
    if not isinstance(data, bytes | bytearray | memoryview):
        raise TypeError(f"from_bytes takes bytes, not {type(data).__name__}")
    data = bytes(data)
    if len(data) < _RECORD_START + CHECKSUM_BYTES:
        raise FormatError(f"the sketch's bytes are cut short: only {len(data)} of them")
    version = data[0]
    tag = data[1:_RECORD_START]
    body = data[:-CHECKSUM_BYTES]
    checksum = int.from_bytes(data[-CHECKSUM_BYTES:], "little")
    if tag != _TAG:
        hint = "; this is an Avro file, which `beam-sketches query` reads" if data.startswith(b"Obj") else ""
        raise FormatError(f"these bytes are not a sketch: expected the tag {_TAG!r}, found {tag!r}{hint}")
    if version > VERSION:
        raise FormatError(
            f"the sketch has format version {version}, newer than the version {VERSION} that this release "
            "reads; upgrade beam-sketches"
        )
    if zlib.crc32(body) != checksum:
        raise FormatError("the sketch's bytes are damaged or cut short: the checksum does not match")
    require(version in _SCHEMAS, f"there is no format version {version}")
    buffer = io.BytesIO(body)
    buffer.seek(_RECORD_START)
    try:
        return fastavro.schemaless_reader(buffer, _SCHEMAS[version], None)
    except (EOFError, ValueError, IndexError, OverflowError, MemoryError) as error:
        raise FormatError(f"the sketch's bytes are damaged: {error!r}") from error
