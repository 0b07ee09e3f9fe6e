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

    `value` is the count, a deletion's time in microseconds, or a contraction's packed argument.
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
        name, parts = self.op.name.lower(), [repr(self.item)]
        if self.op in CONTRACTIONS:
            name = "contract"
            parts.append(repr(self.by))
        elif self.op in TIME_DELETIONS:
            parts.append(repr(self.value / MICROS))
        elif self.op == Op.INSERT and self.value != 1:
            parts.append(repr(self.value))
        parts += [f"time={self.time!r}"] * (self.micros is not None) + [f"seq={self.seq}"] * bool(self.seq)
        return f"{name}({', '.join(parts)})"


def restore(
    item: Item, op: int, value: int, micros: int | None, seq: int, by: Contraction | None = None
) -> Event:
    """An event from fields that were checked before."""
    if by is None and op in CONTRACTIONS:
        by = look_up(Op(op), value)
    return Event(item, Op(op), value, micros, seq, by)


def _event(item: object, op: Op, value: int, time: Any, seq: int, by: Contraction | None = None) -> Event:
    micros = None if time is None else to_micros(time)
    return Event(check_item(item), op, value, micros, whole_number(seq, "seq", -MAX_COUNT), by)


def check_count(count: Any) -> int:
    """The count of an insertion."""
    if (type(count) is int or is_number(count)) and count == count and count < 0:
        raise ValueError(
            f"count must be 0 or more, not {count}: negative counts beside forgets need linear space; "
            "use contract(item, subtract(n)), or subtract two linear sketches"
        )
    return whole_number(count, "count")


def insert(item: Item, count: int = 1, *, time: Any = None, seq: int = 0) -> Event:
    """Add `count` to the item's count."""
    return _event(item, Op.INSERT, check_count(count), time, seq)


def forget(item: Item, *, time: Any = None, seq: int = 0) -> Event:
    """Set the item's count to 0."""
    return _event(item, Op.FORGET, 0, time, seq)


def contract(item: Item, by: Contraction, *, time: Any = None, seq: int = 0) -> Event:
    """Replace the item's count with `by(count)`."""
    if not isinstance(by, Contraction):
        raise TypeError(
            f"contract takes scale(x), cap(n), subtract(n), power(x) or contraction(name, fn), not {by!r}"
        )
    return _event(item, by.op, by.argument, time, seq, by)


def delete_prefix(item: Item, through: Any, *, time: Any = None, seq: int = 0) -> Event:
    """Drop the item's insertions so far at times <= `through`."""
    return _event(item, Op.DELETE_PREFIX, to_micros(through, "through"), time, seq)


def delete_suffix(item: Item, since: Any, *, time: Any = None, seq: int = 0) -> Event:
    """Drop the item's insertions so far at times >= `since`."""
    return _event(item, Op.DELETE_SUFFIX, to_micros(since, "since"), time, seq)
