"""A text file in any encoding, as blocks of whole lines in UTF-8."""

import codecs
import re
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import BinaryIO

import numpy as np

from beam_sketches.formats.cells import MAX_LINE, Note
from beam_sketches.model.errors import InputError

BLOCK_BYTES = 4 * 1024 * 1024

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
# Western text has no long runs of accents, and none of the bytes that lead Japanese characters.
_NOT_WESTERN = re.compile(rb"[\x80-\xff]{4}|[\x81-\x83\x87-\x89\x8d\x8f\x90\x98\x9d]")
_ACCENT_PAIR_ALONE = re.compile(rb"(?<![A-Za-z\x80-\xff])[\x80-\xff]{2,}(?![A-Za-z\x80-\xff])")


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

    def line_ends(self) -> np.ndarray:
        """Which bytes end a line: an LF, or a CR that no LF follows."""
        letters = np.frombuffer(self.data, np.uint8)
        ends = letters == ord("\n")
        if b"\r" in self.data:
            ends |= (letters == ord("\r")) & ~np.append(ends[1:], False)
        return ends

    @cached_property
    def line_count(self) -> int:
        """How many lines end in the block."""
        return int(np.count_nonzero(self.line_ends()))


def blocks(stream: BinaryIO, encoding: str | None, note: Note, also_after: bytes = b"") -> Iterator[Block]:
    """The stream's lines. A byte-order mark goes before `encoding`; with neither, see `_settle`.

    For JSON that is all on one line, a block may end `also_after` other bytes.
    """
    head = stream.read(max(BLOCK_BYTES, 64))
    encoding = next((name for mark, name in _MARKS if head.startswith(mark)), encoding) or _wide(head)
    pieces = _pieces(head.removeprefix(codecs.BOM_UTF8), stream)
    if encoding and codecs.lookup(encoding).name not in ("utf-8", "utf-8-sig"):
        pieces = _transcoded(pieces, encoding)
    guess = None
    for block in _whole_lines(pieces, also_after):
        if not encoding and not guess and not block.data.isascii():
            guess = _settle(block, note)
        if guess == "cp1252":
            _require_western(block)
            block = Block(block.data.decode(guess).encode(), block.line)
        yield block


def _pieces(head: bytes, stream: BinaryIO) -> Iterator[bytes]:
    yield head
    yield from iter(lambda: stream.read(BLOCK_BYTES), b"")


def is_wide(head: bytes) -> bool:
    """Whether a file that begins so is UTF-16 or UTF-32, in which zeros are no sign of binary data."""
    return head.startswith(tuple(mark for mark, _ in _MARKS)) or _wide(head) is not None


def _wide(head: bytes) -> str | None:
    """UTF-16 with no byte-order mark shows as a zero in every other byte."""
    even, odd = head[0:512:2], head[1:512:2]
    if odd.count(0) > len(odd) / 2 and not even.count(0) > len(even) / 8:
        return "utf-16-le"
    if even.count(0) > len(even) / 2 and not odd.count(0) > len(odd) / 8:
        return "utf-16-be"
    return None


def _transcoded(pieces: Iterator[bytes], encoding: str) -> Iterator[bytes]:
    decoder = codecs.getincrementaldecoder(encoding)()
    line = 1
    try:
        for piece in pieces:
            text = decoder.decode(piece)
            line += text.count("\n")
            yield text.encode()
        yield decoder.decode(b"", final=True).encode()
    except UnicodeError as error:
        if isinstance(error, UnicodeDecodeError):
            line += error.object[: error.start].decode(error.encoding, "replace").count("\n")
        raise InputError(
            f"line {line} is not {encoding} text ({getattr(error, 'reason', error)}): "
            "the file is cut short, or needs another --encoding"
        ) from None


def _whole_lines(pieces: Iterator[bytes], also_after: bytes) -> Iterator[Block]:
    rest, line = b"", 1
    for piece in pieces:
        if len(rest) + len(piece) > MAX_LINE and not re.search(rb"[\r\n]", (rest + piece)[: MAX_LINE + 1]):
            raise LongLineError(f"line {line} is longer than the limit of {MAX_LINE >> 20} MB")
        # A CR at the very end may be half of a CR LF.
        cut = piece.rfind(b"\n") + 1
        cut = max(cut, piece.rfind(b"\r", cut, -1) + 1)
        if also_after and also_after in piece[cut:]:
            cut = piece.rfind(also_after) + len(also_after)
        if not cut and not (piece and rest.endswith(b"\r")):
            rest += piece
            continue
        block, rest = Block(b"".join([rest, memoryview(piece)[:cut]]), line), piece[cut:]
        yield block
        line += block.line_count
    if rest := rest.rstrip(b"\x1a"):  # the end-of-file mark of DOS
        yield Block(rest + b"\n", line)


def _settle(block: Block, note: Note) -> str:
    """The encoding of a file, from its first block that is not ASCII.

    It is UTF-8 if most of the other characters are. Failing that, only Western European text is told
    surely enough from the other code pages to be read without a flag.
    """
    text = block.data.decode(errors="replace")
    broken = text.count("\ufffd") - block.data.count("\ufffd".encode())
    if not broken or broken <= len(text) - len(text.encode("ascii", "ignore")) - broken:
        return "utf-8"
    _require_western(block)
    note("not UTF-8, so read as Windows-1252; --encoding names another code page")
    return "cp1252"


def _require_western(block: Block) -> None:
    if found := _NOT_WESTERN.search(block.data) or _ACCENT_PAIR_ALONE.search(block.data):
        line = block.line + Block(block.data[: found.start()], 0).line_count
        raise InputError(
            f"line {line} is not UTF-8, and the file does not say which code page it is in; "
            "name it with --encoding, such as cp1252, cp1251, gbk or cp932"
        )
