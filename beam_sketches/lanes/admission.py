"""Which events a lane accepts, and the error for each that it does not."""

import time
import traceback
from dataclasses import replace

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
_MICROS_IN_MILLISECOND = 1000


def as_times(stamps: np.ndarray) -> np.ndarray:
    """Element timestamps as event times. The ends of Beam's time, as from `beam.Create`, are no time.

    Beam cuts a timestamp to the millisecond wherever it encodes the element, so that is done to all.
    """
    whole_milliseconds = stamps - np.fmod(stamps, _MICROS_IN_MILLISECOND)
    return np.where(np.abs(stamps) <= MAX_TIME, whole_milliseconds, NO_TIME)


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

    `stamps` are the timestamps of the events' elements, and `span` is their window, or `EVERYWHERE` for
    erasures. `table` says that the events are the rows of one table, which share a window but not a time.
    `numbered` says that the table has a seq column, so that even seq 0 is a place in the order.
    """
    if np.any(stamps != NO_TIME):
        batch = replace(batch, time=np.where(batch.time == NO_TIME, stamps, batch.time))
    rejects = refusals(plan, batch)
    if not plan.bounded and len(batch):
        _reject_wild_times(batch, stamps, rejects)
    if span == EVERYWHERE:
        _reject_bad_erasures(plan, batch, rejects)
        # An erasure acts after all other events of its time.
        return replace(batch, seq=constant(len(batch), MAX_COUNT)), rejects
    if span != GLOBAL:
        _reject_outside_window(batch, stamps, span, table, rejects)
    if batch.op.max(initial=INSERT) != INSERT:
        _reject_unordered_operations(batch, numbered, rejects)
    if plan.retain or plan.halve_every:
        cause = f"retain and halve_every need each event's time: {_GIVE_A_TIME}"
        reject(rejects, batch.time == NO_TIME, cause)
    return batch, rejects


def _reject_wild_times(batch: Batch, stamps: np.ndarray, rejects: Rejects) -> None:
    """Refuse the times in a stream that can only come from a wrong unit or a broken clock."""
    now = time.time() * MICROS
    reject(
        rejects,
        batch.time > now + WILD,
        "its time is over ten years from now; times are in seconds since 1970, not milliseconds",
    )
    is_before_1971 = (batch.time < _YEAR) & (batch.time != NO_TIME)
    stamp_is_far_later = np.maximum(stamps, 0) - WILD > _YEAR
    reject(
        rejects,
        is_before_1971 & stamp_is_far_later,
        "its time is in 1970 or before, unlike its element's timestamp, as from an unset clock",
    )


def _reject_bad_erasures(plan: Plan, batch: Batch, rejects: Rejects) -> None:
    """Refuse the operations that erase nothing, and those that need a time and have none."""
    is_deletion = batch.op > CUSTOM
    has_no_time = batch.time == NO_TIME
    reject(
        rejects,
        (batch.op != FORGET) & ~is_deletion,
        "erasures takes items, forgets and time deletions, and no other operation",
    )
    reject(rejects, has_no_time & is_deletion, f"a deletion by time needs a time: {_GIVE_A_TIME}")
    if not plan.bounded:
        reject(rejects, has_no_time, f"a stream has no end for an erasure to act at: {_GIVE_A_TIME}")


def _reject_outside_window(
    batch: Batch, stamps: np.ndarray, span: Span, table: bool, rejects: Rejects
) -> None:
    """Refuse the events that Beam cannot have put into the right window."""
    reject(
        rejects,
        np.broadcast_to(stamps == NO_TIME, len(batch)),
        "Beam assigns windows by the element's timestamp, and this element has none; "
        "give it one before WindowInto (beam.window.TimestampedValue)",
    )
    if table:
        start, end = span
        reject(
            rejects,
            (batch.time < start) | (batch.time >= end),
            f"its time is outside the window [{start / MICROS}, {end / MICROS}) that Beam chose by "
            "the table's timestamp; cut the table at the windows' bounds and give each part a timestamp",
        )


def _reject_unordered_operations(batch: Batch, numbered: bool, rejects: Rejects) -> None:
    """Refuse the operations, other than insertions, that nothing gives a place in the order."""
    has_no_time = (batch.time == NO_TIME) & (batch.op != INSERT)
    is_deletion = batch.op > CUSTOM
    reject(rejects, has_no_time & is_deletion, f"a deletion by time needs a time itself: {_GIVE_A_TIME}")
    if not numbered:
        reject(
            rejects,
            has_no_time & (batch.seq == 0),
            f"a PCollection has no order, and this event has no place in one: {_GIVE_A_TIME}, "
            "or number all the events with seq=1, 2, ..., or pass it in erasures=",
        )


def bad_record(plan: Plan, element: object, error: Exception, place: str = "") -> tuple[object, tuple]:
    """An element of the dead-letter output, in Beam's form. Raises if the transform has no such output."""
    if not plan.tolerant:
        advice = (
            "" if plan.bounded else " (with_exception_handling() and pin_steps=True let a running job go on)"
        )
        raise refusal(plan, element, error, place, advice) from error
    return element, (type(error), repr(error), traceback.format_exception(error))


def refusal(plan: Plan, element: object, error: Exception, place: str, advice: str = "") -> Exception:
    """The error that a bad element fails its pipeline with. `place` names the element, if it is not empty."""
    error_type = TypeError if isinstance(error, TypeError) else ValueError
    name = place or f"{element!r:.200}"
    return error_type(f"{plan.label} cannot take {name}: {error}{advice}")
