"""Retention: a lane that keeps sketches for each of its last ticks, and adds them up for each result."""

from collections.abc import Iterable, Iterator

from beam_sketches.lanes.chunks import Saved, Span
from beam_sketches.lanes.lane import EventCounter, Lane, Placed, SideOutput, erase_from, periods
from beam_sketches.lanes.plan import END, Plan
from beam_sketches.model.batch import Batch
from beam_sketches.model.operations import INSERT
from beam_sketches.sketches import engine
from beam_sketches.sketches.base import Sketch, from_bytes


class Ring(Lane):
    """A lane with a set of sketches for each tick that it retains.

    An insertion goes to the sketches of its own tick, and an erasure to those of every tick.
    """

    def __init__(
        self,
        plan: Plan,
        key: bytes,
        span: Span,
        saved: Iterable[Saved] = (),
        meter: EventCounter | None = None,
    ) -> None:
        self._by_tick: dict[int, list[Sketch]] = {}
        super().__init__(plan, key, span, saved, meter)

    def restore(self, record: Saved) -> None:
        if record.sketches and not record.ticks:
            raise ValueError(f"{self.plan.label} finds state from before retain; a running job cannot add it")
        # The record has each tick's sketches, end to end.
        sketches = map(from_bytes, record.sketches)
        for tick in record.ticks:
            self._by_tick[tick] = [next(sketches) for _ in self.plan.templates]
            for template, sketch in zip(self.plan.part_templates, self._by_tick[tick], strict=True):
                engine.require_alike(template, sketch)

    def saved(self) -> Saved:
        ticks = tuple(sorted(self._by_tick))
        stored = [sketch.to_bytes() for tick in ticks for sketch in self._by_tick[tick]]
        return Saved(self.span, self.resumed_until, stored, ticks)

    def at(self, tick: int = END) -> list[Sketch]:
        """The sums of the sketches that the tick retains. Those that no later tick retains are let go."""
        since = self.plan.retained_since(tick)
        retained = [sketches for end, sketches in sorted(self._by_tick.items()) if since < end <= tick]
        self.reach(tick)
        sums = []
        for place, template in enumerate(self.plan.templates):
            sums.append(engine.ring_sum(template, [sketches[place] for sketches in retained]))
        return sums

    def reach(self, tick: int) -> None:
        """Let go of the sketches that the next tick does not retain."""
        next_tick = self.plan.tick_after(tick, self.span)
        since = self.plan.retained_since(next_tick)
        self._by_tick = {end: sketches for end, sketches in self._by_tick.items() if since < end}

    def result(self, tick: int) -> Placed:
        return Placed(self.key, self.span, tick, erase_from(self.at(tick), self.at_end))

    def share(self, tick: int) -> Saved:
        return Saved(self.span, self.resumed_until, [sketch.to_bytes() for sketch in self.result(tick).value])

    def _apply_by_period(self, batch: Batch) -> Iterator[SideOutput]:
        """Apply each tick's events to its own sketches, and their erasures to those of the other ticks."""
        for events in periods(batch, self.plan.every):
            tick = self.plan.tick_after(int(events.time[0]), self.span)
            self.sketches = self._by_tick.pop(tick, [])
            if not self.sketches:
                self.sketches = list(map(engine.empty_like, self.plan.part_templates))
            yield from self._apply_to_sketches(events)
            erasures = events[events.op != INSERT]
            if len(erasures):
                for sketches in self._by_tick.values():
                    for sketch in sketches:
                        engine.apply_erasures(sketch, erasures)
            self._by_tick[tick] = self.sketches


def open_lane(
    plan: Plan, key: bytes, span: Span, saved: Iterable[Saved] = (), meter: EventCounter | None = None
) -> Lane:
    """A lane that takes events: a `Ring` if the plan has retention.

    To join the lanes' shares of a result, make a plain `Lane` whatever the plan.
    """
    lane_class = Ring if plan.retain else Lane
    return lane_class(plan, key, span, saved, meter)
