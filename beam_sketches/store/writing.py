"""Writing sketches into a store: staging their files, and the change that puts those in place."""

from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import pyarrow as pa

from beam_sketches.formats.group_types import fitting
from beam_sketches.model.arrays import single
from beam_sketches.model.errors import InputError
from beam_sketches.model.notices import Level, Notice
from beam_sketches.model.quantities import MICROS, NO_TIME
from beam_sketches.model.times.zones import time_text
from beam_sketches.store import losses
from beam_sketches.store.by_file import by_file, header_of_saved, names_of
from beam_sketches.store.checks import overtaken_at
from beam_sketches.store.commit import Change, commit
from beam_sketches.store.fit import Extent
from beam_sketches.store.folder import STAGED, Store
from beam_sketches.store.header import Header
from beam_sketches.store.history import APPEND, ERASE, OVERWRITE, Entry
from beam_sketches.store.names import EMPTY, window_of
from beam_sketches.store.remembered import Remembered
from beam_sketches.store.saved import SavedSketches
from beam_sketches.store.sketch_file import SketchFile
from beam_sketches.store.snapshot import Snapshot


class Basis(NamedTuple):
    """What was read from a store to make the sketches that are written back to it."""

    #: The id of each file that was read, by its name.
    ids: Mapping[str, str | None]
    #: Whether every window that is written was looked for, so that one with no id here was not there.
    is_complete: bool = False
    #: The names of the files whose sketches have come out as they were. They are not written.
    unchanged: frozenset[str] = frozenset()
    #: How many entries the store's history had.
    entries: int = 0


@dataclass(frozen=True)
class Write:
    """All of a write but its sketches."""

    extent: Extent = Extent()
    entries: Sequence[Entry] = (Entry(action=OVERWRITE),)
    basis: Basis | None = None
    #: How many of the store's remembered erasures the sketches have had already.
    erasures_applied: int = 0
    #: The digests of the lists of requests that the sketches have had.
    lists: Sequence[str] = ()

    @property
    def erases(self) -> bool:
        """Whether it takes requested items out of what the store had."""
        return any(entry.action == ERASE for entry in self.entries)

    def is_outdated(self, snapshot: Snapshot, names: Iterable[str]) -> bool:
        """Whether writing files of these names would undo another job's work, or load a file twice."""
        if self.basis is None:
            return False
        if self.extent.mode == APPEND and self._is_loaded_since(self.basis, snapshot):
            return True
        ids = self.basis.ids
        to_check = set(names)
        if not self.basis.is_complete:
            to_check &= ids.keys()
        elif self.erases:
            to_check |= {*ids, *snapshot.names}
        return any(snapshot.id_of(name) != ids.get(name) for name in sorted(to_check))

    def _is_loaded_since(self, basis: Basis, snapshot: Snapshot) -> bool:
        """Whether a later commit than the basis has any of this write's files, or its id."""
        files = [file for entry in self.entries for file in entry.files]
        paths = {file.path_hash for file in files}
        digests = {file.digest for file in files}
        for entry in snapshot.history.entries[basis.entries :]:
            if any(file.path_hash in paths or file.digest in digests for file in entry.files):
                return True
        return any(snapshot.history.has_write_id(entry.write_id) for entry in self.entries)


class Staged(NamedTuple):
    """One staged file of a write."""

    name: str
    file: SketchFile
    #: How many erasures the store remembered when it was staged. It has had them all.
    erasures: int
    #: With no mode, how it compares with the file that it replaces.
    replacement: losses.Replacement | None


class Stager:
    """Stages a write's files for one snapshot."""

    def __init__(self, store: Store, snapshot: Snapshot, header: Header, write: Write) -> None:
        self._store = store
        self._snapshot = snapshot
        self._header = header
        self._write = write
        to_apply = snapshot.history.remembered[write.erasures_applied :]
        self._remembered = Remembered(store.path, to_apply, header.description.groups)

    def stage(self, name: str, batches: Iterable[pa.Table], suffix: str = STAGED) -> Staged:
        """The file with these records, but for what the store remembers to have erased."""
        old = self._snapshot.files.get(name)
        model = old or self._snapshot.newest
        file = self._store.stage(name, self._prepared(batches), self._header, model and model.path, suffix)
        replacement = None
        if old and self._write.extent.mode is None and self._write.basis is None:
            replacement = losses.compare(old, file)
        return Staged(name, file, len(self._snapshot.history.remembered), replacement)

    def _prepared(self, batches: Iterable[pa.Table]) -> Iterator[pa.Table]:
        types = self._header.description.types
        for records in batches:
            # With a mode, the types may be the store's, and not those that these groups came in.
            if self._write.extent.mode and fitting(types, [single(records["group"])]) != types:
                raise InputError(
                    f"{self._store.path} has groups of the types {', '.join(types)}, "
                    "which cannot hold all the new ones"
                )
            if self._remembered:
                records = self._remembered.erased_from(records)
            if len(records):
                yield records


def are_usable(store: Store, snapshot: Snapshot, staged: Sequence[Staged]) -> bool:
    """Whether no other commit has removed any of these files, and none has remembered an erasure."""
    existing = store.leftovers()
    erasures = len(snapshot.history.remembered)
    return all(part.file.staged in existing and part.erasures == erasures for part in staged)


def change_for(
    store: Store, snapshot: Snapshot, write: Write, header: Header, staged: Sequence[Staged]
) -> Change:
    """The change that puts these files in place, or an error if they do not fit those that stay."""
    store.require_only_sketches()
    files = {part.name: part.file for part in staged}
    new = files.keys() | (write.basis.unchanged if write.basis else set())
    staying = write.extent.staying(snapshot, new)
    if write.basis and write.basis.is_complete:
        staying = [name for name in snapshot.names if name not in new]
    elif write.basis and not snapshot.has_windows and write.basis.ids.keys() - {EMPTY} != set(snapshot.names):
        raise outdated_error(store.path)  # it would remove a file of groups that have come since
    notices = write.extent.check(snapshot, header, new) if new else []
    removed = snapshot.files.keys() - new - set(staying)
    if not new and staying:
        header = snapshot.files[staying[-1]].header()
    elif not new:
        model = snapshot.newest
        files[EMPTY] = store.stage(EMPTY, (), header, model and model.path)
        removed.discard(EMPTY)

    replacements = {part.name: part.replacement for part in staged}
    if write.extent.mode is None and write.basis is None:
        replacements |= {name: losses.compare(snapshot.files[name], None) for name in removed}
    zone = header.description.counting.time_zone
    notices += losses.warnings_of(
        store.path, {name: found for name, found in replacements.items() if found}, zone
    )
    if not all(entry.action == ERASE for entry in write.entries):
        notices += _erasure_warnings(snapshot, [part.name for part in staged], zone)
    if not write.erases or not (write.basis and write.basis.is_complete):
        notices += _unreached_warnings(snapshot, write.lists, set(staying) - new)
    return Change(files, removed, header, write.entries, notices)


def _unreached_warnings(snapshot: Snapshot, lists: Sequence[str], others: Collection[str]) -> list[Notice]:
    """A warning, if the store has `others` than the written files, which the lists have not reached."""
    erased = {digest for entry in snapshot.history.erasures for digest in entry.sha256}
    if not others or erased.issuperset(lists):
        return []
    text = (
        f"{snapshot.path}: the requests apply only to the windows of this write, and {len(others):,} more "
        "may still have the items; `beam-sketches erase` erases them from all"
    )
    return [Notice(Level.WARNING, text)]


def _erasure_warnings(snapshot: Snapshot, names: Sequence[str], zone: str | None) -> list[Notice]:
    """A warning, if any of these files' windows began before an erasure that is not remembered."""
    last = max(
        (entry.time for entry in snapshot.history.erasures if not entry.hashes and entry.requests != 0),
        default=NO_TIME,
    )
    starts = [window.start if window else NO_TIME for window in map(window_of, names)]
    if not any(start < last for start in starts):
        return []
    text = (
        f"{snapshot.path}: this write is for a time before the erasure of "
        f"{time_text(last - last % MICROS, zone)}, "
        "so it may bring erased items back; `erase` with --remember erases them again, and keeps them out"
    )
    return [Notice(Level.WARNING, text)]


#: Makes a write's sketches anew from the store as it is now. It gives None if there is nothing left to write.
Again = Callable[[], tuple[SavedSketches, Write] | None]


def write_saved(
    store: Store,
    saved: SavedSketches,
    write: Write,
    again: Again | None = None,
    on_effect: Callable[[], None] | None = None,
) -> None:
    """Commit sketches that this process holds. If their basis has changed and there is no `again`, raise."""
    commit(store, _SavedPlan(store, saved, write, again), on_effect=on_effect)


def outdated_error(path: str) -> InputError:
    """The error of a write that cannot be done again."""
    return InputError(
        f"{path}: another job has changed some of the same windows meanwhile, so nothing is written; "
        "run this one again"
    )


class _SavedPlan:
    """Plans the change for each snapshot that it is called with, and keeps its staged files while it can."""

    def __init__(self, store: Store, saved: SavedSketches, write: Write, again: Again | None) -> None:
        self._store = store
        self._again = again
        self._is_needless = False
        self._take(saved, write)

    def _take(self, saved: SavedSketches, write: Write) -> None:
        self._saved = saved
        self._write = write
        self._header = header_of_saved(saved)
        #: The staged files, and the header that they have.
        self._staged: list[Staged] = []
        self._staged_header: Header | None = None
        unchanged = write.basis.unchanged if write.basis else frozenset()
        self._names = names_of(saved) - unchanged

    def __call__(self, snapshot: Snapshot) -> Change | None:
        if self._is_needless:
            return None
        if self._write.is_outdated(snapshot, self._names):
            if self._again is None:
                raise outdated_error(self._store.path)
            if renewed := self._again():
                self._take(*renewed)
                raise overtaken_at(self._store.path)  # it may rest on a later snapshot than this one
            self._is_needless = True
            return None
        header = self._write.extent.with_stored_types(snapshot, self._header, self._names)
        if header != self._staged_header or not are_usable(self._store, snapshot, self._staged):
            stager = Stager(self._store, snapshot, header, self._write)
            self._staged = [
                stager.stage(name, batches) for name, batches in by_file(self._saved) if name in self._names
            ]
            self._staged_header = header
        return change_for(self._store, snapshot, self._write, header, self._staged)
