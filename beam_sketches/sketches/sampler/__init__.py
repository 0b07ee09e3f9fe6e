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
from beam_sketches.sketches.counters.spec import CounterSpec
from beam_sketches.sketches.counters.table import Counters
from beam_sketches.sketches.goal import ASSUMED_ITEMS, EUCLIDEAN_P, Goal
from beam_sketches.sketches.sampler.draws import Candidates, events_before_change, is_racing
from beam_sketches.sketches.sampler.moment import estimate_moment
from beam_sketches.sketches.sampler.race import AddedRaces, Race
from beam_sketches.sketches.shard import Shard, Sum
from beam_sketches.sketches.summary import evidence_of

#: The least memory for each of the k draws.
_BYTES_PER_DRAW = 200
#: The confidence of the counts that `changes` gives.
_USUAL_CONFIDENCE = 0.95
_CANNOT_ADD = (
    "an overflowed LpSampler cannot be added up: with p > 1, under 1 KB a shard or in version 1, an item "
    "that is light in every part may be the one to draw from their sum, and no part has kept its text"
)
# The prefilter's share of a table's bytes rises with p, since the light items' noise matters more.
_LEAST_PREFILTER_SHARE = 0.2
_PREFILTER_SHARE_PER_P = 0.3
# The bytes for each sample that a goal needs as p nears 0, and how fast their logarithm rises with p.
# Fitted to measured errors (docs/accuracy.md).
_BYTES_PER_SAMPLE = 50
_LOG_GROWTH_PER_P = 1.5
#: Up to e to this power of items, a goal gets no extra bytes for the light items' noise.
_LOG_QUIET_ITEMS = 14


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
        self,
        p: float,
        k: int = 1,
        replacement: bool = False,
        *,
        memory: int | str = "1MB",
        seed: int = 0,
        shards: int = 1,
    ) -> None:
        self._p = real_number(p, "p", 0, EUCLIDEAN_P, "(]")
        self._k = whole_number(k, "k", 1)
        self._replacement = flag(replacement, "replacement")
        super().__init__(memory=memory, seed=seed, shards=shards)
        least_memory = self.k * _BYTES_PER_DRAW
        if self.memory < least_memory:
            raise ValueError(f"k={self.k} draws need a memory of at least {least_memory} bytes, not {memory}")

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
        """The constructor's arguments, which must agree for two sketches to merge."""
        return {"p": self.p, "k": self.k, "replacement": self.replacement} | super()._parameters()

    def _new_state(self) -> Counters:
        """An empty shard: a race for p <= 1, and the paper's table of counters for larger p."""
        spec = self._spec(self._budget)
        return Race(spec) if self.p <= 1 else Counters(spec)

    def _spec(self, budget: int) -> CounterSpec:
        """The settings of a shard's table that may take `budget` bytes when stored."""
        prefilter_share = _LEAST_PREFILTER_SHARE + _PREFILTER_SHARE_PER_P * self.p
        return CounterSpec(budget, prefilter_share, named=True, p=self.p)

    def _sum(self, states: list[Counters]) -> Sum:
        """One shard's tables from several sketches, added up for a union.

        A table whose prefilter is open has overflowed without starting a race, and is refused.
        """
        if any(table.prefilter.is_open for table in states):
            raise ValueError(_CANNOT_ADD)
        races = [table for table in states if isinstance(table, Race)]
        if any(map(is_racing, races)):
            return AddedRaces(races, self._spec)
        return AddedCounters(states, self._spec)

    def _require_addable(self) -> None:
        """Refuse a sampler whose shards would not start a race on overflow, and so could not be added."""
        state = self._new_state()
        if not (isinstance(state, Race) and state.may_start):
            raise ValueError(_CANNOT_ADD)

    @classmethod
    def _bytes_for(cls, goal: Goal, options: dict[str, Any]) -> float:
        """A goal for p > 2 gives the l2 sampler, whose `moment(p)` meets it."""
        p = real_number(goal.needs_p(cls.__name__), "p", 0, math.inf, "()")
        own_p = min(p, EUCLIDEAN_P)
        options["p"] = own_p
        # Near p = 2 the light items' noise grows with the logarithm of their number.
        items = ASSUMED_ITEMS if goal.items is None else goal.items
        noise_growth = max(math.log(items) / _LOG_QUIET_ITEMS, 1) ** max(own_p - 1, 0)
        bytes_per_sample = _BYTES_PER_SAMPLE * math.exp(_LOG_GROWTH_PER_P * own_p) * noise_growth
        for_moment = bytes_per_sample * goal.draws * goal.dilution(p)
        for_draws = options.get("k", 1) * _BYTES_PER_DRAW * goal.dilution(1)
        return max(for_moment, for_draws)

    def sample(self, *, confidence: float = 0.95) -> list[Sample]:
        """The draws, in the order drawn. Without replacement, fewer than k if fewer items remain.

        When so much was forgotten that the draws could lie among items that the sketch let go, a
        `RuntimeWarning` says so.
        """
        confidence = check_confidence(confidence)
        candidates = Candidates(self._states, self.p)
        draws = candidates.draw(self.k, self.replacement)
        if not draws.is_reliable:
            warn(
                f"{self._description} holds too few remaining items, or too much of forgotten ones, for its "
                "draws to follow the counts; "
                "use more memory, or LpSampler.sized with the share that is forgotten",
                stacklevel=2,
            )
        return self._samples(candidates, draws.row_numbers, confidence)

    def moment(self, p: float | None = None, *, confidence: float = 0.95) -> Estimate:
        """F_p for the sampler's own p, or for a larger one: use `LpSampler(2)` for p > 2."""
        p = self.p if p is None else real_number(p, "p", self.p, math.inf, "[)")
        answer = self._moment(p, z_score(confidence))
        warn_if_too_wide(self, p, answer)
        return answer

    def _moment(self, p: float, z: float) -> Estimate:
        """F_p: from their `Summary` tables for the shards that race, and from their rows for the others."""
        if total := self._known_total(p):
            return total
        from_rows = estimate_moment([table for table in self._states if not is_racing(table)], p, z)
        summaries = [table.moments for table in self._states if is_racing(table) and table.moments]
        if not summaries:
            return from_rows
        from_summaries = moment_from(evidence_of(summaries, self._bulk_changes), p, z, self._weight)
        return Estimate(
            from_summaries.value + from_rows.value,
            from_summaries.low + from_rows.low,
            from_summaries.high + from_rows.high,
            from_summaries.exact and from_rows.exact,
        )

    def _standing(self) -> Standing:
        """The item that now leads the first draw, and how to tell which events may displace it."""
        candidates = Candidates(self._states, self.p)

        def first_sample() -> Sample:
            draws = candidates.draw(1, replacement=False)
            (sample,) = self._samples(candidates, draws.row_numbers, _USUAL_CONFIDENCE)
            return sample

        return Standing(candidates.leader, first_sample, partial(self._events_before_change, candidates))

    def _events_before_change(self, candidates: Candidates, batch: Batch) -> int:
        """How many of the batch's first events surely leave the candidates' leader in place."""
        hashes = batch.hashes(self.seed)
        race_sizes = np.full(len(batch), np.nan)
        bits_before_race = math.inf
        for index, rows in split_by_shard(hashes, self.shards).items():
            shard = self._shards.get(index)
            if shard is None:
                shard = Shard(self._new_state())
            table = shard.state
            if is_racing(table):
                clock = self._clock(index, shard)
                race_sizes[rows] = table.sizes_drawn(hashes[rows], batch.value[rows], batch.time[rows], clock)
            elif isinstance(table, Race) and table.may_start:
                bits_before_race = min(bits_before_race, table["budget"] - table["used"])
        return events_before_change(candidates, batch, hashes, race_sizes, bits_before_race)

    def _samples(self, candidates: Candidates, row_numbers: np.ndarray, confidence: float) -> list[Sample]:
        """The item, the count and the probability of each of these rows of the candidates."""
        if not len(row_numbers):
            return []
        counted_moment = float(np.sum(candidates.rows["low"].astype(float) ** self.p))
        moment = max(self._moment(self.p, z=0).value, counted_moment)
        samples = []
        for number in row_numbers.tolist():
            table = candidates.tables[candidates.table_numbers[number]]
            one_row = candidates.rows[number : number + 1]
            if is_racing(table):
                count = table.count(one_row, confidence)
            else:
                (count,) = estimates(table, one_row, confidence)
            probability = min(count.value**self.p / moment, 1.0)
            samples.append(Sample(table.item(candidates.rows[number]), count, probability))
        return samples
