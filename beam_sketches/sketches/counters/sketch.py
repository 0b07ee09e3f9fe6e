"""What the sketches of the paper's §5 share: every operation, with time deletions as an option."""

from typing import Any

from beam_sketches.model.operations import TIME_DELETIONS, Op
from beam_sketches.model.quantities import flag
from beam_sketches.sketches.base import Sketch
from beam_sketches.sketches.shard import StateT


class GeneralSketch(Sketch[StateT], family=False):
    """A sketch that takes forgets and any contraction, and with `history` prefix and suffix deletions."""

    def __init__(
        self, history: bool = False, *, memory: int | str = "1MB", seed: int = 0, shards: int = 1
    ) -> None:
        self._operations = frozenset(Op)
        if not flag(history, "history"):
            self._operations -= TIME_DELETIONS
        super().__init__(memory=memory, seed=seed, shards=shards)

    @property
    def history(self) -> bool:
        """Whether the sketch takes prefix and suffix deletions."""
        return self._timed

    def _parameters(self) -> dict[str, Any]:
        """The constructor's arguments, which must agree for two sketches to merge."""
        return {"history": self.history} | super()._parameters()
