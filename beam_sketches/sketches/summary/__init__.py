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
from beam_sketches.sketches.summary.table import ADDED, SummaryTable, shape_for


def evidence_of(tables: list[SummaryTable], bulk_changes: int = 0) -> Evidence:
    """What the shards hold, after at most so many calls of `erase`."""
    if all(table.is_exact for table in tables):
        return Census([table.slots.rows["count"] for table in tables])
    return SummaryEvidence(tables, bulk_changes)


def _present(counts: np.ndarray) -> np.ndarray:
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
        super().__init__(
            memory=memory, seed=datasketches.SEED if theta and seed == 0 else seed, shards=shards
        )

    def to_theta(self) -> bytes:
        """The live items as a compact theta sketch of Apache DataSketches. It needs `Summary(theta=True)`."""
        if not self._theta:
            raise ValueError(f"{self._description} keeps too little of each hash; build it with theta=True")
        samples = [*map(self._presence, self._states)]
        # An earlier generation's items are known only at the rate at which it ended.
        rates = [sample.theta for sample in samples] + [
            table["past_rate"] for table in self._states if table["past_rate"]
        ]
        keys = np.concatenate([np.zeros(0, np.int64), *(sample.keys for sample in samples)])
        return datasketches.compact_bytes(keys, min(rates, default=datasketches.EXACT), self.seed)

    def _parameters(self) -> dict[str, Any]:
        return super()._parameters() | ({"theta": True} if self._theta else {})

    def _new_state(self) -> SummaryTable:
        return SummaryTable(shape_for(self._budget, datasketches.KEY_BITS * self._theta))

    @classmethod
    def _bytes_for(cls, goal: Goal, options: dict[str, Any]) -> float:
        """Above p = 1, items of middling count that hide among many light ones need more."""
        p = max(goal.p or 0, 1)
        hiding = max((goal.items or 1) ** ((1 - 1 / p) / 2) / 10, 1)
        return 12 * p * p * goal.draws * max(hiding * goal.dilution(1), goal.dilution(p))

    @classmethod
    def _unseen_variance(cls, p: float, items: float, budget: float, options: dict[str, Any]) -> float:
        """Only the coin finds items of up to twice the threshold. Its rate is budget / (13 * items)."""
        if p <= 1 or items < budget / 8:
            return 0.0
        return 13 / (4 * budget) * p * p / (2 * p - 1) * max(25 * (items / budget) ** 0.5, 1) ** (p - 1)

    def _evidence(self) -> Evidence:
        return evidence_of(self._states, self._bulk_changes)

    def _sum(self, states: list[SummaryTable]) -> AddedSummaries:
        return AddedSummaries(states)

    def _presence(self, state: SummaryTable) -> Presence:
        table = one_generation(state)
        rows, theta = table.sorted_rows().rows, table["theta"]
        rows = rows[rows["key"] < theta]
        if table.is_exact:
            return Presence(rows["key"], rows["count"], table.code.bits, theta)
        evidence, rates = SummaryEvidence([table]), rates_of(table)
        unseen = ((1 << table.code.bits) / table["past_rate"] - 1) ** 2 if table["past_rate"] else 0
        variance = max(evidence.spread(_present).variance, 0) + unseen
        best = evidence.total(_present), variance, 1 - coin_share(rows["count"], rates)
        return Presence(rows["key"], rows["count"], table.code.bits, theta, best, unseen)

    def _refusals(self, batch: Batch) -> Rejects:
        rejects = super()._refusals(batch)
        if batch.op.max(initial=0) <= Op.FORGET:
            return rejects
        if any(table["added"] for table in self._states):
            contractions = np.flatnonzero(np.isin(batch.op, list(CONTRACTIONS)))
            return rejects | dict.fromkeys(contractions.tolist(), ValueError(ADDED))
        rows = np.flatnonzero(batch.op == CUSTOM)
        for row in rows.tolist():
            by = look_up(Op.CUSTOM, int(batch.value[row]))
            if not by.monotone:
                rejects[row] = ValueError(
                    f"Summary cannot take the contraction {by.name!r}, which gives less for some larger "
                    "counts: use LevelSets or HeavyHitters"
                )
        return rejects
