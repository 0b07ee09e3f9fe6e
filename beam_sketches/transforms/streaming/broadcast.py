"""Beam's state and timers behind `streaming.roster`."""

from collections.abc import Iterable, Iterator

import apache_beam as beam
from apache_beam.pvalue import PCollection
from apache_beam.transforms.userstate import BaseTimer, on_timer
from apache_beam.utils.timestamp import Timestamp

from beam_sketches.lanes.plan import Plan
from beam_sketches.model.hashing import hash_bytes
from beam_sketches.streaming.roster import ROSTERS, Message, Roster, passing
from beam_sketches.transforms.common.metrics import BeamMeter
from beam_sketches.transforms.common.records import ADDRESSED, dump, load
from beam_sketches.transforms.streaming import state
from beam_sketches.transforms.streaming.state import BagState, ValueState

_TARGET = state.value_param("target")
_MEMBERS, _ERASURES = map(state.bag_param, ("members", "erasures"))
_GATHERED, _REMEMBERED = map(state.bag_param, ("gathered", "remembered"))
_PRUNE = state.timer_param("prune")


class _BeamRosterStore(state.WithCursor):
    """A `RosterStore` in Beam."""

    def __init__(self, wait: int, cursor: ValueState, timer: BaseTimer, *bags: BagState) -> None:
        super().__init__(cursor)
        self._wait, self._timer = wait, timer
        self.members, self.sent, self.gathered, self.remembered = state.bags(bags)

    def wake_at(self, time: int, name: str = "") -> None:
        self._timer.set(state.alarm(time, self._wait), dynamic_timer_tag=name)


class _Spread(beam.DoFn):
    """A `Roster` for each key."""

    def __init__(self, plan: Plan) -> None:
        self._plan, self._meter = plan, BeamMeter(plan.label)

    def process(
        self,
        element: tuple[bytes, bytes],
        cursor: ValueState = _TARGET,
        timer: BaseTimer = _PRUNE,
        members: BagState = _MEMBERS,
        sent: BagState = _ERASURES,
        gathered: BagState = _GATHERED,
        remembered: BagState = _REMEMBERED,
    ) -> Iterator[tuple[bytes, bytes]]:
        roster = self._roster(cursor, timer, members, sent, gathered, remembered)
        return _addressed(roster.receive(load(element[1])))

    @on_timer(_PRUNE.timer_spec)
    def _on_time(
        self,
        timestamp: Timestamp = beam.DoFn.TimestampParam,
        cursor: ValueState = _TARGET,
        timer: BaseTimer = _PRUNE,
        members: BagState = _MEMBERS,
        sent: BagState = _ERASURES,
        gathered: BagState = _GATHERED,
        remembered: BagState = _REMEMBERED,
    ) -> Iterator[tuple[bytes, bytes]]:
        roster = self._roster(cursor, timer, members, sent, gathered, remembered)
        return _addressed(roster.fire(state.passed(timestamp, self._plan.wait)))

    def _roster(self, *handles: ValueState | BaseTimer | BagState) -> Roster:
        return Roster(self._plan, _BeamRosterStore(self._plan.wait, *handles), self._meter)


def _addressed(messages: Iterable[Message]) -> Iterator[tuple[bytes, bytes]]:
    for addresses, record in messages:
        data = dump(record)
        yield from ((address, data) for address in addresses)


def _to_its_roster(record: tuple[bytes, bytes], plan: Plan) -> tuple[bytes, bytes]:
    address, data = record
    return bytes([hash_bytes(address, 0) % ROSTERS]), dump(passing(plan, address, load(data)))


def _to_all(record: tuple[bytes, bytes]) -> Iterator[tuple[bytes, bytes]]:
    return ((bytes([roster]), record[1]) for roster in range(ROSTERS))


def through_rosters(
    plan: Plan, records: PCollection, erasures: PCollection | None, from_guard: PCollection
) -> PCollection:
    """The keys' records, and the erasures addressed to each key that needs them."""
    news = [
        records | "Need" >> beam.Map(_to_its_roster, plan).with_output_types(ADDRESSED),
        from_guard | "CopyFresh" >> beam.FlatMap(_to_all).with_output_types(ADDRESSED),
    ]
    if erasures is not None:
        news.append(erasures | "Copy" >> beam.FlatMap(_to_all).with_output_types(ADDRESSED))
    spread = beam.ParDo(_Spread(plan)).with_output_types(ADDRESSED)
    return news | "News" >> beam.Flatten() | "Spread" >> spread
