"""What a story's results may be, by plain counting.

A step that comes in time has one place in the order. One that comes behind the watermark has several
possible fates, since the transform may or may not have gone past it. A count is right if some choice of
fates gives it. No fate lets an insertion outlive an erasure that the options promise to uphold.
"""

from collections import defaultdict
from itertools import product
from math import inf
from typing import NamedTuple

from tests.streams.stories import ITEMS

#: The order of what happens at one time.
LATE, HALVING, EVENT, REQUEST = range(4)


class Act(NamedTuple):
    """An insertion, or with no count an erasure, at its place in the order."""

    time: float
    rank: int
    seq: int
    count: int
    own_time: int


class Model:
    def __init__(self, story, diverted):
        self.story, self.option, self.diverted = story, story.options.get, diverted
        self.allowed_lateness = max(self.option("lateness", 0) - self.option("wait", 0), 0)
        self.requests = [step for step in story.steps if step.key is None]
        self.in_time = not any(step.is_behind for step in story.steps)

    def tick_after(self, time):
        return (time // self.option("every") + 1) * self.option("every")

    def parts(self):
        """(key, start, end, events) for each window of each key, or without windows each of its lives."""
        size, period = self.option("window"), self.option("period") or self.option("window")
        for key in "xyz" if self.story.keyed else [""]:
            events = sorted((step for step in self.story.steps if step.key == key), key=lambda one: one.time)
            if size:
                for start in range(-size, 150, period):
                    yield key, start, start + size, [e for e in events if start <= e.time < start + size]
            elif self.option("expire_after") and self.in_time:
                yield from self._lives(key, events)
            else:
                yield key, -inf, inf, events

    def _lives(self, key, events):
        life, start, end = [], -inf, inf
        for event in events:
            if event.time >= end:
                yield key, start, end, life
                life, start = [], end
            life.append(event)
            end = event.time + self.option("expire_after")
            end = max(end, self.tick_after(event.time)) if self.option("every") else end
        yield key, start, end, life

    def fates(self, step, steps, end, may_be_missing):
        """The acts that a step may become; None for none."""
        own = Act(step.time, REQUEST if step.key is None else EVENT, step.seq, step.count, step.time)
        if not step.is_behind:
            return [own]
        if step.count and (step.seq, end) in self.diverted:
            return [None]
        settled, remember = step.watermark - self.allowed_lateness, self.option("remember")
        erasures = [one for one in steps if not one.count and one.time >= step.time]
        lost = end <= settled or (step.count and remember and (erasures or settled - step.time >= remember))
        fates = [own, *[None] * bool(lost or may_be_missing)]
        if step.count and self.option("on_late"):
            return fates
        if step.count and remember:
            settled = min([settled, step.time + remember - 1, *(e.time for e in erasures if not e.is_behind)])
        turns = {time + more for time in self._turning_points(steps) for more in (0, 1)} | {settled}
        for time in (time for time in turns if step.time < time <= settled):
            # In a shard that is still empty, a late insertion is halved from its own time on.
            halvings = range(1 + self._halvings(step.time + 1, time))
            fates += [own._replace(time=time, rank=LATE, seq=seq, count=step.count >> n) for n in halvings
                      for seq in (0, 1)]  # fmt: skip
        return fates

    def _halvings(self, since, before):
        return len([time for time in self._halving_times() if since <= time < before])

    def _halving_times(self):
        return range(0, 250, self.option("halve_every")) if self.option("halve_every") else ()

    def _turning_points(self, steps):
        return [*(step.time for step in steps), *self._halving_times()]

    def share(self, insertion, erasures, tick, as_of):
        """What an insertion adds to its item's count at a tick, with the halvings before `as_of`."""
        if insertion is None or any(erasure and erasure > insertion for erasure in erasures):
            return 0
        if insertion.own_time < tick - self.option("retain", inf):
            return 0
        return insertion.count >> self._halvings(insertion.time + (insertion.rank > HALVING), as_of)

    def counts(self, item, part, tick, last=False, corrected=False):
        """The counts that an item may have at a tick. The `last` result must have all that is to come."""
        _, start, end, events = part
        # A key gives no result for a request whose item it will no longer retain by then.
        open_ended = last and end == inf and not (self.story.keyed and self.option("retain"))
        until = end + self.allowed_lateness if corrected else inf if open_ended else tick
        steps = [step for step in (*events, *self.requests) if step.item == item]
        acting = [step for step in steps if start <= step.time < until]
        as_of = tick
        if tick == inf:
            clocked = events if self.story.keyed else self.story.steps
            as_of = max(step.time for step in clocked) + 1 if self.in_time else -inf
        window_end = end if self.option("window") else inf
        fates = {
            one: self.fates(one, steps, window_end, not last and tick <= one.watermark) for one in acting
        }
        counts = set()
        for erasures in product(*(fates[step] for step in acting if not step.count)):
            shares = ({self.share(act, erasures, tick, as_of) for act in fates[s]} for s in acting if s.count)
            counts |= {*map(sum, product(*shares))}
        return counts

    def ticks(self, part):
        """The ticks that must be given, and those that may be if nothing is behind the watermark."""
        key, start, end, events = part
        every, windowed = self.option("every"), self.option("window")
        callers = events if self.story.keyed or windowed else events + self.requests
        times = [step.time for step in callers if not step.is_behind]
        if not times:
            return set(), set()
        if not every:
            return {end}, {end}
        first, last = self.tick_after(min(times)), self.tick_after(max(times))
        if windowed:
            return (ticks := {*range(first, end, every), end}), ticks
        had = [r for r in self.requests if any(e.item == r.item and e.time <= r.time for e in events)]
        asked = [tick for r in had if (tick := self.tick_after(r.time)) <= end]
        return {*range(first, last + 1, every)}, {*range(first, max([last, *asked]) + 1, every)}


def check(story, job):
    """Hold a finished job's results to the model."""
    ends = {None: inf}
    diverted = {
        (one.value.seq, ends.get(one.start) or one.start + story.options["window"]) for one in job.late
    }
    model, results = Model(story, diverted), defaultdict(list)
    assert {seq for seq, _ in diverted} <= {step.seq for step in story.steps if step.is_behind}
    assert not job.bad and not (model.in_time and job.runner.counters["late_events"])
    for key, start, tick, sketch in job.results:
        counts = {item: count.value for item, count in sketch.top(len(ITEMS))}
        results[key, start].append((inf if tick is None else tick, counts))
    seen = 0
    for part in model.parts():
        key, start, end, _ = part
        if model.option("window"):
            given = results[key, start]
        else:
            given = [one for one in results[key, None] if start < one[0] <= end]
        _check_part(model, part, sorted(given, key=lambda one: one[0]))
        seen += len(given)
    assert seen == len(job.results)


def _check_part(model, part, given):
    *_, end, events = part
    option, ticks, where = model.option, [tick for tick, _ in given], f"{part[:3]} gave {given}"
    if not model.in_time and (option("expire_after") or (option("halve_every") and ticks == [inf])):
        _check_erased(model, part, given, where)
        return
    needed, allowed = model.ticks(part)
    assert needed <= {*ticks} and ({*ticks} <= allowed or not model.in_time), where
    twice = ticks[-2:] == [end, end] and model.allowed_lateness and not model.in_time
    assert len({*ticks}) == len(ticks) - bool(twice), where
    for place, (tick, counts) in enumerate(given):
        last = place == len(given) - 1
        may_correct = last and model.allowed_lateness and tick == end and not model.in_time
        ways = [True] if last and twice else [False, True] if may_correct else [False]
        assert any(
            all(counts.get(item, 0) in model.counts(item, part, tick, last, way) for item in ITEMS)
            for way in ways
        ), f"{where}, wrong at {tick}"
    if option("expire_after") and option("every") and given and not (option("window") or option("retain")):
        # The last result before the key expires has every request whose tick came by then.
        for request in (r for r in model.requests if r.time >= ticks[-1] and model.tick_after(r.time) <= end):
            assert request.item not in given[-1][1], where
    if not given and not model.in_time:
        assert all(0 in model.counts(item, part, end, last=True) for item in ITEMS if events), where


def _check_erased(model, part, given, where):
    """Where a late event moves a key's expiry or its last halving, only check that erased stays erased."""
    key, start, end, events = part
    if not model.option("remember"):  # a key that has expired knows nothing of its own forgets
        events = [event for event in events if event.count or not model.option("expire_after")]
    plain = Model(model.story, model.diverted)
    plain.option = (model.story.options | {"halve_every": None}).get
    for tick, counts in given:
        for item, count in counts.items():
            assert count <= max(plain.counts(item, (key, start, end, events), tick)), f"{where}, at {tick}"
