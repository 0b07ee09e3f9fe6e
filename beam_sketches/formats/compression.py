"""Recognising and reading files that are compressed with gzip, bzip2 or Zstandard."""

import os
import re
from typing import BinaryIO

import pyarrow as pa

from beam_sketches.model.errors import InputError

#: The endings of the names of compressed files.
COMPRESSED_SUFFIXES = frozenset({".gz", ".gzip", ".bz2", ".zst", ".zstd"})

#: How a file of each codec begins, by Arrow's name for the codec.
_MAGIC_BYTES = {
    "gzip": re.compile(rb"\x1f\x8b"),
    # "BZh", the block size, and then the mark of the first block or of the end of an empty stream.
    "bz2": re.compile(rb"BZh[1-9](1AY&SY|\x17rE8P\x90)"),
    # A frame of data, or a skippable frame.
    "zstd": re.compile(rb"\x28\xb5\x2f\xfd|[\x50-\x5f]\x2a\x4d\x18"),
}
#: Enough for every pattern above. The only whole compressed file that is shorter is an empty one of zstd.
_HEAD_BYTES = 10
_EMPTY_ZSTD_BYTES = 9
_EMPTY_ZSTD_BLOCK = b"\x01\0\0"


def codec_of(file: BinaryIO, name: str) -> str | None:
    """The compression that the file's first bytes show, or None if they show none.

    The name only serves to refuse a file that is named as compressed and is too short to be so.
    """
    file.seek(0)
    head = file.read(_HEAD_BYTES)
    file.seek(0)
    _, ending = os.path.splitext(name.lower())
    if ending in COMPRESSED_SUFFIXES and len(head) < _HEAD_BYTES and not _is_empty_zstd(head):
        raise InputError(f"the compressed file is cut short: it has only {len(head)} bytes")
    for codec, magic in _MAGIC_BYTES.items():
        if magic.match(head):
            return codec
    return None


def _is_empty_zstd(head: bytes) -> bool:
    return len(head) == _EMPTY_ZSTD_BYTES and head.endswith(_EMPTY_ZSTD_BLOCK)


class _KeptOpen:
    """Wraps a file so that it stays open when Arrow closes its stream."""

    closed = False

    def __init__(self, file: BinaryIO) -> None:
        self.read = file.read

    def close(self) -> None:
        self.closed = True


def decompressed(file: BinaryIO, codec: str | None) -> BinaryIO:
    """The file's content from its start. Reading raises OSError where compressed data is cut or damaged."""
    file.seek(0)
    if codec is None:
        return file
    return pa.CompressedInputStream(pa.PythonFile(_KeptOpen(file), "r"), codec)
