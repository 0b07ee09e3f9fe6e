"""What a stream writes to state, shuffles and asks of its runner: `python -m benchmarks stream_bytes`.

The pipeline runs on the tests' runner, which counts what a real one would charge for.
"""

from collections import Counter
from typing import Any

import numpy as np

import beam_sketches as bs
from tests.streams.job import Job

MEGABYTE = 2**20
CALLS = "reads", "writes", "timer settings"


def _full(shards: int, every: int, wait: int = 0) -> Job:
    """A job whose `Summary` of 1 MB is full, and whose costs are counted from now."""
    job = Job(bs.Summary(shards=shards), every=every, wait=wait)
    job.table(0, range(1_000_000))
    job.advance(every + wait)
    job.runner.cost.clear()
    return job


def _pass_time(job: Job, second: int) -> None:
    job.advance(second)
    job.results.clear()


def _megabytes(job: Job) -> dict[str, float]:
    names = "bytes written", "bytes shuffled", "longest value"
    return {f"{name.removeprefix('bytes ')} MB": round(job.runner.cost[name] / MEGABYTE, 3) for name in names}


def few_events(shards: int, every: int) -> dict[str, float]:
    """Twenty events, one a second."""
    job = _full(shards, every)
    for second in range(every, every + 20):
        job.table(second, [second])
        _pass_time(job, second + 1)
    return _megabytes(job)


def quiet(heartbeats: bool) -> dict[str, float]:
    """200 ticks with no event, which come with heartbeats or with the next event."""
    job = _full(8, 60)
    for tick in range(1, 201) if heartbeats else [201]:
        job.table(60 * tick, range(0 if heartbeats else 1))
        _pass_time(job, 60 * tick + 60)
    return _megabytes(job)


def waiting() -> dict[str, float]:
    """Two hours of 250 events a second, of which the last hour waits."""
    job = _full(1, 60, wait=3600)
    for second in range(3660, 3660 + 7200, 20):
        job.table(second, range(second * 250, (second + 20) * 250))
        _pass_time(job, second)
    return _megabytes(job)


def _costs(cost: Counter[str], each: int = 1) -> dict[str, float]:
    figures = {name: cost[name] for name in ("records", *CALLS, "bytes shuffled", "bytes read")}
    figures["calls"] = sum(cost[name] for name in CALLS)
    return {name: round(value / each, 2) for name, value in figures.items()}


def _with_keys(keys: int) -> Job:
    """Each key has five items, of ten times as many as there are keys. Costs count from the first tick."""
    job, random = Job(bs.Summary(), keyed=True, every=60, erasures=True), np.random.default_rng(0)
    for key in range(keys):
        job.table(0, random.integers(0, 10 * keys, 5), str(key), turns=0)
    _pass_time(job, 60)
    job.runner.cost.clear()
    return job


def trickle(events: int, keys: int = 0) -> dict[str, float]:
    """The cost of each event, at 100 a second in bundles of one. With keys, a request follows each event."""
    job = _with_keys(keys) if keys else Job(bs.Summary(shards=8), every=60)
    for number, (item, key, erased) in enumerate(np.random.default_rng(1).integers(0, 10**9, (events, 3))):
        time, items = 60 + number / 100, 10 * keys or 10**9
        job.send([bs.insert(int(item % items), time=time)], str(key % max(keys, 1)))
        if keys:
            job.erase([bs.forget(int(erased % items), time=time)])
        job.advance(time)
    _pass_time(job, 120 + events // 6000 * 60)
    return _costs(job.runner.cost, events)


def requests(how_many: int, keys: int, bundles: int) -> dict[str, float]:
    """The whole cost of requests between two ticks."""
    job, items = _with_keys(keys), np.random.default_rng(2).integers(0, 10 * keys, how_many)
    for number, part in enumerate(np.array_split(items, bundles)):
        job.erase([bs.forget(item, time=60 + 60 * number / bundles) for item in part.tolist()])
    _pass_time(job, 120)
    return _costs(job.runner.cost)


def run() -> dict[str, Any]:
    """All the figures."""
    return {
        **{
            f"20 events, {shards} shard(s), every={every}": few_events(shards, every)
            for shards in (1, 8)
            for every in (60, 1)
        },
        "200 quiet ticks": quiet(heartbeats=False),
        "200 heartbeats": quiet(heartbeats=True),
        "an hour waits": waiting(),
        "trickle, 8 shards": trickle(6000),
        "trickle, 10,000 keys": trickle(1000, keys=10_000),
        "a request": requests(1, 10_000, 1),
        "1,000 requests in one bundle": requests(1000, 10_000, 1),
        "1,000 requests in a bundle each": requests(1000, 10_000, 1000),
    }
