"""Beam's state and timers behind `streaming.roster`."""

from collections.abc import Iterable, Iterator

import apache_beam as beam
from apache_beam.pvalue import PCollection
from apache_beam.transforms.userstate import BaseTimer, on_timer
from apache_beam.utils.timestamp import Timestamp

from beam_sketches.lanes.plan import Plan
from beam_sketches.model.hashing import hash_bytes
from beam_sketches.streaming.journal import Bag
from beam_sketches.streaming.roster import ROSTERS, Message, Roster, passing
from beam_sketches.transforms.common.metrics import BeamMeter
from beam_sketches.transforms.common.records import ADDRESSED, dump, load
from beam_sketches.transforms.streaming import state
from beam_sketches.transforms.streaming.state import BagState, RecordBag, ValueState

# Running jobs find their state and timers by the names in quotes, which therefore never change.
_CURSOR = state.value_param("target")
_MEMBERS = state.bag_param("members")
_SENT = state.bag_param("erasures")
_GATHERED = state.bag_param("gathered")
_REMEMBERED = state.bag_param("remembered")
_TIMER = state.timer_param("prune")


class _BeamRosterStore(state.WithCursor):
    """A `RosterStore` in Beam."""

    def __init__(
        self,
        plan: Plan,
        cursor: ValueState,
        timer: BaseTimer,
        members: BagState,
        sent: BagState,
        gathered: BagState,
        remembered: BagState,
    ) -> None:
        super().__init__(cursor)
        self._wait = plan.wait
        self._timer = timer
        self.members: Bag = RecordBag(members)
        self.sent: Bag = RecordBag(sent)
        self.gathered: Bag = RecordBag(gathered)
        self.remembered: Bag = RecordBag(remembered)

    def set_timer(self, time: int, name: str = "") -> None:
        self._timer.set(state.timer_timestamp(time, self._wait), dynamic_timer_tag=name)


class _Spread(beam.DoFn):
    """Runs a `Roster` for each of Beam's keys, which are the rosters' numbers."""

    def __init__(self, plan: Plan) -> None:
        self._plan = plan
        self._meter = BeamMeter(plan.label)

    def process(
        self,
        element: tuple[bytes, bytes],
        cursor: ValueState = _CURSOR,
        timer: BaseTimer = _TIMER,
        members: BagState = _MEMBERS,
        sent: BagState = _SENT,
        gathered: BagState = _GATHERED,
        remembered: BagState = _REMEMBERED,
    ) -> Iterator[tuple[bytes, bytes]]:
        _, data = element
        store = _BeamRosterStore(self._plan, cursor, timer, members, sent, gathered, remembered)
        roster = Roster(self._plan, store, self._meter)
        return _as_elements(roster.receive(load(data)))

    @on_timer(_TIMER.timer_spec)
    def _on_time(
        self,
        timestamp: Timestamp = beam.DoFn.TimestampParam,
        cursor: ValueState = _CURSOR,
        timer: BaseTimer = _TIMER,
        members: BagState = _MEMBERS,
        sent: BagState = _SENT,
        gathered: BagState = _GATHERED,
        remembered: BagState = _REMEMBERED,
    ) -> Iterator[tuple[bytes, bytes]]:
        store = _BeamRosterStore(self._plan, cursor, timer, members, sent, gathered, remembered)
        roster = Roster(self._plan, store, self._meter)
        passed = state.time_passed(timestamp, self._plan.wait)
        return _as_elements(roster.fire(passed))


def _as_elements(messages: Iterable[Message]) -> Iterator[tuple[bytes, bytes]]:
    """An (address, record) pair for each lane that a message is for."""
    for addresses, record in messages:
        data = dump(record)
        for address in addresses:
            yield address, data


def _to_its_roster(element: tuple[bytes, bytes], plan: Plan) -> tuple[bytes, bytes]:
    """A lane's record, addressed to the roster that the lane's address hashes to."""
    address, data = element
    roster = hash_bytes(address, 0) % ROSTERS
    return bytes([roster]), dump(passing(plan, address, load(data)))


def _to_all(element: tuple[bytes, bytes]) -> Iterator[tuple[bytes, bytes]]:
    """A copy of a record for each roster."""
    _, data = element
    for roster in range(ROSTERS):
        yield bytes([roster]), data


def through_rosters(
    plan: Plan, records: PCollection, erasures: PCollection | None, from_guard: PCollection
) -> PCollection:
    """The keys' records, and the erasures addressed to each key that needs them."""
    inputs = [
        records | "Need" >> beam.Map(_to_its_roster, plan).with_output_types(ADDRESSED),
        from_guard | "CopyFresh" >> beam.FlatMap(_to_all).with_output_types(ADDRESSED),
    ]
    if erasures is not None:
        inputs.append(erasures | "Copy" >> beam.FlatMap(_to_all).with_output_types(ADDRESSED))
    flattened = inputs | "News" >> beam.Flatten()
    return flattened | "Spread" >> beam.ParDo(_Spread(plan)).with_output_types(ADDRESSED)
