"""`Summary`: one table of forget counters that answers every sum over the items.

A row is a key (part of the item's hash), an exact count since admission, and the rate at which
it was admitted. An item without a row gets one in the first of these ways that applies:

1. its key is below `theta`, as in a theta sketch: a sample of the items, at the rate π;
2. the prefilter, a CountSketch, finds it heavy (paper §5.1);
3. a coin comes up with probability `coin_rate` (q), a sample of the insertions (§4.3).

A full table lowers π and q and drops rows as if they had always been that low. The estimator is
sample-and-hold's, unbiased for any rates that were chosen from the past.

A table that forgets have nearly emptied starts a new generation, which counts exactly again. The rows
that were left keep counting, and estimate what the items had before.
"""

from typing import Any

import numpy as np

from beam_sketches.model.arrays import Rejects
from beam_sketches.model.batch import Batch
from beam_sketches.model.contractions import look_up
from beam_sketches.model.operations import CONTRACTIONS, CUSTOM, Op
from beam_sketches.model.quantities import flag
from beam_sketches.sketches.common.sums import Census, Evidence, SumSketch
from beam_sketches.sketches.goal import Goal
from beam_sketches.sketches.shard import Presence
from beam_sketches.sketches.summary import datasketches
from beam_sketches.sketches.summary.adding import AddedSummaries, one_generation
from beam_sketches.sketches.summary.estimator import SummaryEvidence, coin_share, rates_of
from beam_sketches.sketches.summary.shape import shape_for
from beam_sketches.sketches.summary.table import UNION_CANNOT_CONTRACT, SummaryTable

#: The bytes for each sample that a goal needs, at p = 1. Fitted to measured errors (docs/accuracy.md).
_BYTES_PER_DRAW = 12
#: Items that hide among light ones cost bytes once items ** ((1 - 1/p) / 2) exceeds this.
_HIDING_DIVISOR = 10
#: With more than so many bytes for each item, a shard is taken to leave none unseen.
_BYTES_PER_EXACT_ITEM = 8
#: The largest count that can hide is taken as this times the square root of the items per byte.
_UNSEEN_SCALE = 25
#: The bytes of the budget for each item that the coin samples, when all counts are 1.
_BYTES_PER_SAMPLE = 13
#: The variance from unseen items is inversely proportional to so many times the budget.
_UNSEEN_DIVISOR = 4


def evidence_of(tables: list[SummaryTable], bulk_changes: int = 0) -> Evidence:
    """What the shards hold, in a form that can estimate any sum, after at most `bulk_changes` erasures."""
    if all(table.is_exact for table in tables):
        return Census([table.slots.rows["count"] for table in tables])
    return SummaryEvidence(tables, bulk_changes)


def _present(counts: np.ndarray) -> np.ndarray:
    """The φ whose sum is the number of distinct items."""
    return (counts > 0).astype(float)


class Summary(SumSketch[SummaryTable]):
    """Distinct count, total, moments and entropy, under forgets and non-decreasing contractions.

    With `theta=True` it keeps whole hashes for `to_theta`, and the seed 0 stands for DataSketches' own, 9001.

    Args:
        memory, seed, shards: As for `Sketch`.
        theta: Whether to hash as Apache DataSketches does.

    >>> bs.Summary().update(["a", "b", "a", bs.forget("b")]).distinct()
    Estimate(value=1, low=1, high=1, exact=True)
    """

    _operations = frozenset({Op.INSERT, Op.FORGET}) | CONTRACTIONS

    def __init__(
        self, *, memory: int | str = "1MB", seed: int = 0, shards: int = 1, theta: bool = False
    ) -> None:
        self._theta = flag(theta, "theta")
        if theta and seed == 0:
            seed = datasketches.SEED
        super().__init__(memory=memory, seed=seed, shards=shards)

    def to_theta(self) -> bytes:
        """The live items as a compact theta sketch of Apache DataSketches. It needs `Summary(theta=True)`."""
        if not self._theta:
            raise ValueError(f"{self._description} keeps too little of each hash; build it with theta=True")
        samples = [self._presence(table) for table in self._states]
        keys = np.concatenate([np.zeros(0, np.int64), *(sample.keys for sample in samples)])
        thetas = [sample.theta for sample in samples]
        # An earlier generation's items are known only at the rate at which it ended.
        thetas += [table["past_rate"] for table in self._states if table["past_rate"]]
        return datasketches.compact_bytes(keys, min(thetas, default=datasketches.EXACT), self.seed)

    def _parameters(self) -> dict[str, Any]:
        """The constructor's arguments, with `theta` only if it is set. Merged sketches must agree on them."""
        if self._theta:
            return super()._parameters() | {"theta": True}
        return super()._parameters()

    def _new_state(self) -> SummaryTable:
        """An empty table for one shard. With `theta`, its keys are as long as those of DataSketches."""
        if self._theta:
            return SummaryTable(shape_for(self._budget, datasketches.KEY_BITS))
        return SummaryTable(shape_for(self._budget))

    @classmethod
    def _bytes_for(cls, goal: Goal, options: dict[str, Any]) -> float:
        """The bytes that a goal needs.

        Above p = 1, items of middling count that hide among many light ones need more.
        """
        p = max(goal.p or 0, 1)
        items = goal.items or 1
        hiding = max(items ** ((1 - 1 / p) / 2) / _HIDING_DIVISOR, 1)
        dilution = max(hiding * goal.dilution(1), goal.dilution(p))
        return _BYTES_PER_DRAW * p * p * goal.draws * dilution

    @classmethod
    def _unseen_variance(cls, p: float, items: float, budget: float, options: dict[str, Any]) -> float:
        """The relative variance of F_p in one shard, when half of it lies in items that can just hide.

        Only the coin finds items of up to twice the threshold. Its rate is
        budget / (_BYTES_PER_SAMPLE * items).
        """
        if p <= 1 or items < budget / _BYTES_PER_EXACT_ITEM:
            return 0.0
        largest_unseen = max(_UNSEEN_SCALE * (items / budget) ** 0.5, 1)
        variance_at_p_1 = _BYTES_PER_SAMPLE / (_UNSEEN_DIVISOR * budget)
        return variance_at_p_1 * p * p / (2 * p - 1) * largest_unseen ** (p - 1)

    def _evidence(self) -> Evidence:
        """What the shards' tables hold, in the form that sums are estimated from."""
        return evidence_of(self._states, self._bulk_changes)

    def _sum(self, states: list[SummaryTable]) -> AddedSummaries:
        """One shard's tables from several sketches, added up for a union."""
        return AddedSummaries(states)

    def _sample(self, state: SummaryTable) -> Presence:
        """One shard's sample of its items: the rows whose key is below theta."""
        table = one_generation(state)
        rows = table.sorted_rows().rows
        rows = rows[rows["key"] < table["theta"]]
        return Presence(rows["key"], rows["count"], table.code.bits, table["theta"])

    def _presence(self, state: SummaryTable) -> Presence:
        """The sample. A table that is not exact also gives its estimate of the number of items."""
        table = one_generation(state)
        sample = self._sample(table)
        if table.is_exact:
            return sample

        # An item of an earlier generation may have no row, although its key is below today's theta.
        doubt = 0.0
        if table["past_rate"]:
            items_per_old_row = (1 << table.code.bits) / table["past_rate"]
            doubt = (items_per_old_row - 1) ** 2
        evidence = SummaryEvidence([table])
        items = evidence.total(_present)
        variance = max(evidence.spread(_present).variance, 0) + doubt
        theta_shares = 1 - coin_share(sample.counts, rates_of(table))
        return sample._replace(best=(items, variance, theta_shares), doubt=doubt)

    def _refusals(self, batch: Batch) -> Rejects:
        """Also refuses a contraction that ever decreases, and any contraction in an overflowed union."""
        rejects = super()._refusals(batch)
        if batch.op.max(initial=0) <= Op.FORGET:  # there are only insertions and forgets
            return rejects
        if any(table["is_union"] for table in self._states):
            contraction_rows = np.flatnonzero(np.isin(batch.op, list(CONTRACTIONS)))
            return rejects | dict.fromkeys(contraction_rows.tolist(), ValueError(UNION_CANNOT_CONTRACT))
        for row in np.flatnonzero(batch.op == CUSTOM).tolist():
            contraction = look_up(Op.CUSTOM, int(batch.value[row]))
            if not contraction.monotone:
                rejects[row] = ValueError(
                    f"Summary cannot take the contraction {contraction.name!r}, which gives less for some "
                    "larger counts: use LevelSets or HeavyHitters"
                )
        return rejects
