"""How much of a run's subtractions found no count to take from, and so is missing from its totals.

That is what the rows subtract, less what the sketches have lost. The second is known where a total is exact
and nothing else has lowered it.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from beam_sketches.jobs.report.task import Inputs, Task
from beam_sketches.model.batch import Batch
from beam_sketches.model.notices import note
from beam_sketches.model.operations import FORGET, SUBTRACT
from beam_sketches.sketches import engine
from beam_sketches.sketches.base import Sketch


@dataclass
class Subtractions:
    """What some rows subtract in all, and whether any of them lowers a count by another contraction."""

    amount: int = 0
    has_other_contractions: bool = False

    def add(self, batch: Batch) -> None:
        """Take note of more rows."""
        is_subtraction = batch.op == SUBTRACT
        self.amount += sum(batch.value[is_subtraction].tolist())
        if np.any((batch.op > FORGET) & ~is_subtraction):
            self.has_other_contractions = True


def taken_by_contractions(sketches: Sequence[Sketch]) -> int | None:
    """How much contractions have taken from the counts of a scope's sketches; None if that is not known."""
    tally = engine.tally(sketches[0])
    if not tally.contractions:
        return 0
    with_total = [sketch for sketch in sketches if hasattr(sketch, "total")]
    if tally.removals > tally.contractions or not with_total:
        return None
    total = with_total[0].total()
    return engine.inserted_weight(with_total[0]) - int(total.value) if total.exact else None


def tell_of_below_zero(
    task: Task, inputs: Inputs, pieces: Sequence[Subtractions], taken_by_stream: Iterable[int | None]
) -> None:
    """Give a note, unless it is known that no subtraction went below 0."""
    subtracted = sum(piece.amount for piece in pieces)
    if not subtracted:
        return
    taken = list(taken_by_stream)
    has_other_changes = (
        any(piece.has_other_contractions for piece in pieces)
        or inputs.resumed.saved
        or task.plan.halve_every
        or task.rows.remembered
    )
    amount = task.layout.counting.amount
    if has_other_changes or None in taken:
        note(
            f"negative values subtract {amount(subtracted):,f} in all, but no count goes below 0, "
            "so the totals may be higher than the sum of the values"
        )
    elif below_zero := subtracted - sum(filter(None, taken)):
        note(
            f"of the {amount(subtracted):,f} that negative values subtract, {amount(below_zero):,f} went "
            "below 0 and is dropped, so the totals are that much higher than the sum of the values"
        )
