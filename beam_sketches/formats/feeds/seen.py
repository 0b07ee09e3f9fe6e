"""The last changes that saved sketches have counted, by which a later run knows their replays."""

import struct
import zlib
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from beam_sketches.model.errors import InputError

VERSION = 1
#: So many changes are remembered of a run's last file, and as many of all its others together.
MOST_OF_A_FILE = 50_000
#: So many `ends` are kept.
_MOST_ENDS = 10_000
#: The version, a checksum of all that follows the head, and the number of `ends`.
_HEAD = struct.Struct("<BII")
_IDENTITY_TYPE = "<i8"
DAMAGED = "the saved sketches' list of a feed's changes is damaged; restore the file"
_NONE = np.zeros(0, np.int64)


class SeenChanges(NamedTuple):
    """The identities of some changes. They are hashes, and hold no text of any row."""

    #: The latest, in the order in which they came.
    recent: np.ndarray = _NONE
    #: The last of each stretch of changes that is no longer remembered. A longer replay passes one of these.
    ends: np.ndarray = _NONE

    def last(self, most: int) -> "SeenChanges":
        """With at most so many recent changes."""
        dropped = len(self.recent) - most
        if dropped <= 0:
            return self
        return SeenChanges(self.recent[dropped:], np.append(self.ends, self.recent[dropped - 1]))

    def salted(self, salt: int) -> "SeenChanges":
        """With identities that match only those under the same salt. A second call undoes the first."""
        return SeenChanges(self.recent ^ salt, self.ends ^ salt)

    def to_bytes(self) -> bytes:
        """No bytes, if no change was seen."""
        body = np.concatenate([self.ends, self.recent]).astype(_IDENTITY_TYPE).tobytes()
        return _HEAD.pack(VERSION, zlib.crc32(body), len(self.ends)) + body if body else b""

    @staticmethod
    def from_bytes(data: bytes) -> "SeenChanges":
        """The inverse of `to_bytes`."""
        if not data:
            return SeenChanges()
        if data[0] > VERSION:
            raise InputError(
                f"the saved sketches' list of a feed's changes has format version {data[0]}, newer than the "
                f"version {VERSION} that this release reads; upgrade beam-sketches"
            )
        _version, checksum, end_count = _HEAD.unpack_from(data.ljust(_HEAD.size, b"\xff"))
        body = data[_HEAD.size :]
        if zlib.crc32(body) != checksum:
            raise InputError(DAMAGED)
        identities = np.frombuffer(body, _IDENTITY_TYPE).astype(np.int64)
        return SeenChanges(recent=identities[end_count:], ends=identities[:end_count])


def joined(stored: Iterable[bytes]) -> bytes:
    """The bytes of several `SeenChanges`, from the oldest, as those of one that does not grow without end."""
    parts = [SeenChanges.from_bytes(data) for data in stored if data]
    room = 2 * MOST_OF_A_FILE
    kept = [SeenChanges()]
    for part in reversed(parts):
        kept.append(part.last(room))
        room -= len(kept[-1].recent)
    kept.reverse()
    recent = np.concatenate([part.recent for part in kept])
    ends = np.concatenate([part.ends for part in kept])
    return SeenChanges(recent, ends[-_MOST_ENDS:]).to_bytes()
