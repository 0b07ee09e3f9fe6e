"""The sketches of a run or of a file, held in fixed memory."""

from collections.abc import Iterator, Mapping, Sequence

from beam_sketches.sketches.base import Sketch, from_bytes
from beam_sketches.store.checks import naming
from beam_sketches.store.description import Description
from beam_sketches.store.scopes import ByScope, Record, Scope


class SavedSketches(Mapping[Scope, list[Sketch]]):
    """Sketches by scope, in order of time and group. Their bytes wait on disk; a look-up opens new copies.

    `path` is the file that they came from, which an error about their bytes names.
    """

    def __init__(self, path: str = "") -> None:
        self._stored = ByScope("hold the sketches")
        self._path = path
        self.description = Description()

    def add(self, scope: Scope, sketches: Sequence[Sketch]) -> None:
        """Keep the sketches as they are now."""
        self.put(scope, [sketch.to_bytes() for sketch in sketches])

    def put(self, scope: Scope, stored: list[bytes]) -> None:
        """Keep the bytes of some sketches."""
        self._stored[scope] = stored

    def record(self, scope: Scope) -> Record:
        """A scope with the bytes of its sketches."""
        return scope, self._stored[scope]

    def records(self) -> Iterator[Record]:
        """Each scope with the bytes of its sketches."""
        return map(self.record, self._stored)

    def __getitem__(self, scope: Scope) -> list[Sketch]:
        with naming(self._path):
            return [from_bytes(data) for data in self._stored[scope]]

    def __contains__(self, scope: object) -> bool:
        return scope in self._stored

    def __iter__(self) -> Iterator[Scope]:
        return iter(self._stored)

    def __len__(self) -> int:
        return len(self._stored)
