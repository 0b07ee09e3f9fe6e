"""A folder of Parquet files, one for each window, that a commit changes as a whole.

Writers stage their files in a pending folder. A commit takes effect when its journal appears there. Our
readers follow a journal that a crash has left, and the next writer carries it out. Other readers see each
window whole and once, since a window's file keeps its name and is replaced by one rename.

A journal's number is its place in the history, whose file is moved last. So a journal whose number the
history has reached is spent, or came too late, and in either case means nothing.
"""

import errno
import os
import posixpath
import uuid
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import cached_property
from typing import BinaryIO

import pyarrow as pa

from beam_sketches.formats import locks, storage
from beam_sketches.model.errors import InputError
from beam_sketches.store import journal as journals
from beam_sketches.store.checks import OvertakenError, naming
from beam_sketches.store.header import Header
from beam_sketches.store.history import read_commits
from beam_sketches.store.journal import Journal, read_journal
from beam_sketches.store.names import HISTORY, is_window
from beam_sketches.store.ownership import require_store_or_empty
from beam_sketches.store.selection import Selection
from beam_sketches.store.sketch_file import SketchFile
from beam_sketches.store.snapshot import Snapshot
from beam_sketches.store.table import write_table

PENDING = ".pending"
#: The pending folder of a store that can have none beside it.
_PENDING_INSIDE = "_pending"
STAGED = ".staged"
_ATTEMPTS = 20


def is_pending_file(path: str) -> bool:
    """Whether a file lies in the pending folder of some store."""
    return os.path.dirname(path).endswith((PENDING, f".parquet/{_PENDING_INSIDE}"))


class Store:
    """The folder at a path, which need not exist yet."""

    def __init__(self, path: str) -> None:
        self.path = path.rstrip("/")
        self._resolved = storage.resolved(path)
        #: The paths of the files that this object has staged.
        self.staged: set[str] = set()

    @cached_property
    def pending(self) -> str:
        """The folder for this writer's staged files, from which a rename must reach the store."""
        if storage.is_remote(self.path) or not os.path.isdir(self._resolved):
            return self._resolved + PENDING
        if _is_mount_point(self._resolved) or not os.access(os.path.dirname(self._resolved), os.W_OK):
            return f"{self._resolved}/{_PENDING_INSIDE}"
        return self._resolved + PENDING

    @cached_property
    def _all_pending(self) -> list[str]:
        """The folders that any writer may have used. Earlier releases put theirs beside a link."""
        if storage.is_remote(self.path):
            return [self.pending]
        beside_link = os.path.realpath(self.path + PENDING)
        return list(
            dict.fromkeys([self._resolved + PENDING, f"{self._resolved}/{_PENDING_INSIDE}", beside_link])
        )

    # Reading.

    def snapshot(self) -> Snapshot:
        """The store with its pending journals applied. A commit at the same moment may show in part."""
        # In this order, a snapshot that mixes two commits has the earlier one's number, and so cannot commit.
        found = self._journals()
        commits = self._commits()
        files = {
            name: SketchFile(f"{self.path}/{name}")
            for name in storage.names_in(self.path)
            if name.endswith(".parquet") and not name.startswith(".")
        }
        for journal in found:
            if not journal.is_pending(commits):
                continue
            commits = journal.number or commits
            for name, staged in journal.files.items():
                if staged:
                    files[name] = SketchFile(f"{self.path}/{name}", f"{journal.folder}/{staged}")
                else:
                    files.pop(name, None)
        files.pop(HISTORY, None)
        return Snapshot(self.path, files, self._history_file(found, commits), commits)

    def _history_file(self, found: list[Journal], commits: int) -> SketchFile | None:
        if not commits:
            return None
        staged = (
            f"{journal.folder}/{journal.files.get(HISTORY)}" for journal in found if journal.number == commits
        )
        return SketchFile(f"{self.path}/{HISTORY}", next(staged, None))

    def _commits(self) -> int:
        """How many commits the history in the folder has."""
        path = f"{self.path}/{HISTORY}"
        while True:
            try:
                stream = storage.open_file(path, seeks=True)
            except (FileNotFoundError, NotADirectoryError):
                return 0
            # In a bucket, a file that is replaced while it is being read is no longer found.
            with suppress(FileNotFoundError), naming(path), stream:
                return read_commits(stream)

    def _journals(self) -> list[Journal]:
        found = []
        for path in self._pending_files():
            if path.endswith(journals.SUFFIX):
                with suppress(FileNotFoundError):  # it has just been carried out
                    found.append(read_journal(path))
        return found

    def _pending_files(self) -> list[str]:
        return [f"{folder}/{name}" for folder in self._all_pending for name in storage.names_in(folder)]

    def read(self, selection: Selection) -> tuple[Snapshot, list[SketchFile]]:
        """A snapshot that no commit has cut through, and its files that may have selected records."""
        for _ in range(_ATTEMPTS):
            snapshot = self.snapshot()
            with suppress(OvertakenError):
                files = [file.identified() for file in snapshot.selected(selection)]
                later = self.snapshot()
                if later.commits == snapshot.commits and later.files.keys() == snapshot.files.keys():
                    return snapshot, files
        raise InputError(
            f"{self.path} is being written again and again, so it cannot be read as of one moment"
        )

    # Checks before a run.

    def require_only_sketches(self) -> None:
        """Refuse a folder that holds something else."""
        require_store_or_empty(self.path, is_our_name=lambda name: is_window(name) or name == HISTORY)

    def check_writable(self) -> None:
        """Fail now if a commit could not be made, or could not be carried out."""
        if not os.path.isdir(self.path):
            storage.check_writable(self.path)
        elif not os.access(self.path, os.W_OK):
            raise InputError(f"cannot write {self.path}: permission denied")

    # Staging.

    def stage(
        self, name: str, batches: Iterable[pa.Table], header: Header, like: str | None, suffix: str = STAGED
    ) -> SketchFile:
        """Write one of the store's files where no reader sees it.

        It gets the permissions of the file `like`.
        """
        file_id = uuid.uuid4().hex
        staged = f"{self.pending}/{name}.{file_id}{suffix}"
        with self.creating(staged, like) as file:
            write_table(file, batches, header.description, header.columns, file_id)
        return SketchFile(f"{self.path}/{name}", staged, file_id)

    @contextmanager
    def creating(self, staged: str, like: str | None) -> Iterator[BinaryIO]:
        """Gives a new file in the pending folder."""
        self.staged.add(staged)
        with ExitStack() as stack:
            for attempts_left in reversed(range(_ATTEMPTS)):
                try:
                    self._make_pending()
                    file = stack.enter_context(storage.create_durably(staged, like))
                    break
                except FileNotFoundError:  # another writer found the folder empty, and removed it
                    if not attempts_left:
                        raise
            yield file

    def _make_pending(self) -> None:
        if not storage.is_remote(self.pending):
            with suppress(FileExistsError):
                os.mkdir(self.pending)
                storage.copy_permissions(self.path, self.pending)

    def leftovers(self) -> set[str]:
        """The paths of all staged files and drafts, of whatever run."""
        return {path for path in self._pending_files() if not path.endswith(journals.SUFFIX)}

    def discard(self, paths: Iterable[str]) -> None:
        """Remove staged files that no journal names, as far as that can be done."""
        with suppress(OSError):
            storage.remove(sorted(paths))
        self._remove_empty_pending()

    def _remove_empty_pending(self) -> None:
        for folder in self._all_pending:
            storage.remove_folder_if_empty(folder)

    # Committing.

    @contextmanager
    def locked(self) -> Iterator[None]:
        """Keeps other local writers from committing. On a bucket, the journals' numbers alone do that."""
        if storage.is_remote(self.path):
            yield
            return
        storage.make_folder(self._resolved)
        with locks.holding(self._resolved):
            yield

    def publish(
        self, number: int, files: dict[str, str | None], leftovers: Iterable[str], like: str | None
    ) -> None:
        """Try to make a commit take effect.

        `files` has paths of staged files, and is else as in a journal.
        """
        names = {name: staged and posixpath.basename(staged) for name, staged in files.items()}
        path = f"{self.pending}/{journals.journal_name(number)}"
        journal = Journal(path, names, number, sorted(map(posixpath.basename, leftovers)))
        storage.sync_folder(self.pending)
        storage.create_new(path, journal.to_bytes(), like)
        storage.sync_folder(self.pending)

    def carry_out_journals(self) -> bool:
        """Move the files of every journal, and remove it. Returns whether there was any."""
        found = self._journals()
        for journal in found:
            if journal.is_pending(self._commits()):
                self._carry_out(journal)
            if history := journal.files.get(HISTORY):
                # A move in a bucket may stop half way, and a slow writer must not copy this file again.
                storage.remove([f"{journal.folder}/{history}"])
            storage.remove([journal.path])
        self._remove_empty_pending()
        return bool(found)

    def _carry_out(self, journal: Journal) -> None:
        """Several writers may do this at once on a bucket, and any of them may be slow."""
        for name, staged in journal.files.items():
            if staged is None:
                self._remove(name, journal)
            elif name != HISTORY:
                self._move(name, journal)
        storage.remove([f"{folder}/{name}" for folder in self._all_pending for name in journal.leftovers])
        storage.sync_folder(self.path)
        if HISTORY in journal.files:
            self._move(HISTORY, journal)
            storage.sync_folder(self.path)

    def _move(self, name: str, journal: Journal) -> None:
        with suppress(FileNotFoundError):  # it has been moved already
            storage.rename(f"{journal.folder}/{journal.files[name]}", f"{self.path}/{name}")

    def _remove(self, name: str, journal: Journal) -> None:
        """A later commit may have made a new file of the name, which must stay."""
        path = f"{self.path}/{name}"
        with suppress(FileNotFoundError):
            version = storage.version_of(path)
            if journal.is_pending(self._commits()):
                storage.remove_version(path, version)


def _is_mount_point(folder: str) -> bool:
    """`os.path.ismount` misses a folder that is mounted from the same disk. Linux tells it at a rename."""
    absent = uuid.uuid4().hex
    try:
        os.rename(f"{folder}/{absent}", f"{os.path.dirname(folder)}/{absent}")
    except OSError as error:
        if error.errno == errno.EXDEV:
            return True
    return os.path.ismount(folder)
