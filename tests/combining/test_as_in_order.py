"""On input that fits, `combine=True` gives the ordered way's results, windows and timestamps."""

import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from beam_sketches.bounded.combining import parts, segments
from beam_sketches.formats.temporary import BlockCache
from beam_sketches.transforms.common import encode
from tests.combining.stories import story
from tests.transforms.harness import run


def check(seed, monkeypatch):
    """With an odd seed, each segment has many parts, and even the shortest list becomes a sketch."""
    with monkeypatch.context() as patch:
        if seed % 2:
            patch.setattr(encode, "CHUNK_EVENTS", 4)
            patch.setattr(BlockCache, "MEMORY_BYTES", 100)
            patch.setattr(segments, "LOOSE_BYTES", 0)
            patch.setattr(parts, "SHORT_LIST", 1)
            patch.setattr(parts, "_BYTES_PER_LISTED", 2**40)
        told = story(seed)
        ordered, combined = run(told.apply).outputs
    assert combined == ordered, told


@settings(max_examples=8, deadline=None, derandomize=True, suppress_health_check=list(HealthCheck))
@given(seed=st.integers(0, 2**32))
def test_some_stories(seed, monkeypatch):
    check(seed, monkeypatch)


@pytest.mark.slow
@pytest.mark.parametrize("first", range(0, 150, 25))
def test_many_stories(first, monkeypatch):
    for seed in range(first, first + 25):
        check(seed, monkeypatch)
