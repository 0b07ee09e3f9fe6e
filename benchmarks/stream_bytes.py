"""The bytes that a stream writes to state and shuffles: `python -m benchmarks stream_bytes`.

The streaming steps run on the tests' lists, which count what a runner would be given.
"""

from dataclasses import replace
from typing import Any
from unittest.mock import patch

import pyarrow as pa
from apache_beam.transforms.window import GlobalWindow

import beam_sketches as bs
from beam_sketches.transforms.encode import Encoder
from tests.transforms import cluster

MEGABYTE = 2**20


class _Counted(cluster.Cluster):
    """A job whose `Summary` of 1 MB is full, and the bytes that it has moved since."""

    def __init__(self, shards: int, every: int, wait: int = 0) -> None:
        super().__init__(bs.Summary(shards=shards), every)
        self.plan = replace(self.plan, wait=wait * 10**6)
        self.written, self.shuffled = list[int](), 0
        self.table(0, range(1_000_000))
        self.pass_time(every + wait)
        self.written, self.shuffled = [], 0

    def table(self, second: int, items: range) -> None:
        table = pa.table({"item": pa.array(items, pa.int64())})
        for chunk in Encoder(self.plan).take(table, second * 10**6, GlobalWindow()):
            with self._counting():
                self.deliver(chunk.value)

    def pass_time(self, second: int) -> None:
        with self._counting():
            self.advance(second)
            self.shuffled += sum(len(report) for _, report in self.reports)
            self.gather()
        self.results.clear()

    def _counting(self) -> Any:
        def add(bag: list[bytes], value: bytes) -> None:
            self.written.append(len(value))
            bag.append(value)

        return patch.object(cluster.Bag, "add", add)

    def figures(self) -> dict[str, float]:
        sizes = {
            "written": sum(self.written),
            "shuffled": self.shuffled,
            "longest value": max(self.written, default=0),
        }
        return {f"{name} MB": round(size / MEGABYTE, 3) for name, size in sizes.items()}


def trickle(shards: int, every: int) -> dict[str, float]:
    """Twenty events, one a second."""
    job = _Counted(shards, every)
    for second in range(every, every + 20):
        job.table(second, range(second, second + 1))
        job.pass_time(second + 1)
    return job.figures()


def quiet(heartbeats: bool) -> dict[str, float]:
    """200 ticks with no event, which come with heartbeats or with the next event."""
    job = _Counted(8, 60)
    for tick in range(1, 201) if heartbeats else [201]:
        job.table(60 * tick, range(0 if heartbeats else 1))
        job.pass_time(60 * tick + 60)
    return job.figures()


def waiting() -> dict[str, float]:
    """Two hours of 250 events a second, of which the last hour waits."""
    job = _Counted(1, 60, wait=3600)
    for second in range(3660, 3660 + 7200, 20):
        job.table(second, range(second * 250, (second + 20) * 250))
        job.pass_time(second)
    return job.figures()


def run() -> dict[str, Any]:
    """All the figures."""
    return {
        **{
            f"20 events, {shards} shard(s), every={every}": trickle(shards, every)
            for shards in (1, 8)
            for every in (60, 1)
        },
        "200 quiet ticks": quiet(heartbeats=False),
        "200 heartbeats": quiet(heartbeats=True),
        "an hour waits": waiting(),
    }
