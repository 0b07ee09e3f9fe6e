"""Random streams with random options, each named by a seed. Times are whole seconds."""

from dataclasses import dataclass
from random import Random
from typing import NamedTuple

import beam_sketches as bs
from tests.streams.job import EVENTS, REQUESTS, Job

ITEMS = ["ann-item", "bob-item", "cy-item"]


class Step(NamedTuple):
    """An insertion of `count`, or with 0 a forget. A request has no key.

    `watermark` is that of its source, less `wait`, when it arrives.
    """

    key: str | None
    item: str
    time: int
    count: int
    seq: int
    watermark: float = -1

    @property
    def is_behind(self):
        return self.time < self.watermark

    @property
    def event(self):
        if self.count:
            return bs.insert(self.item, self.count, time=self.time, seq=self.seq)
        return bs.forget(self.item, time=self.time, seq=self.seq)


@dataclass
class Story:
    """`script` has the steps as they arrive, moves of a (source, watermark), and dicts of changed options."""

    seed: int
    keyed: bool
    shards: int
    direct: bool
    options: dict
    script: list

    @property
    def steps(self):
        return [one for one in self.script if isinstance(one, Step)]

    def start(self, random=None):
        sketch = bs.HeavyHitters(memory="64KB", shards=self.shards)
        return Job(sketch, self.keyed, random, self.direct, **self.options)

    def play(self, job, script):
        """The runner may be left with work, so that it meets the next arrival in any state."""
        random = job.runner.random
        paces = random.choice([[None], [3, None], [0, 0, 1, 3, 8, None]])
        for one in script:
            turns = random.choice(paces)
            if isinstance(one, dict):
                job.update(**one)
            elif not isinstance(one, Step):
                job.advance(one[1], turns, sources=one[:1])
            elif one.key is None:
                job.erase([one.event], turns)
            else:
                job.send([one.event], one.key, turns)
        return job

    def run(self):
        job = self.play(self.start(Random(self.seed)), self.script)
        job.advance()
        return job


def _options(random, keyed):
    def maybe(chance, *values):
        return random.choice(values) if random.random() < chance else None

    options = {
        "window": maybe(0.35, 30),
        "every": maybe(0.7, 10, 20),
        "halve_every": maybe(0.3, 10, 15),
        "expire_after": maybe(0.4 * keyed, 5, 20),
        "wait": maybe(0.4, 3, 12),
        "on_late": maybe(0.4, "divert"),
        "erasures": maybe(0.8, True),
        "remember": maybe(0.4, 15, 1000),
        "tolerant": maybe(0.2, True),
    }
    if options["window"]:
        options |= {"period": maybe(0.3, 15), "lateness": maybe(0.6, 25, 100)}
    elif options["every"] and not options["halve_every"]:
        options["retain"] = maybe(0.4, 2 * options["every"])
    return {name: value for name, value in options.items() if value}


def _steps(random, keyed, options):
    """Each count is another power of two, so that a sum says which insertions it has."""
    keys, events = "xyz"[: random.randint(1, 3)] if keyed else [""], random.choice([0, 2, 4, 8, 12, 16])
    requests = random.choice([0, 1, 2, 4]) if "erasures" in options else 0
    return [
        Step(
            key=random.choice(keys) if seq <= events else None,
            item=random.choice(ITEMS),
            time=random.randrange(90 if seq <= events else 110),
            count=2 ** (16 + seq) if seq <= events and random.random() < 0.8 else 0,
            seq=seq,
        )
        for seq in range(1, 1 + events + requests)
    ]


def _straggler(random, steps, keyed):
    """An insertion shortly before an erasure of its item, or an erasure shortly after an insertion."""
    erasures, key = [one for one in steps if not one.count], random.choice("xyz") if keyed else ""
    if random.random() < 0.7:
        near = random.choice(erasures or steps)
        return Step(near.key or key, near.item, max(near.time - random.randrange(25), 0), 2**40, 0)
    near = random.choice(steps)
    return Step(
        None if random.choice(steps).key is None else near.key,
        near.item,
        near.time + random.randrange(25),
        0,
        0,
    )


def _source(step):
    return REQUESTS if step.key is None else EVENTS


def story(seed, **fixed):
    """Most steps come early, by up to a minute. The watermark does not wait for stragglers."""
    random = Random(seed)
    keyed = random.random() < 0.65
    options = {name: value for name, value in (_options(random, keyed) | fixed).items() if value}
    steps, early = _steps(random, keyed, options), random.choice([0, 20, 60])
    stragglers = (
        [_straggler(random, steps, keyed) for _ in range(random.choice([0, 0, 1, 2, 3]))] if steps else []
    )
    stragglers = [one._replace(seq=21 + n, count=one.count << n) for n, one in enumerate(stragglers)]
    steps += stragglers
    steps.sort(key=lambda one: one.time + random.uniform(0, 120 if one in stragglers else -early))
    # A source may lie idle, and then holds everything back until the end.
    moving = random.sample([EVENTS, REQUESTS], random.choice([1, *[2] * 9]))
    wait, script, watermarks = options.get("wait", 0), [], {EVENTS: -1, REQUESTS: -1}
    for place, step in enumerate(steps):
        for source in moving:
            coming = (one.time for one in steps[place:] if one not in stragglers)
            if random.random() < 0.9:
                watermarks[source] = max(watermarks[source], min(coming, default=random.randrange(80, 160)))
                script.append((source, watermarks[source] + wait))
        script.append(step._replace(watermark=watermarks[_source(step)]))
        if random.random() < 0.03:
            script.append({})  # a restart
    return Story(seed, keyed, random.choice([1, 3]), random.random() < 0.25, options, script)
