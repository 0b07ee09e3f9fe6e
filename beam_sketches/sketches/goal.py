"""An accuracy goal in the paper's parameters, from which each sketch works out its memory."""

import math
from dataclasses import dataclass

from beam_sketches.model.estimate import z_score
from beam_sketches.model.quantities import real_number, whole_number

#: How many different items a goal allows for when it is not told.
ASSUMED_ITEMS = 2**32
#: The p of the Euclidean norm. Above it, the memory that F_p takes grows with the number of items.
EUCLIDEAN_P = 2


@dataclass(frozen=True)
class Goal:
    """Error at most `eps` except with probability `delta`, when operations remove at most `alpha` of F_p."""

    eps: float
    alpha: float
    delta: float
    p: float | None
    items: int | None

    def __post_init__(self) -> None:
        real_number(self.eps, "eps", 0, 1, "()")
        real_number(self.alpha, "alpha", 0, 1, "[)")
        real_number(self.delta, "delta", 0, 1, "()")
        if self.p is not None:
            real_number(self.p, "p", 0, math.inf, "[)")
        if self.items is not None:
            whole_number(self.items, "items", 1)

    @property
    def draws(self) -> float:
        """How many samples of relative variance 1 the goal needs, with forgetting left out."""
        return (max(z_score(1 - self.delta), 1) / self.eps) ** 2

    def dilution(self, p: float) -> float:
        """The paper's factor for forgetting: 1/(1 - α), or n**(1 - 2/p) / (1 - α)**(2/p) above p = 2."""
        if p <= EUCLIDEAN_P:
            return 1 / (1 - self.alpha)
        if self.items is None:
            raise ValueError("for p > 2 memory grows with the number of items: give items")
        return self.items ** (1 - 2 / p) / (1 - self.alpha) ** (2 / p)

    def needs_p(self, family: str) -> float:
        """The goal's p, for a family that cannot be sized without one."""
        if self.p is None:
            raise TypeError(f"{family}.sized needs p")
        return self.p

    def forbid_forgetting(self, family: str) -> None:
        """Refuse an `alpha` above 0, for a family that takes only insertions."""
        if self.alpha:
            raise ValueError(f"{family} takes insertions only, so alpha must be 0; use Summary or LpSampler")
