"""`LpSampler`: items drawn with probability count**p / F_p, after forgets (paper §3, §4.1, §4.2).

Each item is scaled by e**(-1/p), with e an exponential from its hash. The largest scaled count is an
lp sample, and the k largest are a sample without replacement, so one scaled vector stands for the
paper's k samplers. A table of counters behind a gate keeps the largest.
"""

import math
import warnings
from typing import Any

import numpy as np

from beam_sketches.model.estimate import Estimate, Sample, check_confidence, z_score
from beam_sketches.model.operations import Op
from beam_sketches.model.quantities import flag, real_number, whole_number
from beam_sketches.sketches.continuous import ContinuousSampler, Standing
from beam_sketches.sketches.counters.adding import Added
from beam_sketches.sketches.counters.counts import estimates
from beam_sketches.sketches.counters.table import Counters, Plan
from beam_sketches.sketches.goal import Goal
from beam_sketches.sketches.sampler.draws import Candidates, events_before_change
from beam_sketches.sketches.sampler.moment import estimate_moment

_BYTES_PER_DRAW = 200


class LpSampler(ContinuousSampler[Counters]):
    """Draws k items with probability proportional to count**p, for 0 < p <= 2, under forgets.

    >>> [draw.item for draw in LpSampler(1, k=2).update(["a", "b", forget("a")]).sample()]
    ['b']
    """

    _operations = frozenset({Op.INSERT, Op.FORGET})
    _least_bytes = 384

    def __init__(
        self, p: float, k: int = 1, replacement: bool = False, *, memory: int | str = "1MB", seed: int = 0,
        shards: int = 1,
    ) -> None:  # fmt: skip
        self._p = real_number(p, "p", 0, 2, "(]")
        self._k = whole_number(k, "k", 1)
        self._replacement = flag(replacement, "replacement")
        super().__init__(memory=memory, seed=seed, shards=shards)
        if self.memory < self.k * _BYTES_PER_DRAW:
            raise ValueError(
                f"k={self.k} draws need a memory of at least {self.k * _BYTES_PER_DRAW} bytes, not {memory}"
            )

    @property
    def p(self) -> float:
        """The exponent of the counts."""
        return self._p

    @property
    def k(self) -> int:
        """How many draws `sample` makes."""
        return self._k

    @property
    def replacement(self) -> bool:
        """Whether an item can be drawn more than once."""
        return self._replacement

    def _parameters(self) -> dict[str, Any]:
        return {"p": self.p, "k": self.k, "replacement": self.replacement} | super()._parameters()

    def _new_state(self) -> Counters:
        return Counters(self._plan(self._budget))

    def _plan(self, budget: int) -> Plan:
        # The light items' noise matters more as p grows.
        return Plan(budget, 0.2 + 0.3 * self.p, named=True, p=self.p)

    def _sum(self, states: list[Counters]) -> Added:
        if any(table.gate.is_open for table in states):
            raise ValueError(
                "an overflowed LpSampler cannot be added up: an item that is light in every part may "
                "be the one to draw from their sum, and no part has kept its text; give the parts more memory"
            )
        return Added(states, self._plan)

    @classmethod
    def _bytes_for(cls, goal: Goal, options: dict[str, Any]) -> float:
        """A goal for p > 2 gives the l2 sampler, whose `moment(p)` meets it."""
        p = real_number(goal.needs_p(cls.__name__), "p", 0, math.inf, "()")
        options["p"] = min(p, 2)
        # Near p = 2 the light items' noise grows with the logarithm of their number.
        crowd = max(math.log(goal.items or 2**32) / 14, 1) ** max(options["p"] - 1, 0)
        draws = options.get("k", 1) * _BYTES_PER_DRAW * goal.dilution(1)
        return max(50 * math.exp(1.5 * options["p"]) * crowd * goal.draws * goal.dilution(p), draws)

    def sample(self, *, confidence: float = 0.95) -> list[Sample]:
        """The draws, in the order drawn. Without replacement, fewer than k if fewer items remain.

        When so much was forgotten that the draws could lie among items that the sketch let go, a
        `RuntimeWarning` says so.
        """
        confidence = check_confidence(confidence)
        candidates = Candidates(self._states, self.p)
        chosen, reliable = candidates.draw(self.k, self.replacement)
        if not reliable:
            warnings.warn(
                f"{self._description} holds too few remaining items for its draws to follow the counts; "
                "use more memory, or LpSampler.sized with the share that is forgotten",
                RuntimeWarning,
                stacklevel=2,
            )
        return self._samples(candidates, chosen, confidence)

    def moment(self, p: float | None = None, *, confidence: float = 0.95) -> Estimate:
        """F_p for the sampler's own p, or for a larger one: use `LpSampler(2)` for p > 2."""
        p, z = self.p if p is None else real_number(p, "p", self.p, math.inf, "[)"), z_score(confidence)
        return self._known_total(p) or estimate_moment(self._states, p, z)

    def _standing(self) -> Standing:
        candidates = Candidates(self._states, self.p)
        return Standing(
            candidates.leader,
            lambda: self._samples(candidates, candidates.draw(1, False)[0], 0.95)[0],
            lambda batch: events_before_change(candidates, batch, batch.hashes(self.seed)),
        )

    def _samples(self, candidates: Candidates, chosen: np.ndarray, confidence: float) -> list[Sample]:
        if not len(chosen):
            return []
        total = max(self.moment().value, float(np.sum(candidates.rows["low"].astype(float) ** self.p)))
        samples = []
        for number in chosen.tolist():
            table, rows = candidates.tables[candidates.shards[number]], candidates.rows[number : number + 1]
            (count,) = estimates(table, rows, confidence)
            samples.append(Sample(table.item(rows[0]), count, min(count.value**self.p / total, 1.0)))
        return samples
