"""A feed's messages, out of the files and the wrappings that they come in."""

from collections.abc import Callable, Iterator, Sequence
from decimal import Decimal
from itertools import islice
from typing import Any, BinaryIO, NamedTuple

import msgspec
import pyarrow as pa
import pyarrow.parquet as pq

from beam_sketches.formats import storage
from beam_sketches.formats.cells import Note
from beam_sketches.formats.feeds.change import CREATE, Change
from beam_sketches.formats.feeds.dialects import DIALECTS
from beam_sketches.formats.readers.avro import avro_records
from beam_sketches.formats.readers.csv_header import HEAD_LINES
from beam_sketches.formats.readers.detection import binary_format, text_format
from beam_sketches.formats.readers.json_arrays import documents, is_document
from beam_sketches.formats.readers.json_lines import LINES_AT_ONCE, as_text, json_lines, parsed_line
from beam_sketches.formats.readers.lines import first_lines
from beam_sketches.formats.readers.nested import as_json
from beam_sketches.formats.readers.text_blocks import blocks
from beam_sketches.ingest.layout import Layout
from beam_sketches.model.errors import InputError

_MALFORMED = (msgspec.MsgspecError, ArithmeticError, LookupError, RecursionError, TypeError, ValueError)
#: One of these fields shows that a `payload` or a `value` is that of a Kafka record.
_OF_KAFKA = frozenset({"key", "offset", "topic"})


class Messages(NamedTuple):
    """Some messages, as lines or records, with their numbers in the file and a way to show one."""

    numbers: Sequence[int]
    messages: Sequence[object]
    text: Callable[[int], str]
    unit: str = "row"


def messages_in(file: BinaryIO, name: str, layout: Layout, note: Note) -> Iterator[Messages]:
    """Those of a file of JSON, Parquet or Avro."""
    codec, suffix = storage.codec_of(file, name), storage.suffix(name)
    kind = binary_format(storage.decompressed(file, codec).read(512), suffix, layout)
    stream = storage.decompressed(file, codec)
    if kind == "parquet":
        batches = pq.ParquetFile(pa.BufferReader(stream.read()) if codec else file).iter_batches(
            LINES_AT_ONCE
        )
        yield from _numbered(record for batch in batches for record in batch.to_pylist())
        return
    if kind not in ("avro", None):
        raise InputError(
            f"a feed of {layout.format} is read from JSON, Parquet or Avro, and this file is {kind}"
        )
    if kind:
        yield from _numbered(avro_records(stream))
        return
    head, text = first_lines(blocks(stream, layout.encoding, note), HEAD_LINES)
    text_format(head, suffix, layout, note)  # which refuses what is not text
    if not head:
        note("the file is empty")
    elif is_document(head):
        yield from _numbered(documents(text))
    else:
        for numbers, lines in map(json_lines, text):
            for at in range(0, len(lines), LINES_AT_ONCE):
                part = lines[at : at + LINES_AT_ONCE]
                yield Messages(numbers[at : at + LINES_AT_ONCE].tolist(), part, as_text(part), "line")


def _numbered(records: Iterator[object]) -> Iterator[Messages]:
    done = 0
    while some := list(islice(records, LINES_AT_ONCE)):
        yield Messages(range(done + 1, done + len(some) + 1), some, as_json(some.__getitem__))
        done += len(some)


class Parser:
    """Finds the changes in the messages of one feed."""

    def __init__(self, feed: str) -> None:
        self._feed, self._kind = feed, DIALECTS[feed]
        self._decode = msgspec.json.Decoder(self._kind, float_hook=Decimal).decode

    def changes(self, message: object, key: object = None) -> Sequence[Change] | ValueError:
        """The changes, or why this is no message. `key` is that of its Kafka record."""
        if key is None and isinstance(message, bytes | str):
            try:
                return _whole(self._decode(message).changes(None))
            except _MALFORMED:
                pass
        try:
            message, key = _unwrapped(message, key)
        except ValueError as error:
            return error
        try:
            return () if _is_filler(message) else self._from_values(message, key)
        except _MALFORMED:
            return ValueError(f"the line is not a message of {self._feed}")

    def _from_values(self, message: Any, key: object) -> Sequence[Change]:
        if self._feed == "debezium" and "schema" in message:
            message = message | {"schema": msgspec.Raw(msgspec.json.encode(message["schema"]))}
        key = key["payload"] if isinstance(key, dict) and key.keys() == {"schema", "payload"} else key
        return _whole(msgspec.convert(message, self._kind).changes(key if isinstance(key, dict) else None))


def _whole(changes: Sequence[Change]) -> Sequence[Change]:
    for change in changes:
        if change.what == CREATE and change.row is None:
            raise ValueError("a new row is missing")
    return changes


def _is_filler(message: object) -> bool:
    """Whether it is a tombstone, or Debezium's heartbeat, which has only a time."""
    body = message.get("payload", message) if isinstance(message, dict) else message
    return message is None or (isinstance(body, dict) and body.keys() == {"ts_ms"})


def _unwrapped(message: object, key: object) -> tuple[object, object]:
    """The values of a message and its key. They may be fields of a Kafka record, or follow a tab each."""
    try:
        message = _value_of(message)
    except ValueError:
        line = message.encode(errors="surrogateescape") if isinstance(message, str) else message
        if not (isinstance(line, bytes) and b"\t" in line):
            raise
        *_, key, value = line.split(b"\t")
        message = _value_of(value)
    if isinstance(message, dict) and not _OF_KAFKA.isdisjoint(message):
        record, name = message, "payload" if "payload" in message else "value"
        if name in record:
            message, key = _value_of(record[name]), record.get("key")
    try:
        return message, _value_of(key)
    except ValueError:  # a key may be any bytes
        return message, None


def _value_of(text: object) -> object:
    if not isinstance(text, bytes | str):
        return text
    line = text.encode(errors="surrogateescape") if isinstance(text, str) else text
    value = parsed_line(line) if line.strip() else None
    if isinstance(value, ValueError):
        raise value
    return value
