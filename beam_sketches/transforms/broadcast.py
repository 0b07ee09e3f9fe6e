"""Beam's state and timers behind `lanes.roster`."""

from collections.abc import Iterator
from typing import Any

import apache_beam as beam
from apache_beam.transforms.userstate import on_timer

from beam_sketches.lanes.plan import END, Plan
from beam_sketches.lanes.records import Member
from beam_sketches.lanes.roster import ROSTERS, Roster, needed_until
from beam_sketches.model.hashing import hash_bytes
from beam_sketches.transforms import state
from beam_sketches.transforms.records import ADDRESSED, dump, load

_LISTED, _TARGET = map(state.value_param, ("listed", "target"))
_MEMBERS, _ERASURES = map(state.bag_param, ("members", "erasures"))
_LAPSE, _PRUNE = map(state.timer_param, ("lapse", "prune"))


def _need(record: tuple[bytes, bytes], plan: Plan) -> tuple[bytes, bytes]:
    return record[0], dump(Member(b"", needed_until(plan, load(record[1]))))


class _List(beam.DoFn):
    """Tells a lane's roster of it once, and again only when it must stay listed for longer."""

    def __init__(self, plan: Plan) -> None:
        self._plan = plan

    def process(
        self, element: tuple[bytes, bytes], listed: Any = _LISTED, lapse: Any = _LAPSE
    ) -> Iterator[Any]:
        address, need, known = element[0], load(element[1]), state.read_value(listed)
        if known is None or need.until > known.until:
            listed.write(element[1])
            if need.until < END or known is not None:
                lapse.set(state.alarm(need.until, self._plan.wait))
            yield (
                bytes([hash_bytes(address, 0) % ROSTERS]),
                dump(Member(address, need.until, known is not None)),
            )

    @on_timer(_LAPSE.timer_spec)
    def _on_lapse(
        self, timestamp: Any = beam.DoFn.TimestampParam, listed: Any = _LISTED, lapse: Any = _LAPSE
    ) -> None:
        known = state.read_value(listed)
        if known is None or known.until <= state.passed(timestamp, self._plan.wait):
            listed.clear()
        else:  # wait was raised
            lapse.set(state.alarm(known.until, self._plan.wait))


class _Spread(beam.DoFn):
    """A `Roster`. `target` holds the time that its timer is set for."""

    def __init__(self, plan: Plan) -> None:
        self._plan = plan

    def process(
        self,
        element: tuple[bytes, bytes],
        members: Any = _MEMBERS,
        erasures: Any = _ERASURES,
        target: Any = _TARGET,
        prune: Any = _PRUNE,
    ) -> Iterator[tuple[bytes, bytes]]:
        roster, record = Roster(self._plan, state.Records(members), state.Records(erasures)), load(element[1])
        for address, chunk in roster.receive(record):
            yield address, element[1] if chunk is record else dump(chunk)
        aim = state.read_value(target)
        if (until := roster.until(record)) < (aim.until if aim else END):
            self._aim_at(until, target, prune)

    @on_timer(_PRUNE.timer_spec)
    def _on_prune(
        self,
        timestamp: Any = beam.DoFn.TimestampParam,
        members: Any = _MEMBERS,
        erasures: Any = _ERASURES,
        target: Any = _TARGET,
        prune: Any = _PRUNE,
    ) -> None:
        roster = Roster(self._plan, state.Records(members), state.Records(erasures))
        target.clear()
        if (until := roster.prune(state.passed(timestamp, self._plan.wait))) < END:
            self._aim_at(until, target, prune)

    def _aim_at(self, time: int, target: Any, prune: Any) -> None:
        target.write(dump(Member(b"", time)))
        prune.set(state.alarm(time, self._plan.wait))


def _to_all(record: tuple[bytes, bytes]) -> Iterator[tuple[bytes, bytes]]:
    return ((bytes([roster]), record[1]) for roster in range(ROSTERS))


def to_every_key(plan: Plan, records: Any, erasures: Any) -> Any:
    """The erasures' chunks, addressed to each lane that the records go to."""
    needs = records | "Need" >> beam.Map(_need, plan).with_output_types(ADDRESSED)
    members = needs | "List" >> beam.ParDo(_List(plan)).with_output_types(ADDRESSED)
    copies = erasures | "Copy" >> beam.FlatMap(_to_all).with_output_types(ADDRESSED)
    news = (members, copies) | "News" >> beam.Flatten()
    return news | "Spread" >> beam.ParDo(_Spread(plan)).with_output_types(ADDRESSED)
