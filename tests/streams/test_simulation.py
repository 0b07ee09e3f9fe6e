"""The pipeline that the transforms build, with any options and in any order of work, agrees with the model.

A failure names its seed, and `check(story(SEED), story(SEED).run())` replays it.
"""

import pytest

from beam_sketches.lanes.plan import END
from beam_sketches.model.batch import NO_EVENTS
from beam_sketches.streaming import roster, stream
from beam_sketches.streaming.schedule import Schedule
from tests.streams.model import check
from tests.streams.stories import story

BLOCK = 20


def simulate(seeds, **fixed):
    for seed in seeds:
        told = story(seed, **fixed)
        try:
            check(told, told.run())
        except Exception as error:
            raise AssertionError(f"the story of seed {seed} goes wrong: {told}") from error


@pytest.mark.parametrize(
    "first",
    [pytest.param(first, marks=[pytest.mark.slow] * (first >= 160)) for first in range(0, 10_000, BLOCK)],
)
def test_stories(first):
    simulate(range(first, first + BLOCK))


@pytest.mark.parametrize("seed", [3129])
def test_stories_that_once_went_wrong(seed):
    simulate([seed])


#: Each fault, as a change to the code and the options of the stories in which it shows.
FAULTS = {
    "a key's first event is never late": (
        (roster, "Delayed", lambda frontier, horizon, chunk, missed=None: chunk),
        {"erasures": True, "on_late": "divert"},
    ),
    "a request moves a quiet key's sketch past its ticks": (
        (Schedule, "next_tick", lambda *_: END),
        {"erasures": True, "every": 10, "halve_every": 10, "retain": None},
    ),
    "a correction misses the requests since its window ended": (
        (stream, "during", lambda *_: NO_EVENTS),
        {"erasures": True, "window": 30, "lateness": 100, "retain": None},
    ),
    "an event that comes early keeps its key from expiring": (
        (stream, "in_one_session", lambda plan, newest, times: times),
        {},
    ),
}


#: It takes a minute's stories for this one to show.
RARE = "a request moves a quiet key's sketch past its ticks"


@pytest.mark.long
@pytest.mark.parametrize(
    "fault", [pytest.param(fault, marks=pytest.mark.slow) if fault == RARE else fault for fault in FAULTS]
)
def test_the_model_finds_a_fault_that_is_put_back(fault, monkeypatch):
    change, options = FAULTS[fault]
    monkeypatch.setattr(*change)
    with pytest.raises(AssertionError, match="goes wrong") as failure:
        simulate(range(300), **options)
    assert isinstance(failure.value.__cause__, AssertionError)
