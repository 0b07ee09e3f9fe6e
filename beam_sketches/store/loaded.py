"""Knowing which files of events a store has counted, so that an append counts each once."""

import hashlib
import json
from collections import defaultdict
from collections.abc import Collection, Iterable, Sequence

from beam_sketches.formats import folders, storage
from beam_sketches.formats.files import Piece, sha256_of
from beam_sketches.ingest.conditions import Condition
from beam_sketches.ingest.names import fold
from beam_sketches.store.history import History, LoadedFile
from beam_sketches.store.names import Window
from beam_sketches.store.selection import ALL_TIMES

_HASH_BYTES = 16


def _hash_of(*values: object) -> bytes:
    return hashlib.sha256(json.dumps(values).encode()).digest()[:_HASH_BYTES]


class LoadedFiles:
    """The files in a history.

    `columns` are the names of those that the run reads, which folders may supply.
    """

    def __init__(self, history: History, columns: Collection[str], where: Sequence[Condition]) -> None:
        self._where = _hash_of(sorted(where)) if where else b""
        self._columns = set(map(fold, columns))
        self._last_by_path: dict[bytes, LoadedFile] = {}
        self._by_digest: dict[bytes, list[LoadedFile]] = defaultdict(list)
        for entry in history.entries:
            self.add(entry.files)

    def add(self, files: Iterable[LoadedFile]) -> None:
        """Take in more files."""
        for file in files:
            self._last_by_path[file.path_hash] = file
            self._by_digest[file.digest].append(file)

    def identify(self, piece: Piece, may_read: bool = True) -> LoadedFile:
        """A file as a history has it, with all its rows. It is read only if its path, size or time is new.

        Unless it `may_read`, those three stand for its content.
        """
        assert piece.modified is not None
        path_hash = _hash_of(storage.resolved(piece.path))
        last = self._last_by_path.get(path_hash)
        if last and (last.size, last.modified) == (piece.size, piece.modified):
            digest = last.digest
        elif may_read:
            digest = self._digest_of(piece)
        else:
            digest = _hash_of(path_hash.hex(), piece.size, piece.modified)
        return LoadedFile(path_hash, piece.size, piece.modified, digest, *ALL_TIMES, self._where)

    def _digest_of(self, piece: Piece) -> bytes:
        """The same bytes are other events under `site=a/` than under `site=b/`, if the run reads `site`."""
        from_folders = folders.columns_in(piece.path).items()
        used = {fold(name): value for name, value in from_folders if fold(name) in self._columns}
        return _hash_of(sha256_of(piece), sorted(used.items()))

    def counted_times(self, file: LoadedFile) -> Sequence[Window]:
        """The times in which this content's rows that meet the run's conditions were counted."""
        same = (other for other in self._by_digest.get(file.digest, ()) if other.where in (b"", file.where))
        return [Window(other.since, other.until) for other in same]

    def knows_content(self, file: LoadedFile) -> bool:
        """Whether any rows of this content were counted."""
        return file.digest in self._by_digest

    def knows_path(self, file: LoadedFile) -> bool:
        """Whether any content was loaded from the file's path."""
        return file.path_hash in self._last_by_path

    def knows_as_it_is(self, file: LoadedFile) -> bool:
        """Whether the file can be told by its path, size and time alone."""
        last = self._last_by_path.get(file.path_hash)
        return last is not None and (last.size, last.modified) == (file.size, file.modified)


def cover(parts: Iterable[Window], whole: Window) -> bool:
    """Whether some ranges of time, laid end to end, leave nothing of another."""
    reached = whole.start
    for part in sorted(parts):
        if part.start <= reached:
            reached = max(reached, part.end)
    return reached >= whole.end
