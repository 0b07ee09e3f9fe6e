"""The benchmarks that reach inside the transforms still measure something, at a tiny size."""

import pytest

import beam_sketches as bs
from benchmarks import beam_state, stream_bytes

pytestmark = pytest.mark.long


def test_a_streams_state_is_seen():
    few, many = (beam_state.flat_state(3, rate)["most_state_bytes"] for rate in (10, 1000))
    assert 0 < few < many


def test_a_bounded_lane_runs_alone():
    assert beam_state.lane_megabytes(1000, bs.Summary()) > 0


@pytest.mark.slow
def test_a_streams_bytes_are_counted():
    assert stream_bytes.quiet(heartbeats=True)["written MB"] > 0
