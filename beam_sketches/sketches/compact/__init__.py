"""`CompactSampler`: one lp sample of insertions from a fixed number of counters (paper §3.1-§3.5).

Each independent trial scales the items by exponentials, names the largest with finders that keep no
table of candidates, and checks with a small CountSketch that it stands clear of the rest (the gap
test). The draw is that of the first trial that passes.

The paper's continuous form stays with a trial for as long as it passes. That favours items which
were heavy early, since the trial was chosen for them, so here the first passing trial always leads.
"""

import math
from copy import deepcopy
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
from typing_extensions import Self

from beam_sketches.model.batch import Batch
from beam_sketches.model.estimate import Estimate, Sample, z_score
from beam_sketches.model.items import decode_item
from beam_sketches.model.operations import Op
from beam_sketches.model.quantities import real_number, whole_number
from beam_sketches.sketches.common.continuous import ContinuousSampler, Standing
from beam_sketches.sketches.compact import loop
from beam_sketches.sketches.compact.finders import KINDS
from beam_sketches.sketches.compact.trials import Trials
from beam_sketches.sketches.goal import EUCLIDEAN_P, Goal
from beam_sketches.sketches.sharded import MAX_SHARDS

_LEAST_P = 0.125  # below this, squared scales leave the range of a float
#: The share of trials that pass, by p, on the hardest stream (all counts equal) with a billion items.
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
    """The candidate of the first trial that passes."""

    #: The shard that has the candidate.
    state: Trials
    trial: int
    #: The candidate's scaled count.
    size: float
    #: The squared l2 norm of the trial's other copies.
    others_squared: float


def _trials_for(p: float, delta: float) -> int:
    """How many trials it takes for the chance that all fail to be at most `delta`."""
    log_rates = np.log(list(_PASS_RATES.values()))
    pass_rate = math.exp(np.interp(p, list(_PASS_RATES), log_rates))
    return math.ceil(math.log(delta) / math.log1p(-pass_rate))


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
        self._p = real_number(p, "p", _LEAST_P, EUCLIDEAN_P)
        self._delta = real_number(delta, "delta", 0, 1, "()")
        if finder not in KINDS:
            raise ValueError(f"finder must be {' or '.join(map(repr, KINDS))}, not {finder!r}")
        self._finder = finder
        self._trials = _trials_for(self.p, self.delta)
        shards = whole_number(shards, "shards", 1, MAX_SHARDS)
        memory = self._memory_for(Trials.size(self._trials, self.p), shards)
        super().__init__(memory=memory, seed=seed, shards=shards)

    @property
    def p(self) -> float:
        """The exponent of the counts."""
        return self._p

    @property
    def delta(self) -> float:
        """The bound on the probability that `sample` is empty."""
        return self._delta

    def _parameters(self) -> dict[str, Any]:
        """The constructor's arguments, which must agree for two sketches to merge."""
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
        z = z_score(confidence)
        draw = self._draw()
        if draw is None:
            return []
        count = self._count_of(draw, z)
        moment = self._weight if self.p == 1 else Trials.moment(self._states, z)
        text, kind = draw.state.names[draw.trial]
        probability = min(count.value**self.p / moment, 1.0)
        return [Sample(decode_item(text, kind), count, probability)]

    def _count_of(self, draw: _Draw, z: float) -> Estimate:
        """The drawn item's count: its scaled count and the CountSketch's noise, with the scale taken out."""
        scale = float(draw.state.trials["scale"][draw.trial])
        value = draw.size / scale
        noise = math.sqrt(draw.others_squared / (loop.ROWS * loop.WIDTH))
        # The margin is doubled: the noise is estimated from few cells, and a pass selects noise that helped.
        margin = 2 * z * noise / scale

        def clipped(count: int) -> int:
            return min(max(count, 1), self._weight)

        low = math.floor(value - margin)
        high = math.ceil(value + margin)
        return Estimate(clipped(round(value)), clipped(low), clipped(high))

    def _draw(self) -> _Draw | None:
        """The candidate of the first trial that passes, if any does.

        Shards share their exponentials, so their cells add up. In each trial, the largest of the shards'
        candidates takes the gap test.
        """
        states = self._states
        if not states:
            return None
        cells = reduce(np.add, (state.cells for state in states))
        sizes_by_shard = np.empty((len(states), self._trials))
        for state, shard_sizes in zip(states, sizes_by_shard, strict=True):
            loop.estimate_all(state.trials, cells, shard_sizes)
        best_shards = sizes_by_shard.argmax(axis=0)
        trials_by_shard = np.array([state.trials for state in states])
        trials = trials_by_shard[best_shards, np.arange(self._trials)]
        if len(states) > 1:
            trials["energy"] = np.square(cells).sum(axis=(1, 2))

        sizes = np.empty(self._trials)
        first = loop.leading(trials, cells, sizes)
        if first == loop.NO_TRIAL:
            return None
        size = float(sizes[first])
        others_squared = max(trials["energy"][first] / loop.ROWS - size**2, 0)
        return _Draw(states[best_shards[first]], first, size, others_squared)

    def _standing(self) -> Standing:
        """The current draw, with its item's hash as the leader, or None if no trial has succeeded."""
        draw = self._draw()
        leader = None if draw is None else int(draw.state.trials["item"][draw.trial])
        return Standing(leader, lambda: self.sample()[0], self._events_before_change)

    def _events_before_change(self, batch: Batch) -> int:
        """How many of the batch's first events surely leave the draw in place, by running them on a copy.

        Several shards would have to be added up after each event, so for those no event is sure to.
        """
        if self.shards > 1 or not self._shards:
            return 0
        (state,) = self._states
        run = deepcopy(state).run(batch.hashes(self.seed), batch.value, stop_at_change=True)
        return run.events_before_stop
