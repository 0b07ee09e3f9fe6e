"""Beam's state and timers behind `lanes.roster`."""

from collections.abc import Iterable, Iterator
from typing import Any

import apache_beam as beam
from apache_beam.transforms.userstate import on_timer

from beam_sketches.lanes.plan import Plan
from beam_sketches.lanes.roster import ROSTERS, Message, Roster, passing
from beam_sketches.model.hashing import hash_bytes
from beam_sketches.transforms import state
from beam_sketches.transforms.metrics import Meter
from beam_sketches.transforms.records import ADDRESSED, dump, load

_TARGET = state.value_param("target")
_MEMBERS, _ERASURES = map(state.bag_param, ("members", "erasures"))
_GATHERED, _REMEMBERED = map(state.bag_param, ("gathered", "remembered"))
_PRUNE = state.timer_param("prune")


class _Store(state.WithCursor):
    """A `RosterStore` in Beam."""

    def __init__(self, wait: int, cursor: Any, timer: Any, *bags: Any) -> None:
        super().__init__(cursor)
        self._wait, self._timer = wait, timer
        self.members, self.sent, self.gathered, self.remembered = state.bags(bags)

    def wake_at(self, time: int, name: str = "") -> None:
        self._timer.set(state.alarm(time, self._wait), dynamic_timer_tag=name)


class _Spread(beam.DoFn):
    """A `Roster` for each key."""

    def __init__(self, plan: Plan) -> None:
        self._plan, self._meter = plan, Meter(plan.label)

    def process(
        self,
        element: tuple[bytes, bytes],
        cursor: Any = _TARGET,
        timer: Any = _PRUNE,
        members: Any = _MEMBERS,
        sent: Any = _ERASURES,
        gathered: Any = _GATHERED,
        remembered: Any = _REMEMBERED,
    ) -> Iterator[tuple[bytes, bytes]]:
        roster = self._roster(cursor, timer, members, sent, gathered, remembered)
        return _addressed(roster.receive(load(element[1])))

    @on_timer(_PRUNE.timer_spec)
    def _on_time(
        self,
        timestamp: Any = beam.DoFn.TimestampParam,
        cursor: Any = _TARGET,
        timer: Any = _PRUNE,
        members: Any = _MEMBERS,
        sent: Any = _ERASURES,
        gathered: Any = _GATHERED,
        remembered: Any = _REMEMBERED,
    ) -> Iterator[tuple[bytes, bytes]]:
        roster = self._roster(cursor, timer, members, sent, gathered, remembered)
        return _addressed(roster.fire(state.passed(timestamp, self._plan.wait)))

    def _roster(self, *handles: Any) -> Roster:
        return Roster(self._plan, _Store(self._plan.wait, *handles), self._meter)


def _addressed(messages: Iterable[Message]) -> Iterator[tuple[bytes, bytes]]:
    for addresses, record in messages:
        data = dump(record)
        yield from ((address, data) for address in addresses)


def _to_its_roster(record: tuple[bytes, bytes], plan: Plan) -> tuple[bytes, bytes]:
    address, data = record
    return bytes([hash_bytes(address, 0) % ROSTERS]), dump(passing(plan, address, load(data)))


def _to_all(record: tuple[bytes, bytes]) -> Iterator[tuple[bytes, bytes]]:
    return ((bytes([roster]), record[1]) for roster in range(ROSTERS))


def through_rosters(plan: Plan, records: Any, erasures: Any, from_guard: Any) -> Any:
    """The keys' records, and the erasures addressed to each key that needs them."""
    news = [
        records | "Need" >> beam.Map(_to_its_roster, plan).with_output_types(ADDRESSED),
        from_guard | "CopyFresh" >> beam.FlatMap(_to_all).with_output_types(ADDRESSED),
    ]
    if erasures is not None:
        news.append(erasures | "Copy" >> beam.FlatMap(_to_all).with_output_types(ADDRESSED))
    spread = beam.ParDo(_Spread(plan)).with_output_types(ADDRESSED)
    return news | "News" >> beam.Flatten() | "Spread" >> spread
