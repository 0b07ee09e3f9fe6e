"""Which lanes are so small that their sketches surely stay exact, and can be built together as columns."""

import numpy as np

from beam_sketches.lanes.plan import Plan
from beam_sketches.model.batch import Batch
from beam_sketches.model.operations import FORGET
from beam_sketches.model.quantities import MAX_COUNT
from beam_sketches.sketches.many.column import ExactColumn
from beam_sketches.sketches.many.sets import templates_of

#: With more events than this, the objects take less time than the events.
MOST_EVENTS = 4096
#: An earlier sketch and the new events may each have half of the weight that a sketch can hold.
_MOST_WEIGHT = MAX_COUNT // 2
#: About the most that a row takes when stored, with its text.
_BYTES_PER_ROW = 64


class SmallLanes:
    """The limits for one plan. It has no `templates` if columns cannot give its results."""

    def __init__(self, plan: Plan) -> None:
        self.templates = [] if plan.every or plan.halve_every else templates_of(plan.templates)
        # An earlier sketch may have as many rows as there may be events.
        fitting = [template.surely_fits // 2 for template in self.templates]
        self.most_events = min(MOST_EVENTS, *fitting) if fitting else 0
        #: The earlier sketches of a lane are taken for too large if they have more bytes.
        self.most_stored_bytes = _BYTES_PER_ROW * MOST_EVENTS

    def are_small(self, events: Batch, owners: np.ndarray, sizes: np.ndarray) -> np.ndarray:
        """Which lanes have few events, and only insertions and forgets that cannot overflow a count.

        `owners` has the number of each event's lane, and `sizes` how many events each lane has.
        """
        is_small = sizes <= self.most_events
        if is_small.any():
            is_unusual = (events.op > FORGET) | (events.value > _MOST_WEIGHT // MOST_EVENTS)
            is_small[owners[is_unusual]] = False
        return is_small

    def have_room(self, earlier: ExactColumn) -> np.ndarray:
        """Which earlier sketches can take the events of a small lane."""
        return (earlier.sizes <= self.most_events) & (earlier.totals["weight"] <= _MOST_WEIGHT)
