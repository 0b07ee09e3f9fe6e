"""Erasing from a store or a saved file where it lies, for `erase` and for `query --forget --save`.

The new files are staged, read back to check that nothing requested is left, and then committed.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import closing, contextmanager, suppress
from dataclasses import replace
from typing import NamedTuple, Protocol

from beam_sketches.erasure.occurrences import Occurrences
from beam_sketches.formats import storage
from beam_sketches.formats.read_ahead import in_parallel
from beam_sketches.formats.temporary import remove_abandoned
from beam_sketches.jobs.erasers import Eraser
from beam_sketches.jobs.observer import Observer, stage
from beam_sketches.model.errors import InputError
from beam_sketches.model.notices import Notice, collecting, notify_few
from beam_sketches.sketches.base import Sketch
from beam_sketches.store import avro, files, remembered
from beam_sketches.store.checks import naming
from beam_sketches.store.commit import Change, commit
from beam_sketches.store.description import Description
from beam_sketches.store.folder import Store
from beam_sketches.store.header import Header
from beam_sketches.store.history import ERASE, Entry, stored_hashes
from beam_sketches.store.names import EMPTY
from beam_sketches.store.saved import SavedSketches
from beam_sketches.store.selection import EVERYTHING
from beam_sketches.store.sketch_file import SketchFile, batches_in, each_opened, reading
from beam_sketches.store.snapshot import Snapshot

#: Makes the eraser for sketches with a description, from the sketches of one record after another.
EraserFor = Callable[[Description, Iterable[Sequence[Sketch]]], Eraser]


class InPlace(Protocol):
    """An erasure whose files are staged."""

    eraser: Eraser

    def found(self) -> Occurrences:
        """What the sketches had of the requests."""

    def files(self) -> list[SketchFile]:
        """The files as they will be."""

    def refresh(self) -> None:
        """Stage again what another job has changed since."""

    def commit(self) -> int:
        """Put the files in place, and remove what dead runs have left. Returns how many files changed."""


@contextmanager
def staged_erasure(
    path: str, eraser_for: EraserFor, observer: Observer, remember: bool = False, keeps_form: bool = False
) -> Iterator[InPlace]:
    """Stages an erasure, which is dropped unless the block commits it.

    A file is written in the form that its name stands for, unless it is one sketch and `keeps_form`.
    """
    files.check_writable(path)
    remove_abandoned()
    erasure = _OfStore(path, remember, observer) if files.is_store(path) else _OfFile(path, keeps_form)
    try:
        files.until_not_overtaken(lambda: erasure.stage(eraser_for))
        yield erasure
    finally:
        erasure.discard()


def _eraser_of(listed: Sequence[SketchFile], eraser_for: EraserFor) -> Eraser:
    with reading(listed[-1]) as (description, _batches):
        return eraser_for(description, each_opened(listed))


class _Erased(NamedTuple):
    """One file's records after the erasure."""

    saved: SavedSketches
    has_changed: bool
    found: Occurrences
    seeds: set[int]


def _erased(file: SketchFile, eraser: Eraser) -> _Erased:
    saved = SavedSketches(file.path)
    found = Occurrences()
    seeds: set[int] = set()
    has_changed = False
    with reading(file) as (description, batches):
        for records in batches:
            left = eraser.erased(records, found, seeds)
            has_changed = has_changed or not left.equals(records)
            saved.put_all(left)
    saved.description = replace(description, erased=description.erased or bool(eraser.requests.items))
    return _Erased(saved, has_changed, found, seeds)


def _require_none_left(staged: SketchFile, eraser: Eraser) -> None:
    with naming(staged.path):
        if any(map(eraser.finds_any, batches_in(staged))):
            raise InputError(f"{staged.path}: the new file still has a requested item, so nothing is changed")


class _OfFile:
    """An Avro file or a table of one file, which is replaced by its draft."""

    eraser: Eraser

    def __init__(self, path: str, keeps_form: bool) -> None:
        self._path = storage.resolved(path)
        self._name = path
        self._keeps_form = keeps_form
        self._draft = storage.draft_of(self._path)
        self._status = storage.match(path)
        self._found = Occurrences()

    def stage(self, eraser_for: EraserFor) -> None:
        file = SketchFile(self._name)
        self.eraser = _eraser_of([file], eraser_for)
        erased = _erased(file, self.eraser)
        self._found = erased.found
        with file.open() as old:
            is_one_sketch = avro.is_sketch(old.read(len(avro.MAGIC)))
        with storage.create_durably(self._draft, like=self._path) as new:
            if is_one_sketch and self._keeps_form:
                ((_, stored),) = erased.saved.records()
                new.write(stored[0])
            else:
                files.write_file(new, self._name, erased.saved)
        _require_none_left(self.files()[0], self.eraser)

    def found(self) -> Occurrences:
        return self._found

    def files(self) -> list[SketchFile]:
        return [SketchFile(self._name, self._draft)]

    def refresh(self) -> None:
        """Nothing can be done again: `commit` refuses a file that has changed."""

    def commit(self) -> int:
        if storage.match(self._name) != self._status:
            raise InputError(f"{self._name}: another job has replaced the file meanwhile; run this one again")
        storage.remove([draft for draft in storage.drafts_of(self._path) if draft != self._draft])
        storage.rename(self._draft, self._path)
        return 1

    def discard(self) -> None:
        with suppress(OSError):
            storage.remove([self._draft])


class _Rewritten(NamedTuple):
    """What came of one of a store's files, which had the `id`."""

    id: str | None
    #: The file to take its place, if it has changed and has any rows left.
    staged: SketchFile | None
    is_emptied: bool
    found: Occurrences
    seeds: set[int]
    notices: list[Notice]


class _OfStore:
    """A store, of which only the files that change are written.

    One that another job changes is done again.
    """

    eraser: Eraser

    def __init__(self, path: str, remember: bool, observer: Observer) -> None:
        self._store = Store(path)
        self._remember = remember
        self._observer = observer
        self._rewritten: dict[str, _Rewritten] = {}
        self._listed: dict[str, SketchFile] = {}
        self._newest: SketchFile | None = None
        self._is_committing = False

    def stage(self, eraser_for: EraserFor) -> None:
        self._store.require_only_sketches()
        snapshot = self._store.snapshot()
        if snapshot.newest is None:
            raise files.missing_error(self._store.path)
        self.eraser = _eraser_of([file.identified() for file in snapshot.selected(EVERYTHING)], eraser_for)
        self._rewrite_all(snapshot)

    def _rewrite_all(self, snapshot: Snapshot) -> None:
        """Rewrite those files that are not as they were when they were last rewritten."""
        self._listed = {name: file.identified() for name, file in snapshot.files.items()}
        self._newest = snapshot.newest
        existing = self._store.leftovers()
        self._rewritten = {
            name: done
            for name, done in self._rewritten.items()
            if name in self._listed
            and self._listed[name].id == done.id
            and (done.staged is None or done.staged.staged in existing)
        }
        names = [name for name in self._listed if name not in self._rewritten]
        with (
            stage(self._observer, "erasing", len(names)),
            closing(in_parallel(self._rewrite, names)) as results,
        ):
            for name, done in zip(names, results, strict=True):
                self._rewritten[name] = done
                self._observer.advance()
        notify_few(notice for done in self._rewritten.values() for notice in done.notices)

    def _rewrite(self, name: str) -> _Rewritten:
        file = self._listed[name]
        staged = None
        with collecting() as notices:
            erased = _erased(file, self.eraser)
            # A file that SQL made may have other columns than ours, and all must have the same.
            footer = file.footer()
            is_emptied = erased.has_changed and not erased.saved
            if (erased.has_changed or not footer.has_our_footer) and not is_emptied:
                header = Header(erased.saved.description, tuple(footer.sketch_columns))
                staged = self._store.stage(name, erased.saved.batches(), header, like=file.path)
                _require_none_left(staged, self.eraser)
        return _Rewritten(file.id, staged, is_emptied, erased.found, erased.seeds, list(notices))

    def found(self) -> Occurrences:
        found = Occurrences()
        for done in self._rewritten.values():
            found.add(done.found)
        return found

    def files(self) -> list[SketchFile]:
        kept = [
            done.staged or self._listed[name]
            for name, done in sorted(self._rewritten.items())
            if not done.is_emptied
        ]
        assert self._newest is not None
        return kept or [self._newest]

    def refresh(self) -> None:
        self._rewrite_all(self._store.snapshot())

    def commit(self) -> int:
        self._is_committing = True
        commit(self._store, self._plan)
        storage.remove(storage.drafts_of(self._store.path))
        return sum(bool(done.staged or done.is_emptied) for done in self._rewritten.values())

    def _plan(self, snapshot: Snapshot) -> Change:
        header = snapshot.header()
        if header is None or snapshot.newest is None:
            raise files.missing_error(self._store.path)
        self._rewrite_all(snapshot)
        staged = {name: done.staged for name, done in self._rewritten.items() if done.staged}
        removed = [name for name, done in self._rewritten.items() if done.is_emptied]
        if removed and len(removed) == len(snapshot.files):
            staged[EMPTY] = self._store.stage(EMPTY, (), header, like=snapshot.newest.path)
        return Change(staged, removed, header, [self._entry()])

    def _entry(self) -> Entry:
        requests = self.eraser.requests
        hashes = {}
        if self._remember and requests.items:
            seeds = {remembered.SEED}.union(*(done.seeds for done in self._rewritten.values()))
            hashes = {seed: stored_hashes(requests.hashes(seed)) for seed in sorted(seeds)}
        return Entry(
            action=ERASE,
            requests=len(requests.listed.requests),
            sha256=requests.listed.sha256,
            group=self.eraser.column,
            hashes=hashes,
            normalize=tuple(requests.rules),
        )

    def discard(self) -> None:
        """A commit looks after its own files, which a journal may still need."""
        if not self._is_committing:
            self._store.discard(self._store.staged)
