"""Single events, checked when they are made."""

from dataclasses import dataclass
from typing import Any

from beam_sketches.model.contractions import Contraction, look_up
from beam_sketches.model.items import Item, check_item
from beam_sketches.model.operations import CONTRACTIONS, TIME_DELETIONS, Op
from beam_sketches.model.quantities import MAX_COUNT, MICROS, is_number, to_micros, whole_number


@dataclass(frozen=True, slots=True)
class Event:
    """One operation on one item. Make it with `insert`, `forget`, `contract` and so on.

    Args:
        item: The item that the event is about.
        op: The operation.
        value: The count, a deletion's time in microseconds, or a contraction's packed argument.
        micros: The event's time in microseconds since 1970, or None. `time` gives it in seconds.
        seq: The event's place among those of the same time.
        by: The contraction, if the event is one.

    >>> event = bs.insert("ann", 3, time=60)
    >>> event.item, event.value, event.time
    ('ann', 3, 60.0)
    """

    item: Item
    op: Op
    value: int
    micros: int | None
    seq: int
    by: Contraction | None = None

    @property
    def time(self) -> float | None:
        """Seconds since 1970, if the event was given a time."""
        return None if self.micros is None else self.micros / MICROS

    def __reduce__(self) -> tuple[Any, ...]:
        return restore, (self.item, int(self.op), self.value, self.micros, self.seq, self.by)

    def __repr__(self) -> str:
        """The call that makes this event, without the arguments that have their defaults."""
        name = self.op.name.lower()
        parts = [repr(self.item)]
        if self.op in CONTRACTIONS:
            name = "contract"
            parts.append(repr(self.by))
        elif self.op in TIME_DELETIONS:
            parts.append(repr(self.value / MICROS))
        elif self.op == Op.INSERT and self.value != 1:
            parts.append(repr(self.value))
        if self.micros is not None:
            parts.append(f"time={self.time!r}")
        if self.seq:
            parts.append(f"seq={self.seq}")
        return f"{name}({', '.join(parts)})"


def restore(
    item: Item, op: int, value: int, micros: int | None, seq: int, by: Contraction | None = None
) -> Event:
    """An event from fields that were checked before."""
    if by is None and op in CONTRACTIONS:
        by = look_up(Op(op), value)
    return Event(item, Op(op), value, micros, seq, by)


def _event(item: object, op: Op, value: int, time: Any, seq: int, by: Contraction | None = None) -> Event:
    """An event from a checked value, and from an item, time and seq as the user gave them."""
    micros = None if time is None else to_micros(time)
    return Event(check_item(item), op, value, micros, whole_number(seq, "seq", least=-MAX_COUNT), by)


def check_count(count: Any) -> int:
    """The count of an insertion as an `int`. It must be a whole number, 0 or more."""
    # Only NaN differs from itself, and a Decimal NaN would raise an error when it is compared with 0.
    is_comparable = type(count) is int or (is_number(count) and count == count)
    if is_comparable and count < 0:
        raise ValueError(
            f"count must be 0 or more, not {count}: negative counts beside forgets need linear space; "
            "use contract(item, subtract(n)), or subtract two linear sketches"
        )
    return whole_number(count, "count")


def insert(item: Item, count: int = 1, *, time: Any = None, seq: int = 0) -> Event:
    """Add `count` to the item's count.

    Args:
        item: Text, bytes, a whole number, or a tuple of those.
        count: A whole number, 0 or more.
        time: Seconds since 1970, a `datetime`, a `date` or a Beam `Timestamp`. Transforms order events by
            it.
        seq: A whole number that orders the events of one time.

    >>> print(bs.Summary().update([bs.insert("ann", 3), bs.insert("bob")]).total())
    4 (exact)
    """
    return _event(item, Op.INSERT, check_count(count), time, seq)


def forget(item: Item, *, time: Any = None, seq: int = 0) -> Event:
    """Set the item's count to 0.

    Args:
        item, time, seq: As for `insert`.

    >>> print(bs.Summary().update(["ann", "ann", bs.forget("ann"), "ann"]).total())
    1 (exact)
    """
    return _event(item, Op.FORGET, 0, time, seq)


def contract(item: Item, by: Contraction, *, time: Any = None, seq: int = 0) -> Event:
    """Replace the item's count with `by(count)`.

    Args:
        item, time, seq: As for `insert`.
        by: A `Contraction`.

    >>> print(bs.Summary().update([bs.insert("ann", 8), bs.contract("ann", bs.scale(0.5))]).total())
    4 (exact)
    """
    if not isinstance(by, Contraction):
        raise TypeError(
            f"contract takes scale(x), cap(n), subtract(n), power(x) or contraction(name, fn), not {by!r}"
        )
    return _event(item, by.op, by.argument, time, seq, by)


def delete_prefix(item: Item, through: Any, *, time: Any = None, seq: int = 0) -> Event:
    """Drop the item's insertions so far at times <= `through`.

    Args:
        item, time, seq: As for `insert`.
        through: The last time to drop.

    >>> visits = [bs.insert("ann", time=day) for day in range(10)]
    >>> print(bs.Reservoir().update([*visits, bs.delete_prefix("ann", through=6)]).total())
    3 (exact)
    """
    return _event(item, Op.DELETE_PREFIX, to_micros(through, "through"), time, seq)


def delete_suffix(item: Item, since: Any, *, time: Any = None, seq: int = 0) -> Event:
    """Drop the item's insertions so far at times >= `since`.

    Args:
        item, time, seq: As for `insert`.
        since: The first time to drop.

    >>> visits = [bs.insert("ann", time=day) for day in range(10)]
    >>> print(bs.Reservoir().update([*visits, bs.delete_suffix("ann", since=6)]).total())
    6 (exact)
    """
    return _event(item, Op.DELETE_SUFFIX, to_micros(since, "since"), time, seq)
