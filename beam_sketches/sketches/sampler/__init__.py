"""`LpSampler`: items drawn with probability count**p / F_p, after forgets (paper §3, §4.1, §4.2).

Each item is scaled by e**(-1/p), with e an exponential from its hash. The largest scaled count is an
lp sample, and the k largest are a sample without replacement, so one scaled vector stands for the
paper's k samplers. A table of counters behind a prefilter keeps the largest.

Up to p = 1 a table that overflows goes on as a race instead, which needs no prefilter and so does not age.
"""

import math
from functools import partial
from typing import Any

import numpy as np

from beam_sketches.model.batch import Batch
from beam_sketches.model.estimate import Estimate, Sample, check_confidence, z_score
from beam_sketches.model.hashing import split_by_shard
from beam_sketches.model.notices import warn
from beam_sketches.model.operations import Op
from beam_sketches.model.quantities import flag, real_number, whole_number
from beam_sketches.sketches.common.continuous import ContinuousSampler, Standing
from beam_sketches.sketches.common.sums import moment_from, warn_if_too_wide
from beam_sketches.sketches.counters.adding import AddedCounters
from beam_sketches.sketches.counters.counts import estimates
from beam_sketches.sketches.counters.table import Counters, CounterSpec
from beam_sketches.sketches.goal import ASSUMED_ITEMS, Goal
from beam_sketches.sketches.sampler.draws import Candidates, events_before_change, is_racing
from beam_sketches.sketches.sampler.moment import estimate_moment
from beam_sketches.sketches.sampler.race import AddedRaces, Race
from beam_sketches.sketches.shard import Shard, Sum
from beam_sketches.sketches.summary import evidence_of

_BYTES_PER_DRAW = 200
_CANNOT_ADD = (
    "an overflowed LpSampler cannot be added up: with p > 1, under 1 KB a shard or in version 1, an item "
    "that is light in every part may be the one to draw from their sum, and no part has kept its text"
)


class LpSampler(ContinuousSampler[Counters]):
    """Draws k items with probability proportional to count**p, for 0 < p <= 2, under forgets.

    Args:
        p: The exponent of the counts.
        k: How many draws to make.
        replacement: Whether the draws are independent, so that an item can be drawn again.
        memory, seed, shards: As for `Sketch`.

    >>> [draw.item for draw in bs.LpSampler(1, k=2).update(["a", "b", bs.forget("a")]).sample()]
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
        return (Race if self.p <= 1 else Counters)(self._spec(self._budget))

    def _spec(self, budget: int) -> CounterSpec:
        # The light items' noise matters more as p grows.
        return CounterSpec(budget, 0.2 + 0.3 * self.p, named=True, p=self.p)

    def _sum(self, states: list[Counters]) -> Sum:
        if any(table.prefilter.is_open for table in states):
            raise ValueError(_CANNOT_ADD)
        races = [table for table in states if isinstance(table, Race)]
        return (
            AddedRaces(races, self._spec) if any(map(is_racing, races)) else AddedCounters(states, self._spec)
        )

    def _require_addable(self) -> None:
        state = self._new_state()
        if not (isinstance(state, Race) and state.may_start):
            raise ValueError(_CANNOT_ADD)

    @classmethod
    def _bytes_for(cls, goal: Goal, options: dict[str, Any]) -> float:
        """A goal for p > 2 gives the l2 sampler, whose `moment(p)` meets it."""
        p = real_number(goal.needs_p(cls.__name__), "p", 0, math.inf, "()")
        options["p"] = min(p, 2)
        # Near p = 2 the light items' noise grows with the logarithm of their number.
        crowd = max(math.log(goal.items or ASSUMED_ITEMS) / 14, 1) ** max(options["p"] - 1, 0)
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
            warn(
                f"{self._description} holds too few remaining items, or too much of forgotten ones, for its "
                "draws to follow the counts; "
                "use more memory, or LpSampler.sized with the share that is forgotten",
                stacklevel=2,
            )
        return self._samples(candidates, chosen, confidence)

    def moment(self, p: float | None = None, *, confidence: float = 0.95) -> Estimate:
        """F_p for the sampler's own p, or for a larger one: use `LpSampler(2)` for p > 2."""
        p, z = self.p if p is None else real_number(p, "p", self.p, math.inf, "[)"), z_score(confidence)
        answer = self._moment(p, z)
        warn_if_too_wide(self, p, answer)
        return answer

    def _moment(self, p: float, z: float) -> Estimate:
        if total := self._known_total(p):
            return total
        racing = [table.moments for table in self._states if is_racing(table) and table.moments]
        rest = estimate_moment([table for table in self._states if not is_racing(table)], p, z)
        if not racing:
            return rest
        raced = moment_from(evidence_of(racing, self._bulk_changes), p, z, self._weight)
        return Estimate(
            raced.value + rest.value, raced.low + rest.low, raced.high + rest.high, raced.exact and rest.exact
        )

    def _standing(self) -> Standing:
        candidates = Candidates(self._states, self.p)
        return Standing(
            candidates.leader,
            lambda: self._samples(candidates, candidates.draw(1, False)[0], 0.95)[0],
            partial(self._events_before_change, candidates),
        )

    def _events_before_change(self, candidates: Candidates, batch: Batch) -> int:
        hashes, drawn, room = batch.hashes(self.seed), np.full(len(batch), np.nan), math.inf
        for index, rows in split_by_shard(hashes, self.shards).items():
            shard = self._shards.get(index) or Shard(self._new_state())
            if is_racing(table := shard.state):
                clock = self._clock(index, shard)
                drawn[rows] = table.sizes_drawn(hashes[rows], batch.value[rows], batch.time[rows], clock)
            elif isinstance(table, Race) and table.may_start:
                room = min(room, table["budget"] - table["used"])
        return events_before_change(candidates, batch, hashes, drawn, room)

    def _samples(self, candidates: Candidates, chosen: np.ndarray, confidence: float) -> list[Sample]:
        if not len(chosen):
            return []
        total = max(
            self._moment(self.p, 0).value, float(np.sum(candidates.rows["low"].astype(float) ** self.p))
        )
        samples = []
        for number in chosen.tolist():
            table, rows = candidates.tables[candidates.shards[number]], candidates.rows[number : number + 1]
            count = (
                table.count(rows, confidence) if is_racing(table) else estimates(table, rows, confidence)[0]
            )
            samples.append(Sample(table.item(rows[0]), count, min(count.value**self.p / total, 1.0)))
        return samples
