"""`LevelSets`: any sum over the items, under every operation (paper §5.1.3, Algorithm 1).

Level d runs heavy hitters on the items of depth d or more, one in 2**d of all. The deepest level
counts its items exactly; when it overflows it is copied to a new level with a prefilter, and halved.

The paper gives each band of counts to one level. Here each level corrects the one above it: with
y_d an item's φ as level d sees it (0 without a row), the estimate is the sum over items of

    y_0 + Σ_d 2**d · [depth >= d] · (y_d - y_(d-1)),

which telescopes to the exact φ in expectation whatever the upper levels get wrong. So there are no
band boundaries to shift at random.
"""

from typing import Any

import numpy as np

from beam_sketches.sketches.common.sums import Census, Evidence, SumSketch
from beam_sketches.sketches.counters.sketch import GeneralSketch
from beam_sketches.sketches.goal import Goal
from beam_sketches.sketches.level_sets.evidence import LevelEvidence
from beam_sketches.sketches.level_sets.levels import LEAST_BYTES, AddedLevels, Levels, most_filtered_for
from beam_sketches.sketches.shard import Presence

#: The bytes for each sample that a goal needs, at p = 1.
_BYTES_PER_DRAW = 60
#: About how many bytes of a shard go with each row of its exact level.
_BYTES_PER_ROW = 18
#: How many times the memory a goal takes when the insertions' times are kept.
_HISTORY_COST = 8
# In the variance from unseen items, these scale the gap between levels and the number of rows.
_UNSEEN_PER_GAP = 20
_UNSEEN_DIVISOR = 4


class LevelSets(GeneralSketch[Levels], SumSketch[Levels]):
    """Moments and entropy under forgets and any contraction; with `history`, time deletions too.

    Args:
        history: Whether to keep the insertions' times, which prefix and suffix deletions need.
        memory, seed, shards: As for `Sketch`.

    >>> bs.LevelSets(history=True).update(["a", "a", "a", bs.delete_prefix("a", 1)]).moment(2)
    Estimate(value=4, low=4, high=4, exact=True)
    """

    _least_bytes = LEAST_BYTES

    def _new_state(self) -> Levels:
        return Levels(self._budget, self.history)

    def _sum(self, states: list[Levels]) -> AddedLevels:
        """One shard's levels from several sketches, added up for a union."""
        return AddedLevels(states)

    def _presence(self, state: Levels) -> Presence:
        """One shard's sample of its items, which its exact level holds."""
        return state.exact.presence()

    @classmethod
    def _bytes_for(cls, goal: Goal, options: dict[str, Any]) -> float:
        """The bytes over all shards that meet the goal. `options` has the constructor's other arguments."""
        p = 1 if goal.p is None else max(goal.p, 1)
        history_cost = _HISTORY_COST if options.get("history") else 1
        return _BYTES_PER_DRAW * p * p * history_cost * goal.draws * goal.dilution(p)

    @classmethod
    def _unseen_variance(cls, p: float, items: float, budget: float, options: dict[str, Any]) -> float:
        """Items just below a level's threshold are found by the next, which watches one in `gap`."""
        history_cost = _HISTORY_COST if options.get("history") else 1
        rows = budget / _BYTES_PER_ROW / history_cost
        if items < rows:
            return 0.0
        levels = most_filtered_for(int(budget))
        gap = min(2, levels) * (items / rows) ** (1 / levels)
        return (_UNSEEN_PER_GAP * gap) ** (min(p, 2) / 2) / (_UNSEEN_DIVISOR * rows)

    def _evidence(self) -> Evidence:
        """What sums are estimated from: the levels' rows, or the true counts while all are known."""
        shards = self._states
        if any(shard.filtered or shard.exact.column("slack").any() for shard in shards):
            return LevelEvidence(shards)
        return Census([shard.exact.column("low").astype(np.int64) for shard in shards])
