"""A made-up stream of keys, forgets and erasures, and its answers by plain counting."""

from collections import Counter
from typing import NamedTuple

from hypothesis import strategies as st

import beam_sketches as bs

ITEMS = ["ann-item", "bob-item", "cy-item", "di-item"]


class Story(NamedTuple):
    """`events` are (key, event) pairs. The window and `every` are seconds, or None."""

    events: list
    erasures: list
    keyed: bool
    window: int | None
    every: int | None
    shards: int

    def counts(self, key, start, end):
        """The key's counts from the events in [start, end). An erasure goes last among those of its time."""
        own = [(event.time, 0, event.seq, event) for its_key, event in self.events if its_key == key]
        counts = Counter()
        for time, *_, event in sorted(own + [(e.time, 1, at, e) for at, e in enumerate(self.erasures)]):
            if (start is None or start <= time) and (end is None or time < end):
                counts[event.item] = counts[event.item] + event.value if event.value else 0
        return dict(+counts)

    def check(self, results):
        """Hold (key, window's start, tick, sketch) results to the counts, and see that none is missing."""
        got = {(key, start, tick): counts_in(sketch) for key, start, tick, sketch in results}
        assert len(got) == len(results), "a result came twice"
        assert got == {(key, start, tick): self.counts(key, start, tick) for key, start, tick in got}
        streams = {}
        for key, event in self.events:
            start = int(event.time) // self.window * self.window if self.window else None
            streams.setdefault((key, start), []).append(event.time)
        for (key, start), times in streams.items():
            ticks = sorted(tick for *place, tick in got if place == [key, start] and tick is not None)
            end = None if start is None else start + self.window
            if self.every:
                first, last = (int(time // self.every + 1) * self.every for time in (min(times), max(times)))
                assert {*range(first, last + 1 if end is None else end, self.every)} <= {*ticks}
                assert got[key, start, ticks[-1]] == self.counts(key, start, end), "an erasure never showed"
            assert (key, start, end) in got or (self.every and end is None)


def counts_in(sketch):
    return {item: count.value for item, count in sketch.top(10)}


@st.composite
def stories(draw):
    keyed, seconds = draw(st.booleans()), st.integers(0, 59)
    steps = st.tuples(
        st.sampled_from("xyz" if keyed else [""]), st.sampled_from(ITEMS), seconds, st.integers(0, 5)
    )
    events = [
        (key, bs.insert(item, count, time=time, seq=seq) if count else bs.forget(item, time=time, seq=seq))
        for seq, (key, item, time, count) in enumerate(draw(st.lists(steps, min_size=6, max_size=25)))
    ]
    requests = draw(st.lists(st.tuples(st.sampled_from(ITEMS), st.integers(0, 79)), min_size=1, max_size=4))
    erasures = [bs.forget(item, time=time) for item, time in requests]
    window, every = draw(st.sampled_from([None, 30])), draw(st.sampled_from([None, 10, 20]))
    return Story(events, erasures, keyed, window, every, draw(st.sampled_from([1, 3])))
