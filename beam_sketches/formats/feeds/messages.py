"""A feed's messages, out of the files and the wrappings that they come in."""

from collections.abc import Iterator, Sequence
from decimal import Decimal
from itertools import islice
from typing import Any, BinaryIO, NamedTuple

import msgspec
import pyarrow as pa
import pyarrow.parquet as pq

from beam_sketches.formats import storage
from beam_sketches.formats.cells import Note, RowText
from beam_sketches.formats.compression import codec_of, decompressed
from beam_sketches.formats.feeds.change import Change
from beam_sketches.formats.feeds.dialects import DIALECTS
from beam_sketches.formats.readers.avro import avro_records
from beam_sketches.formats.readers.csv_header import HEAD_LINES
from beam_sketches.formats.readers.detection import HEAD_BYTES, binary_format, text_format
from beam_sketches.formats.readers.json_arrays import is_document, top_level_values
from beam_sketches.formats.readers.json_lines import as_text, filled_lines, parsed_line
from beam_sketches.formats.readers.lines import first_lines
from beam_sketches.formats.readers.nested import as_json
from beam_sketches.formats.readers.text_blocks import Block, read_blocks
from beam_sketches.ingest.layout import Layout
from beam_sketches.model.errors import InputError

#: What decoding a message, or finding its changes, raises if it is not one of its feed.
_MALFORMED = (msgspec.MsgspecError, ArithmeticError, LookupError, RecursionError, TypeError, ValueError)
#: Each step of a batch has a cost that does not depend on its size.
_MESSAGES_AT_ONCE = 8192
_TEXT_TYPES = (bytes, str)
#: One of these fields shows that a `payload` or a `value` is that of a Kafka record.
_KAFKA_FIELDS = frozenset({"key", "offset", "topic"})


class MessageBatch(NamedTuple):
    """Some consecutive messages of a file."""

    #: Each message's number in the file.
    numbers: Sequence[int]
    #: The messages, as lines that are not yet parsed or as records.
    messages: Sequence[object]
    text: RowText
    #: What the numbers count: "row" or "line".
    unit: str


def messages_in(file: BinaryIO, name: str, layout: Layout, note: Note) -> Iterator[MessageBatch]:
    """The messages of a file of JSON, Parquet or Avro, which may be compressed."""
    codec = codec_of(file, name)
    suffix = storage.suffix(name)
    file_format = binary_format(decompressed(file, codec).read(HEAD_BYTES), suffix, layout)
    stream = decompressed(file, codec)
    if file_format is None:
        yield from _json_messages(stream, suffix, layout, note)
    elif file_format == "avro":
        yield from _batches_of_records(avro_records(stream))
    elif file_format == "parquet":
        seekable = pa.BufferReader(stream.read()) if codec else file
        batches = pq.ParquetFile(seekable).iter_batches(_MESSAGES_AT_ONCE)
        yield from _batches_of_records(record for batch in batches for record in batch.to_pylist())
    else:
        raise InputError(
            f"a feed of {layout.format} is read from JSON, Parquet or Avro, and this file is {file_format}"
        )


def _json_messages(stream: BinaryIO, suffix: str, layout: Layout, note: Note) -> Iterator[MessageBatch]:
    """The messages of JSON Lines or of a JSON document."""
    lines, blocks = first_lines(read_blocks(stream, layout.encoding, note), HEAD_LINES)
    text_format(lines, suffix, layout, note)  # which refuses what is not text
    if not lines:
        note("the file is empty")
    elif is_document(lines):
        yield from _batches_of_records(top_level_values(blocks))
    else:
        yield from _batches_of_lines(blocks)


def _batches_of_lines(blocks: Iterator[Block]) -> Iterator[MessageBatch]:
    for numbers, lines in map(filled_lines, blocks):
        for begin in range(0, len(lines), _MESSAGES_AT_ONCE):
            end = begin + _MESSAGES_AT_ONCE
            messages = lines[begin:end]
            yield MessageBatch(numbers[begin:end].tolist(), messages, as_text(messages), unit="line")


def _batches_of_records(records: Iterator[object]) -> Iterator[MessageBatch]:
    first_number = 1
    while messages := list(islice(records, _MESSAGES_AT_ONCE)):
        numbers = range(first_number, first_number + len(messages))
        yield MessageBatch(numbers, messages, as_json(messages.__getitem__), unit="row")
        first_number += len(messages)


class Parser:
    """Finds the changes in the messages of one feed."""

    def __init__(self, feed: str) -> None:
        self._feed = feed
        self._message_type = DIALECTS[feed]
        self._decode = msgspec.json.Decoder(self._message_type, float_hook=Decimal).decode

    def changes(self, message: object, key: object = None) -> Sequence[Change] | ValueError:
        """The message's changes. If it is not of this feed, the error is returned, and not raised.

        `key` is that of its Kafka record.
        """
        if key is None and isinstance(message, _TEXT_TYPES):
            try:  # most messages are bare JSON, which decodes straight to the feed's type
                return self._decode(message).changes(None)
            except _MALFORMED:
                pass
        try:
            message, key = _unwrapped(message, key)
        except ValueError as error:
            return error
        try:
            if _is_tombstone_or_heartbeat(message):
                return ()
            return self._changes_in_parsed(message, key)
        except _MALFORMED:
            return ValueError(f"the line is not a message of {self._feed}")

    def _changes_in_parsed(self, message: Any, key: object) -> Sequence[Change]:
        """The changes of a message and a key that are Python values already."""
        if self._feed == "debezium" and "schema" in message:
            # The message's type takes the schema as unparsed JSON.
            message = message | {"schema": msgspec.Raw(msgspec.json.encode(message["schema"]))}
        if isinstance(key, dict) and key.keys() == {"schema", "payload"}:
            key = key["payload"]
        key_columns = key if isinstance(key, dict) else None
        return msgspec.convert(message, self._message_type).changes(key_columns)


def _is_tombstone_or_heartbeat(message: object) -> bool:
    """Whether the message is Kafka's tombstone, which is null, or Debezium's heartbeat, which is a time."""
    if not isinstance(message, dict):
        return message is None
    body = message.get("payload", message)
    return isinstance(body, dict) and body.keys() == {"ts_ms"}


def _unwrapped(message: object, key: object) -> tuple[object, object]:
    """A message and its key as Python values. Raises a `ValueError` if the message is not JSON.

    Dumps of Kafka's topics hold both in one line, and that key then replaces `key`. They are either the last
    two of the line's tab-separated fields, or fields of a JSON object for the whole Kafka record.
    """
    try:
        message = _parsed(message)
    except ValueError:
        line = message.encode(errors="surrogateescape") if isinstance(message, str) else message
        if not (isinstance(line, bytes) and b"\t" in line):
            raise
        before_message, _, last_field = line.rpartition(b"\t")
        _, _, key = before_message.rpartition(b"\t")
        message = _parsed(last_field)
    if isinstance(message, dict) and not _KAFKA_FIELDS.isdisjoint(message):
        record = message
        message_field = "payload" if "payload" in record else "value"
        if message_field in record:
            message = _parsed(record[message_field])
            key = record.get("key")
    try:
        return message, _parsed(key)
    except ValueError:  # a key may be any bytes
        return message, None


def _parsed(text: object) -> object:
    """The value of JSON in text or bytes, or None if those are blank. Anything else is returned as it is."""
    if not isinstance(text, bytes | str):
        return text
    line = text.encode(errors="surrogateescape") if isinstance(text, str) else text
    if not line.strip():
        return None
    value = parsed_line(line)
    if isinstance(value, ValueError):
        raise value
    return value
