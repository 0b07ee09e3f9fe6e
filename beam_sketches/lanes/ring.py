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
    """An insertion goes to the part of its own tick, and an erasure to every part."""

    def __init__(
        self,
        plan: Plan,
        key: bytes,
        span: Span,
        saved: Iterable[Saved] = (),
        meter: EventCounter | None = None,
    ) -> None:
        self._parts: dict[int, list[Sketch]] = {}
        super().__init__(plan, key, span, saved, meter)

    def restore(self, record: Saved) -> None:
        if record.sketches and not record.ticks:
            raise ValueError(f"{self.plan.label} finds state from before retain; a running job cannot add it")
        sketches = map(from_bytes, record.sketches)
        for tick in record.ticks:
            self._parts[tick] = [next(sketches) for _ in self.plan.templates]
            for template, part in zip(self.plan.part_templates, self._parts[tick], strict=True):
                engine.require_alike(template, part)

    def saved(self) -> Saved:
        ticks = tuple(sorted(self._parts))
        return Saved(
            self.span,
            self.resumed_until,
            [one.to_bytes() for tick in ticks for one in self._parts[tick]],
            ticks,
        )

    def at(self, tick: int = END) -> list[Sketch]:
        """The sum of the retained parts. Those that no later tick retains are let go."""
        since = self.plan.retained_since(tick)
        parts = [part for end, part in sorted(self._parts.items()) if since < end <= tick]
        self.reach(tick)
        return [
            engine.ring_sum(one, [part[place] for part in parts])
            for place, one in enumerate(self.plan.templates)
        ]

    def reach(self, tick: int) -> None:
        oldest = self.plan.retained_since(self.plan.tick_after(tick, self.span))
        self._parts = {end: part for end, part in self._parts.items() if oldest < end}

    def result(self, tick: int) -> Placed:
        return Placed(self.key, self.span, tick, erase_from(self.at(tick), self.at_end))

    def share(self, tick: int) -> Saved:
        return Saved(self.span, self.resumed_until, [sketch.to_bytes() for sketch in self.result(tick).value])

    def _take(self, batch: Batch) -> Iterator[SideOutput]:
        for period in periods(batch, self.plan.every):
            tick, erasures = self.plan.tick_after(int(period.time[0]), self.span), period[period.op != INSERT]
            self.sketches = self._parts.pop(tick, []) or [*map(engine.empty_like, self.plan.part_templates)]
            yield from self._apply(period)
            for part in self._parts.values() if len(erasures) else ():
                for sketch in part:
                    engine.apply_erasures(sketch, erasures)
            self._parts[tick] = self.sketches


def open_lane(
    plan: Plan, key: bytes, span: Span, saved: Iterable[Saved] = (), meter: EventCounter | None = None
) -> Lane:
    """A lane that takes events. A plain `Lane` joins the shares of a result."""
    return (Ring if plan.retain else Lane)(plan, key, span, saved, meter)
