"""Lining up several sketches' samples of their items, which are taken by hash and so agree under one seed."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

from beam_sketches.sketches.base import Sketch
from beam_sketches.sketches.shard import Presence


class SampleRate(NamedTuple):
    """An item is sampled if its key, the leading `bits` of its hash, is below `theta`."""

    bits: int
    theta: int

    @property
    def weight(self) -> float:
        """How many items a sampled one stands for."""
        return (1 << self.bits) / max(self.theta, 1)


def common_rate(samples: Sequence[Presence]) -> SampleRate:
    """The shortest keys and the lowest rate of these samples. All of them would have sampled such items."""
    bits = min(sample.bits for sample in samples)
    theta = min(sample.theta >> (sample.bits - bits) for sample in samples)
    return SampleRate(bits, theta)


def samples_by_shard(sketches: Sequence[Sketch]) -> Iterator[list[Presence]]:
    """For each shard that has had events in any of the sketches, each sketch's sample of it."""
    empty_samples = [sketch._presence(sketch._new_state()) for sketch in sketches]
    indexes = {index for sketch in sketches for index in sketch._shards}
    for index in sorted(indexes):
        yield [
            sketch._presence(sketch._shards[index].state) if index in sketch._shards else empty
            for sketch, empty in zip(sketches, empty_samples, strict=True)
        ]
