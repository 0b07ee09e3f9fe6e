"""Which events a lane accepts, and the error for each that it does not."""

import time
import traceback
from dataclasses import replace
from functools import partial

import numpy as np

from beam_sketches.lanes.chunks import EVERYWHERE, Span
from beam_sketches.lanes.plan import GLOBAL, WILD, Plan
from beam_sketches.model.arrays import Rejects, reject
from beam_sketches.model.batch import Batch, constant
from beam_sketches.model.operations import CONTRACTIONS, CUSTOM, FORGET, INSERT
from beam_sketches.model.quantities import MAX_COUNT, MAX_TIME, MICROS, NO_TIME
from beam_sketches.sketches import engine

_GIVE_A_TIME = "give it time=, or give the element a timestamp (beam.window.TimestampedValue)"
_YEAR = WILD // 10


def as_times(stamps: np.ndarray) -> np.ndarray:
    """Element timestamps as event times. The ends of Beam's time, as from `beam.Create`, are no time.

    Beam cuts a timestamp to the millisecond wherever it encodes the element, so that is done to all.
    """
    return np.where(np.abs(stamps) <= MAX_TIME, stamps - np.fmod(stamps, 1000), NO_TIME)


def refusals(plan: Plan, batch: Batch) -> Rejects:
    """The rows whose operation the plan's sketches cannot take."""
    rejects = engine.refusals(plan.templates, batch)
    if plan.retain and batch.op.max(initial=INSERT) > FORGET:
        error = ValueError(
            "retention keeps an item's count in parts, one for each tick, so it takes no contractions"
        )
        reject(rejects, np.isin(batch.op, list(CONTRACTIONS)), error)
    if plan.combine and batch.op.max(initial=INSERT) > FORGET:
        error = ValueError(
            "contractions and deletions by time need the events in order, "
            "so leave out combine=True (--combine on the command line)"
        )
        reject(rejects, batch.op > FORGET, error)
    return rejects


def admit(
    plan: Plan, batch: Batch, stamps: np.ndarray, span: Span, table: bool, numbered: bool
) -> tuple[Batch, Rejects]:
    """The batch with `stamps` for its missing times, and the reason for each row that cannot be applied.

    The rows of a `table` share a window but not a time. In a `numbered` one, even seq 0 is a place.
    """
    if np.any(stamps != NO_TIME):
        batch = replace(batch, time=np.where(batch.time == NO_TIME, stamps, batch.time))
    rejects = refusals(plan, batch)
    refuse = partial(reject, rejects)

    if not plan.bounded and len(batch):
        refuse(
            batch.time > time.time() * MICROS + WILD,
            "its time is over ten years from now; times are in seconds since 1970, not milliseconds",
        )
        refuse(
            (batch.time < _YEAR) & (batch.time != NO_TIME) & (np.maximum(stamps, 0) - WILD > _YEAR),
            "its time is in 1970 or before, unlike its element's timestamp, as from an unset clock",
        )
    if span == EVERYWHERE:
        refuse(
            (batch.op != FORGET) & (batch.op <= CUSTOM),
            "erasures takes items, forgets and time deletions, and no other operation",
        )
        refuse(
            (batch.time == NO_TIME) & (batch.op > CUSTOM), f"a deletion by time needs a time: {_GIVE_A_TIME}"
        )
        if not plan.bounded:
            refuse(batch.time == NO_TIME, f"a stream has no end for an erasure to act at: {_GIVE_A_TIME}")
        return replace(batch, seq=constant(len(batch), MAX_COUNT)), rejects
    if span != GLOBAL:
        refuse(
            np.broadcast_to(stamps == NO_TIME, len(batch)),
            "Beam assigns windows by the element's timestamp, and this element has none; "
            "give it one before WindowInto (beam.window.TimestampedValue)",
        )
    if span != GLOBAL and table:
        refuse(
            (batch.time < span[0]) | (batch.time >= span[1]),
            f"its time is outside the window [{span[0] / MICROS}, {span[1] / MICROS}) that Beam chose by "
            "the table's timestamp; cut the table at the windows' bounds and give each part a timestamp",
        )
    if batch.op.max(initial=INSERT) != INSERT:
        timeless = (batch.time == NO_TIME) & (batch.op != INSERT)
        refuse(timeless & (batch.op > CUSTOM), f"a deletion by time needs a time itself: {_GIVE_A_TIME}")
        if not numbered:
            refuse(
                timeless & (batch.seq == 0),
                f"a PCollection has no order, and this event has no place in one: {_GIVE_A_TIME}, "
                "or number all the events with seq=1, 2, ..., or pass it in erasures=",
            )
    if plan.retain or plan.halve_every:
        refuse(batch.time == NO_TIME, f"retain and halve_every need each event's time: {_GIVE_A_TIME}")
    return batch, rejects


def bad_record(plan: Plan, element: object, error: Exception, place: str = "") -> tuple[object, tuple]:
    """An element of the dead-letter output, in Beam's form. Raises if the transform has no such output."""
    if not plan.tolerant:
        rescue = " (with_exception_handling() and pin_steps=True let a running job go on)" * (
            not plan.bounded
        )
        raise refusal(plan, element, error, place, rescue) from error
    return element, (type(error), repr(error), traceback.format_exception(error))


def refusal(plan: Plan, element: object, error: Exception, place: str, advice: str = "") -> Exception:
    """The error that a bad element fails its pipeline with. `place` names the element, if it is not empty."""
    kind = TypeError if isinstance(error, TypeError) else ValueError
    return kind(f"{plan.label} cannot take {place or f'{element!r:.200}'}: {error}{advice}")
