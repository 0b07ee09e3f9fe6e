"""Committing a change to a store, beside any other writers.

A writer plans its change from a snapshot, and stages its files, with no lock. It then plans again under the
lock, which costs little if the store is as it was, and does again whatever another commit has outdated.
"""

import random
import time
import uuid
from collections.abc import Callable, Collection, Mapping, Sequence
from contextlib import suppress
from typing import NamedTuple

import msgspec

from beam_sketches.model.errors import InputError
from beam_sketches.model.notices import Notice, notify, warn
from beam_sketches.store.checks import OvertakenError
from beam_sketches.store.folder import STAGED, Store
from beam_sketches.store.header import Header
from beam_sketches.store.history import ERASE, Entry, now, write_history
from beam_sketches.store.names import HISTORY
from beam_sketches.store.sketch_file import SketchFile
from beam_sketches.store.snapshot import Snapshot

#: Under a lock the first attempt succeeds. On a bucket, one of all the writers succeeds at each attempt.
_ATTEMPTS = 100
#: After so many attempts, a writer waits for a random part of some seconds before the next.
_ATTEMPTS_AT_ONCE = 2
_LONGEST_PAUSE = 0.5
#: What reading a snapshot's files may meet once another commit has been made.
_OVERTAKEN = (OvertakenError, FileNotFoundError)


class UnfinishedError(InputError):
    """A commit has failed at a point where it has taken effect, or may have. Its staged files must stay."""


class Change(NamedTuple):
    """What a commit is to do."""

    #: By their names in the store.
    staged: Mapping[str, SketchFile]
    removed: Collection[str]
    #: That of the store's files afterwards.
    header: Header
    entries: Sequence[Entry]
    #: What the user should know if it takes effect.
    notices: Sequence[Notice] = ()
    #: The ending of other runs' staged files that it makes needless, besides those of the same windows.
    outdates: str = STAGED


#: Gives the change to make to a snapshot, or None if there is none. Its staged files must all exist.
Plan = Callable[[Snapshot], Change | None]


def commit(
    store: Store, plan: Plan, commit_id: str = "", on_effect: Callable[[], None] | None = None
) -> None:
    """Make a change whole, or raise with the store as it was. An error that means anything else says so.

    A change with the `commit_id` of an earlier one is not made again. `on_effect` is called once it is sure
    that the change has taken effect, whatever fails afterwards.
    """
    attempt = _Commit(store, plan, commit_id or uuid.uuid4().hex)
    try:
        attempt.run()
    except BaseException as error:
        if not attempt.took_effect_despite(error):
            store.discard(store.staged)
            raise
        attempt.finish(on_effect)
        _report_unmoved(store, attempt.is_erasure, error)
    else:
        attempt.finish(on_effect)


def _report_unmoved(store: Store, is_erasure: bool, error: BaseException) -> None:
    """A write has succeeded although its files wait. An erasure has not, while the old files are there."""
    cause = getattr(error, "strerror", None) or str(error)
    if not isinstance(error, Exception):
        cause = "it was interrupted"
    if is_erasure and isinstance(error, Exception):
        raise UnfinishedError(
            f"{store.path}: the erasure took effect for beam-sketches, but the old files are still there "
            f"for other readers ({cause}); run it again"
        ) from error
    outcome = "the erasure took effect" if is_erasure else "the write took effect, so do not repeat it"
    warn(
        f"{store.path}: {outcome}, but its files may not all be in place "
        f"({cause}); until the next write moves them, DuckDB and other readers may see old windows"
    )
    if not isinstance(error, Exception):
        raise error


class _Commit:
    """The attempts at one commit."""

    def __init__(self, store: Store, plan: Plan, commit_id: str) -> None:
        self._store = store
        self._plan = plan
        self._id = commit_id
        #: The change that was last published, and the paths of all its staged files.
        self._change: Change | None = None
        self._published: set[str] = set()

    @property
    def is_erasure(self) -> bool:
        """Whether the change does nothing but erase, so that repeating it does no harm."""
        return self._change is not None and all(entry.action == ERASE for entry in self._change.entries)

    def run(self) -> None:
        """Go on until the change is made and carried out, or the plan has none."""
        with suppress(*_OVERTAKEN):
            snapshot = self._store.snapshot()
            if not snapshot.history.has_commit(self._id):
                self._plan(snapshot)
        with self._store.locked():
            for number in range(_ATTEMPTS):
                if number > _ATTEMPTS_AT_ONCE:
                    time.sleep(random.uniform(0, _LONGEST_PAUSE))
                with suppress(*_OVERTAKEN):
                    if self._attempt():
                        return
        raise InputError(f"{self._store.path} is being written again and again, so this write found no turn")

    def _attempt(self) -> bool:
        """Returns whether nothing is left to do. Whether a journal has won shows only in the next history."""
        store = self._store
        store.carry_out_journals()
        snapshot = store.snapshot()
        # A commit that came since the line before must be carried out first, with its leftovers.
        if store.carry_out_journals():
            return False
        if snapshot.history.has_commit(self._id):
            return True
        self._change = None
        self._published = set()
        change = self._plan(snapshot)
        if change is None:
            return True
        self._publish(snapshot, change)
        return False

    def _publish(self, snapshot: Snapshot, change: Change) -> None:
        store = self._store
        known = {
            "time": now(),
            "commit": self._id,
            "written": len(change.staged),
            "removed": len(change.removed),
        }
        entries = [msgspec.structs.replace(entry, **known) for entry in change.entries]
        history = snapshot.history.with_commit(entries, had_sketches=bool(snapshot.names))
        like = snapshot.newest and snapshot.newest.path
        staged_history = f"{store.pending}/{HISTORY}.{uuid.uuid4().hex}{STAGED}"
        with store.creating(staged_history, like) as file:
            write_history(file, history, change.header)

        files: dict[str, str | None] = dict.fromkeys(change.removed)
        files |= {name: file.staged for name, file in change.staged.items()}
        files[HISTORY] = staged_history
        own = set(filter(None, files.values()))
        leftovers = [path for path in store.leftovers() - own if _is_outdated(path, files, change)]
        self._change = change
        self._published = own
        store.publish(history.commits, files, leftovers, like)

    def took_effect_despite(self, error: BaseException) -> bool:
        """Whether the history has the commit. Raises if that cannot be told."""
        if self._change is None:
            return False
        try:
            for _ in range(_ATTEMPTS):
                with suppress(*_OVERTAKEN):
                    return self._store.snapshot().history.has_commit(self._id)
        except (OSError, InputError):
            pass
        raise UnfinishedError(
            f"{self._store.path}: it cannot be told whether the write took effect ({error}); "
            "`describe` will show it in the history if it did"
        ) from error

    def finish(self, on_effect: Callable[[], None] | None) -> None:
        """Tell of the change, and remove what earlier attempts have staged."""
        if on_effect:
            on_effect()
        self._store.discard(self._store.staged - self._published)
        if self._change:
            for notice in self._change.notices:
                notify(notice)


def _is_outdated(leftover: str, names: Collection[str], change: Change) -> bool:
    """Whether a commit removes a file that another run has staged. If that run is alive, it finds out.

    An erasure removes them all, since any may hold an item. A write removes those for the files it changes.
    """
    if any(entry.action == ERASE for entry in change.entries):
        return True
    stem, _, ending = leftover.rpartition("/")[-1].partition(".parquet.")
    return f"{stem}.parquet" in names and (STAGED in ending or ending.endswith(change.outdates))
