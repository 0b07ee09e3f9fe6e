"""Committing files that a pipeline's workers have staged. If those are lost or outdated, the write fails."""

import hashlib
import zlib
from collections.abc import Sequence
from dataclasses import replace

from beam_sketches.model.errors import InputError
from beam_sketches.model.notices import note
from beam_sketches.store.appending import added_up
from beam_sketches.store.checks import overtaken_at
from beam_sketches.store.commit import Change, UnfinishedError, commit
from beam_sketches.store.folder import STAGED, Store
from beam_sketches.store.header import Header
from beam_sketches.store.history import APPEND
from beam_sketches.store.snapshot import Snapshot
from beam_sketches.store.writing import Staged, Stager, Write, are_usable, change_for, outdated_error


def suffix_for(write: Write) -> str:
    """The ending of a write's staged files. Those of an append outlast other writes to the same windows."""
    if write.extent.mode != APPEND:
        return STAGED
    write_id = write.entries[0].write_id or ""
    return f".{zlib.crc32(write_id.encode()):08x}.added"


def commit_staged(store: Store, write: Write, header: Header, staged: Sequence[Staged]) -> None:
    """Put the files in place, or with `APPEND` add them to those that are there.

    Repeating it does no harm.
    """
    paths = sorted(part.file.staged or "" for part in staged)
    commit_id = hashlib.sha256(" ".join(paths).encode()).hexdigest() if paths else ""
    plan = _Plan(store, write, header, staged)
    try:
        commit(store, plan, commit_id)
    except UnfinishedError:
        raise
    except InputError:  # after any other error, the runner may try again with the same files
        store.discard(paths)
        raise
    if plan.is_repeat:
        store.discard(paths)
        note(f"{store.path} already has the write {write.entries[0].write_id!r:.80}, so nothing is appended")


class _Plan:
    """Plans the change for each snapshot that it is called with."""

    def __init__(self, store: Store, write: Write, header: Header, staged: Sequence[Staged]) -> None:
        self._store = store
        self._write = write
        self._header = header
        self._staged = staged
        #: The sums that have been staged, by a file's name and the id that the stored one had.
        self._sums: dict[tuple[str, str | None], Staged] = {}
        #: Whether the store has had the write's id.
        self.is_repeat = False

    def __call__(self, snapshot: Snapshot) -> Change | None:
        write = self._write
        self.is_repeat = snapshot.history.has_write_id(write.entries[0].write_id)
        if self.is_repeat:
            return None
        names = [part.name for part in self._staged]
        if write.is_outdated(snapshot, names) or not are_usable(self._store, snapshot, self._staged):
            if self._store.snapshot().commits != snapshot.commits:
                raise overtaken_at(self._store.path)  # the files may be gone because they are committed
            raise outdated_error(self._store.path)
        staged = self._staged
        if write.extent.mode == APPEND and staged:
            write.extent.check(snapshot, self._header, names)
            staged = [self._added(snapshot, part) for part in staged]
        return change_for(self._store, snapshot, write, self._header, staged)._replace(
            outdates=suffix_for(write)
        )

    def _added(self, snapshot: Snapshot, part: Staged) -> Staged:
        """The staged file of a window's stored and new sketches together."""
        if part.name not in snapshot.files:
            return part
        stored = snapshot.files[part.name].identified()
        key = (part.name, stored.id)
        if key not in self._sums or not are_usable(self._store, snapshot, [self._sums[key]]):
            write = replace(self._write, erasures_applied=part.erasures)
            stager = Stager(self._store, snapshot, self._header, write)
            self._sums[key] = stager.stage(part.name, added_up(stored, part.file))
        return self._sums[key]
