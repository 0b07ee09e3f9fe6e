"""Saving the sketches that `query` has chosen, erased from or added up."""

from collections.abc import Callable, Sequence
from functools import partial

from beam_sketches.erasure.lists import Listed
from beam_sketches.jobs.spec import QuerySpec
from beam_sketches.model.errors import UsageError
from beam_sketches.model.notices import notify
from beam_sketches.results.findings import Findings
from beam_sketches.store import files
from beam_sketches.store.by_file import header_of_saved, names_of
from beam_sketches.store.fit import Extent
from beam_sketches.store.folder import Store
from beam_sketches.store.history import ERASE, OVERWRITE, Entry
from beam_sketches.store.saved import SavedSketches
from beam_sketches.store.selection import TimeRange
from beam_sketches.store.writing import Basis, Write, write_saved


class Saving:
    """Is made before the `paths` are read, so that it knows what the store had if they are its own files."""

    def __init__(self, spec: QuerySpec, paths: Sequence[str]) -> None:
        self._spec = spec
        self._takes_part = spec.only is not None or bool(spec.where) or spec.adds_up
        self._basis = None
        if spec.save and files.is_store(spec.save):
            self._basis = files.until_not_overtaken(partial(self._basis_in, Store(spec.save), paths))

    def _basis_in(self, store: Store, paths: Sequence[str]) -> Basis | None:
        snapshot = store.snapshot()
        names = snapshot.names_among(paths)
        if not names:
            return None
        if self._takes_part or not snapshot.can_take_back(names):
            raise UsageError(f"--save {store.path} would overwrite an input")
        return Basis({name: snapshot.id_of(name) for name in names})

    @property
    def writes_back(self) -> bool:
        """Whether the sketches go to the store that they came from."""
        return self._basis is not None

    def checked(self, sketches: SavedSketches, findings: Findings, listed: Listed) -> Callable[[], None]:
        """The function that saves the sketches, or an error if the store will not take them."""
        spec = self._spec
        if not spec.save:
            return lambda: None
        sketches.description = findings.describe()
        if not spec.mode and not files.saves_to_store(spec.save, not files.lacks_windows(sketches)):
            return partial(files.save, spec.save, sketches)
        times = TimeRange(spec.selection, findings.zone) if spec.mode and spec.selection.limits_time else None
        entry = Entry(action=OVERWRITE, seen_changes=sketches.description.seen_changes)
        if self._basis and spec.forget:
            entry = Entry(action=ERASE, requests=len(listed.requests), sha256=listed.sha256)
        write = Write(Extent(spec.mode, times), [entry], self._basis, lists=listed.sha256)
        store = Store(spec.save)
        if sketches:
            files.until_not_overtaken(partial(_check, store, write.extent, sketches))
        return partial(write_saved, store, sketches, write)


def _check(store: Store, extent: Extent, sketches: SavedSketches) -> None:
    for notice in extent.check(
        store.snapshot(), header_of_saved(sketches), names_of(sketches), types_are_known=False
    ):
        notify(notice)
