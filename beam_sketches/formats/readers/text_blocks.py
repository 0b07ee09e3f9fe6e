"""A text file in any encoding, as blocks of whole lines in UTF-8."""

import codecs
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import BinaryIO

import numpy as np

from beam_sketches.formats.cells import MAX_LINE, Note
from beam_sketches.model.errors import InputError

#: A file is read so many bytes at a time.
BLOCK_BYTES = 4 * 1024 * 1024
#: The first read takes at least so many, to show the encoding.
_LEAST_HEAD_BYTES = 64
#: UTF-16 with no byte-order mark is looked for in so many first bytes.
_UTF16_SAMPLE_BYTES = 512

#: The marks of UTF-32 come first, since one of them begins with a mark of UTF-16.
_ENCODING_BY_MARK = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
#: Matches what Western European text lacks: four accents in a row, or a byte that leads a Japanese character.
_NOT_WESTERN = re.compile(rb"[\x80-\xff]{4}|[\x81-\x83\x87-\x89\x8d\x8f\x90\x98\x9d]")
#: Matches a word of two or more bytes of which none is ASCII, such as any word in Cyrillic.
_NON_ASCII_WORD = re.compile(rb"(?<![A-Za-z\x80-\xff])[\x80-\xff]{2,}(?![A-Za-z\x80-\xff])")
_LINE_END = re.compile(rb"[\r\n]")
_DOS_END_OF_FILE = b"\x1a"
_REPLACEMENT_CHARACTER = "\ufffd"
#: A shift by so many bits turns bytes into megabytes.
_MEGABYTE_BITS = 20


class LongLineError(InputError):
    """A line is longer than `MAX_LINE`."""


@dataclass(frozen=True)
class Block:
    """Whole lines, each with its line end, and the number of the first."""

    data: bytes
    line: int

    def lines(self) -> list[str]:
        """The lines with their ends. Bytes that are not UTF-8 come as lone surrogates."""
        return [line.decode(errors="surrogateescape") for line in self.data.splitlines(keepends=True)]

    def without_first(self, lines: Sequence[str]) -> "Block":
        """The rest of the block after these first ones of its `lines()`."""
        length = sum(len(line.encode(errors="surrogateescape")) for line in lines)
        return Block(self.data[length:], self.line + len(lines))

    def line_ends(self) -> np.ndarray:
        """A mask of the bytes that end a line: an LF, or a CR that no LF follows."""
        codes = np.frombuffer(self.data, np.uint8)
        is_end = codes == ord("\n")
        if b"\r" in self.data:
            is_before_lf = np.append(is_end[1:], False)
            is_end |= (codes == ord("\r")) & ~is_before_lf
        return is_end

    @cached_property
    def line_count(self) -> int:
        """How many lines end in the block."""
        return int(np.count_nonzero(self.line_ends()))


def read_blocks(
    stream: BinaryIO, encoding: str | None, note: Note, also_after: bytes = b""
) -> Iterator[Block]:
    """The stream's lines in UTF-8. A byte-order mark overrules `encoding`; with neither, it is guessed.

    For JSON that is all on one line, a block may also end after the bytes `also_after`.
    """
    head = stream.read(max(BLOCK_BYTES, _LEAST_HEAD_BYTES))
    encoding = _marked_encoding(head) or encoding or _unmarked_utf16(head)
    buffers = _buffers(head.removeprefix(codecs.BOM_UTF8), stream)
    if encoding and codecs.lookup(encoding).name not in ("utf-8", "utf-8-sig"):
        buffers = _as_utf8(buffers, encoding)
    guess = None
    for block in _whole_lines(buffers, also_after):
        if not encoding and not guess and not block.data.isascii():
            guess = _guess_encoding(block, note)
        if guess == "cp1252":
            _require_western(block)
            block = Block(block.data.decode(guess).encode(), block.line)
        yield block


def _buffers(head: bytes, stream: BinaryIO) -> Iterator[bytes]:
    """The bytes that were read already, and then the rest of the stream."""
    yield head
    yield from iter(lambda: stream.read(BLOCK_BYTES), b"")


def is_unicode_text(head: bytes) -> bool:
    """Whether a file begins with a byte-order mark or looks like UTF-16, so that it is text despite zeros."""
    return _marked_encoding(head) is not None or _unmarked_utf16(head) is not None


def _marked_encoding(head: bytes) -> str | None:
    """The encoding that a byte-order mark names, if the file begins with one."""
    for mark, encoding in _ENCODING_BY_MARK.items():
        if head.startswith(mark):
            return encoding
    return None


def _unmarked_utf16(head: bytes) -> str | None:
    """The kind of UTF-16 that a file with no byte-order mark is in, or None if it is in neither."""
    even_bytes = head[0:_UTF16_SAMPLE_BYTES:2]
    odd_bytes = head[1:_UTF16_SAMPLE_BYTES:2]
    if _looks_like_utf16(high=odd_bytes, low=even_bytes):
        return "utf-16-le"
    if _looks_like_utf16(high=even_bytes, low=odd_bytes):
        return "utf-16-be"
    return None


def _looks_like_utf16(high: bytes, low: bytes) -> bool:
    """In UTF-16 that is mostly ASCII, most of the characters' high bytes are zero, and few low bytes are."""
    return high.count(0) > len(high) / 2 and low.count(0) <= len(low) / 8


def _as_utf8(buffers: Iterator[bytes], encoding: str) -> Iterator[bytes]:
    """Transcodes the bytes. An error names the line that is not in the `encoding`."""
    decoder = codecs.getincrementaldecoder(encoding)()
    line = 1
    try:
        for buffer in buffers:
            text = decoder.decode(buffer)
            line += text.count("\n")
            yield text.encode()
        yield decoder.decode(b"", final=True).encode()
    except UnicodeError as error:
        if isinstance(error, UnicodeDecodeError):
            before_error = error.object[: error.start].decode(error.encoding, "replace")
            line += before_error.count("\n")
        reason = getattr(error, "reason", error)
        raise InputError(
            f"line {line} is not {encoding} text ({reason}): "
            "the file is cut short, or needs another --encoding"
        ) from None


def _whole_lines(buffers: Iterator[bytes], also_after: bytes) -> Iterator[Block]:
    """Cuts the bytes anew, so that each block ends with a line or with the bytes `also_after`."""
    unfinished = b""
    line = 1
    for buffer in buffers:
        may_be_too_long = len(unfinished) + len(buffer) > MAX_LINE
        if may_be_too_long and not _LINE_END.search(unfinished + buffer, 0, MAX_LINE + 1):
            raise LongLineError(f"line {line} is longer than the limit of {MAX_LINE >> _MEGABYTE_BITS} MB")
        cut = _last_cut(buffer, also_after)
        # A CR that was held back ends its line after all, if the next buffer brings no LF.
        ended_with_cr = bool(buffer) and unfinished.endswith(b"\r")
        if not cut and not ended_with_cr:
            unfinished += buffer
            continue
        block = Block(b"".join([unfinished, memoryview(buffer)[:cut]]), line)
        unfinished = buffer[cut:]
        yield block
        line += block.line_count
    unfinished = unfinished.rstrip(_DOS_END_OF_FILE)
    if unfinished:
        yield Block(unfinished + b"\n", line)


def _last_cut(buffer: bytes, also_after: bytes) -> int:
    """The offset just after the buffer's last line end or last `also_after`, or 0 if it has neither."""
    after_lf = buffer.rfind(b"\n") + 1
    after_cr = buffer.rfind(b"\r", after_lf, -1) + 1  # a CR at the very end may be half of a CR LF
    cut = max(after_lf, after_cr)
    if also_after and also_after in buffer[cut:]:
        return buffer.rfind(also_after) + len(also_after)
    return cut


def _guess_encoding(block: Block, note: Note) -> str:
    """The encoding of a file, from its first block that is not ASCII.

    It is UTF-8 if at least half of the characters outside ASCII are valid in that. Failing that, only Western
    European text is told surely enough from the other code pages to be read without a flag.
    """
    text = block.data.decode(errors="replace")
    invalid = text.count(_REPLACEMENT_CHARACTER) - block.data.count(_REPLACEMENT_CHARACTER.encode())
    if not invalid:
        return "utf-8"
    non_ascii = len(text) - len(text.encode("ascii", "ignore"))
    if invalid <= non_ascii / 2:
        return "utf-8"
    _require_western(block)
    note("not UTF-8, so read as Windows-1252; --encoding names another code page")
    return "cp1252"


def _require_western(block: Block) -> None:
    """Raise unless the block looks like Western European text in Windows-1252."""
    if foreign := _NOT_WESTERN.search(block.data) or _NON_ASCII_WORD.search(block.data):
        before = Block(block.data[: foreign.start()], block.line)
        line = block.line + before.line_count
        raise InputError(
            f"line {line} is not UTF-8, and the file does not say which code page it is in; "
            "name it with --encoding, such as cp1252, cp1251, gbk or cp932"
        )
