"""`CompactSampler`: one lp sample of insertions from a fixed number of counters (paper §3.1-§3.5).

Each independent trial scales the items by exponentials, names the largest with finders that keep no
table of candidates, and checks with a small CountSketch that it stands clear of the rest (the gap
test). The draw is that of the first trial that passes.

The paper's continuous form stays with a trial for as long as it passes. That favours items which
were heavy early, since the trial was chosen for them, so here the first passing trial always leads.
"""

import math
from copy import deepcopy
from typing import Any, NamedTuple

import numpy as np
from typing_extensions import Self

from beam_sketches.model.batch import Batch
from beam_sketches.model.estimate import Estimate, Sample, z_score
from beam_sketches.model.items import decode_item
from beam_sketches.model.operations import Op
from beam_sketches.model.quantities import real_number, whole_number
from beam_sketches.sketches.base import MAX_SHARDS
from beam_sketches.sketches.common.continuous import ContinuousSampler, Standing
from beam_sketches.sketches.compact import loop
from beam_sketches.sketches.compact.finders import KINDS
from beam_sketches.sketches.compact.trials import Trials
from beam_sketches.sketches.goal import Goal

_LEAST_P = 0.125  # below this, squared scales leave the range of a float
# The share of trials that pass, by p, on the hardest stream (all counts equal) with a billion items.
_PASS_RATES = {
    0: 0.9,
    0.25: 0.85,
    0.5: 0.71,
    0.75: 0.56,
    1: 0.41,
    1.25: 0.27,
    1.5: 0.16,
    1.75: 0.069,
    2: 0.017,
}


class _Draw(NamedTuple):
    state: Trials
    trial: int
    size: float
    rest: float


class CompactSampler(ContinuousSampler[Trials]):
    """Draws one item with probability count**p / F_p, or none with probability at most `delta`.

    Its size depends on p and delta alone.

    Args:
        p: The exponent of the counts, from 0.125 to 2.
        delta: The most that the chance of no draw may be.
        finder: How a trial finds its largest item: "bptree", or "recovery" for adaptive sparse recovery.
        seed, shards: As for `Sketch`.

    >>> bs.CompactSampler(1, delta=1e-6).update(["a", "a"]).sample()[0].item
    'a'
    """

    _operations = frozenset({Op.INSERT})

    def __init__(
        self, p: float, delta: float = 0.05, *, finder: str = "bptree", seed: int = 0, shards: int = 1
    ) -> None:
        self._p, self._delta = real_number(p, "p", _LEAST_P, 2), real_number(delta, "delta", 0, 1, "()")
        if finder not in KINDS:
            raise ValueError(f"finder must be {' or '.join(map(repr, KINDS))}, not {finder!r}")
        self._finder = finder
        rate = math.exp(np.interp(self.p, list(_PASS_RATES), np.log(list(_PASS_RATES.values()))))
        self._trials = math.ceil(math.log(self.delta) / math.log1p(-rate))
        shards = whole_number(shards, "shards", 1, MAX_SHARDS)
        super().__init__(
            memory=self._memory_for(Trials.size(self._trials, self.p), shards), seed=seed, shards=shards
        )

    @property
    def p(self) -> float:
        """The exponent of the counts."""
        return self._p

    @property
    def delta(self) -> float:
        """The bound on the probability that `sample` is empty."""
        return self._delta

    def _parameters(self) -> dict[str, Any]:
        return {
            "p": self.p,
            "delta": self.delta,
            "finder": self._finder,
            "seed": self.seed,
            "shards": self.shards,
        }

    def _new_state(self) -> Trials:
        return Trials(self._trials, self.p, KINDS[self._finder])

    @classmethod
    def _for_goal(cls, goal: Goal, shards: int, options: dict[str, Any]) -> Self:
        """There is no error to trade for memory: only `delta` counts."""
        goal.forbid_forgetting(cls.__name__)
        return cls(goal.needs_p(cls.__name__), goal.delta, shards=shards, **options)

    def sample(self, *, confidence: float = 0.95) -> list[Sample]:
        """The draw, or an empty list when no trial passes. Its count and probability are rough."""
        z, draw = z_score(confidence), self._draw()
        if draw is None:
            return []
        scale = float(draw.state.trials["scale"][draw.trial])
        # The rest is itself estimated from few cells, and a pass selects for noise that helped.
        value, margin = draw.size / scale, 2 * z * math.sqrt(draw.rest / (loop.ROWS * loop.WIDTH)) / scale
        ends = round(value), math.floor(value - margin), math.ceil(value + margin)
        likely, low, high = (min(max(end, 1), self._weight) for end in ends)
        count = Estimate(likely, low, high)
        total = self._weight if self.p == 1 else Trials.moment(self._states, z)
        item = decode_item(*draw.state.names[draw.trial])
        return [Sample(item, count, min(count.value**self.p / total, 1.0))]

    def _draw(self) -> _Draw | None:
        """Shards share their exponentials, so their cells add up, and the best of their champions leads."""
        states = self._states
        if not states:
            return None
        cells = sum((state.cells for state in states[1:]), states[0].cells)
        sizes = np.empty((len(states), self._trials))
        for state, out in zip(states, sizes, strict=True):
            loop.estimate_all(state.trials, cells, out)
        best = sizes.argmax(axis=0)
        trials = np.array([state.trials for state in states])[best, np.arange(self._trials)]
        if len(states) > 1:
            trials["energy"] = np.square(cells).sum(axis=(1, 2))
        first = loop.leading(trials, cells, sizes[0])
        if first < 0:
            return None
        size = float(sizes[0, first])
        return _Draw(states[best[first]], first, size, max(trials["energy"][first] / loop.ROWS - size**2, 0))

    def _standing(self) -> Standing:
        draw = self._draw()
        leader = None if draw is None else int(draw.state.trials["item"][draw.trial])
        return Standing(leader, lambda: self.sample()[0], self._events_before_change)

    def _events_before_change(self, batch: Batch) -> int:
        """A trial run on a copy tells, unless there are several shards to add up after each event."""
        if self.shards > 1 or not self._shards:
            return 0
        return deepcopy(self._states[0]).run(batch.hashes(self.seed), batch.value, watch=True)[0]
