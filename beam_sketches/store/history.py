"""A store's history: each write and erasure, the files that were loaded, and the remembered erasures.

It lies in the store's folder, so that a copy of the folder has it. Polars reads a folder only if all its
files are Parquet with the same columns. So the history is a Parquet file with no rows, whose own bytes lie
where the rows would, and whose footer says how many they are.
"""

import io
import json
import time
import zlib
from collections.abc import Sequence
from typing import BinaryIO, NamedTuple

import msgspec
import numpy as np

from beam_sketches.formats.feeds import seen
from beam_sketches.model.hash_index import are_among
from beam_sketches.model.quantities import MICROS
from beam_sketches.sketches.stored import FormatError
from beam_sketches.store import table
from beam_sketches.store.checks import require_version
from beam_sketches.store.header import Header

VERSION = 1
APPEND = "append"
OVERWRITE = "overwrite"
ERASE = "erase"
MODES = (APPEND, OVERWRITE)
_HASH_TYPE = "<i8"
_KEY = b"beam_sketches.history"


class LoadedFile(msgspec.Struct, frozen=True, array_like=True):
    """A file of events that a write has counted. Its path is only hashed, since that may name a person."""

    path_hash: bytes
    size: int
    modified: int
    digest: bytes
    #: The rows from the first of these times to before the second were counted.
    since: int
    until: int
    #: A hash of the conditions of --where that those rows met, if there were any.
    where: bytes = b""


class Entry(msgspec.Struct, frozen=True, omit_defaults=True, kw_only=True):
    """One write or erasure. It holds no item."""

    action: str
    #: When it took effect, in microseconds since 1970.
    time: int = 0
    #: Its commit's id, by which a writer finds out whether it has taken effect.
    commit: str = ""
    #: How many of the store's files it wrote, and how many it removed.
    written: int = 0
    removed: int = 0

    write_id: str | None = None
    files: tuple[LoadedFile, ...] = ()
    #: The bytes of the `SeenChanges` of a feed. A commit moves them into the history's own.
    seen_changes: bytes = b""

    #: How many requests an erasure had, where that is known, and the digest of each list of them.
    requests: int | None = None
    sha256: tuple[str, ...] = ()
    #: The group's column, if the requests were values of it.
    group: str | None = None
    #: If the requests are remembered, their hashes under each seed, as little-endian numbers of 8 bytes.
    hashes: dict[int, bytes] = {}
    #: The rules of --normalize that the hashed items have been through.
    normalize: tuple[str, ...] = ()

    def hashes_under(self, seed: int) -> np.ndarray:
        """The remembered hashes for one of its seeds."""
        return np.frombuffer(self.hashes[seed], _HASH_TYPE).astype(np.int64, copy=False)


class History(msgspec.Struct, frozen=True):
    """The entries, from the first. A commit adds one, or two if it both writes and erases."""

    commits: int = 0
    entries: tuple[Entry, ...] = ()
    #: Whether the store had sketches before it had a history, so that it does not know all its files.
    begins_late: bool = False
    #: The bytes of the `SeenChanges` of all writes of a feed.
    seen_changes: bytes = b""

    def has_commit(self, commit: str) -> bool:
        """Whether the commit with this id has taken effect."""
        return any(entry.commit == commit for entry in self.entries)

    def has_write_id(self, write_id: str | None) -> bool:
        """Whether an append has had this id."""
        return write_id is not None and any(entry.write_id == write_id for entry in self.entries)

    @property
    def erasures(self) -> list[Entry]:
        """The entries of erasures."""
        return [entry for entry in self.entries if entry.action == ERASE]

    @property
    def remembered(self) -> list[Entry]:
        """The erasures that later writes must repeat."""
        return [entry for entry in self.entries if entry.hashes]

    def with_commit(self, entries: Sequence[Entry], had_sketches: bool) -> "History":
        """The history after one more commit, to a store that `had_sketches` before it or had none."""
        begins_late = self.begins_late if self.commits else had_sketches
        earlier = self.entries
        for entry in entries:
            earlier = tuple(_without_hashes_of(entry, old) for old in earlier)
        seen_changes = seen.joined([self.seen_changes, *(entry.seen_changes for entry in entries)])
        added = [msgspec.structs.replace(entry, seen_changes=b"") for entry in entries]
        return History(self.commits + 1, (*earlier, *added), begins_late, seen_changes)


def _without_hashes_of(later: Entry, entry: Entry) -> Entry:
    """A request that is remembered again needs only its later entry, so a list that grows is kept once."""
    if not later.hashes or not entry.hashes or later.group != entry.group:
        return entry
    hashes = dict(entry.hashes)
    for seed in hashes.keys() & later.hashes.keys():
        own = entry.hashes_under(seed)
        hashes[seed] = stored_hashes(own[~are_among(own, later.hashes_under(seed))])
    return msgspec.structs.replace(entry, hashes=hashes)


def stored_hashes(hashes: np.ndarray) -> bytes:
    """Hashes as an entry has them. They are sorted, so that their order says nothing of the list."""
    return np.sort(hashes).astype(_HASH_TYPE).tobytes()


def now() -> int:
    """The time, as an entry has it."""
    return int(time.time() * MICROS)


class _Footer(NamedTuple):
    commits: int
    size: int
    crc32: int


def write_history(file: BinaryIO, history: History, header: Header) -> None:
    """Write the file, with the columns of the store's others."""
    body = msgspec.msgpack.encode(history)
    footer = {"version": VERSION} | _Footer(history.commits, len(body), zlib.crc32(body))._asdict()
    empty = io.BytesIO()
    table.write_table(empty, (), header.description, header.columns, more={_KEY: json.dumps(footer)})
    file.write(table.MAGIC)
    file.write(body)
    file.write(empty.getvalue().removeprefix(table.MAGIC))


def _read_footer(file: BinaryIO) -> _Footer:
    metadata = table.SketchTable(file).schema.metadata or {}
    try:
        fields = json.loads(metadata[_KEY])
        require_version(str(fields.pop("version")), VERSION)
        return _Footer(**fields)
    except (LookupError, TypeError, AttributeError) as error:
        raise _damaged() from error


def _damaged() -> FormatError:
    return FormatError(
        "the store's history is damaged, or another program has rewritten it; restore the file"
    )


def read_commits(file: BinaryIO) -> int:
    """The history's `commits`, from its footer alone."""
    return _read_footer(file).commits


def read_history(file: BinaryIO) -> History:
    """The inverse of `write_history`."""
    footer = _read_footer(file)
    file.seek(len(table.MAGIC))
    body = file.read(footer.size)
    if zlib.crc32(body) != footer.crc32:
        raise _damaged()
    try:
        return msgspec.msgpack.decode(body, type=History)
    except msgspec.DecodeError as error:
        raise _damaged() from error
