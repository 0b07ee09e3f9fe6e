"""Intervals and sizes at a sketch's own noise level. `benchmarks/calibration/cells.py` has the rule."""

import re
import warnings

import numpy as np
import pytest

import beam_sketches as bs
from benchmarks import workloads
from benchmarks.calibration.cells import COVERED, WITHIN_EPS, cells, within_eps
from benchmarks.calibration.sizes import SIZED
from benchmarks.calibration.streams import Stream
from benchmarks.calibration.ways import WAYS
from tests.statistics import assert_share

#: For the ways that allow for unseen items, the streams that need each part of that allowance.
HARD = [
    ("Summary", Stream("planted", False, 1, 2, "first")),
    ("Summary", Stream("planted", True, 10, 4, "first")),
    ("Summary", Stream("planted", False, 1000, 4, "first")),
    ("Summary, combine=True", Stream("planted", False, 100, 1)),
    ("Summary, erase", Stream("planted", True, 1, 2)),
    ("LevelSets", Stream("planted", True, 1, 1, "last")),
    ("LevelSets, purge", Stream("giant", True)),
    ("LpSampler(2)", Stream("planted", False, 1, 1)),
]


def assert_covered(name, stream):
    found = cells(WAYS[name], stream)
    assert found and not {question: cell for question, cell in found.items() if cell.covered < COVERED}, (
        stream
    )


@pytest.mark.long
@pytest.mark.parametrize(("name", "stream"), HARD, ids=str)
def test_the_hardest_cells(name, stream):
    assert_covered(name, stream)


@pytest.mark.slow
@pytest.mark.parametrize("name", WAYS)
def test_every_cell(name):
    for stream in WAYS[name].streams():
        assert_covered(name, stream)


@pytest.mark.parametrize("name", WAYS)
def test_the_streams_overflow_the_sketch(name):
    way = WAYS[name]
    case = way.case(Stream("planted", way.forgets[-1], 10, 1))
    answers = (ask() for _, ask in way.ask(way.build(way.make(), case), case))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        assert not all(answer[0].exact for answer in answers if answer)


@pytest.mark.long
@pytest.mark.parametrize("sized", [one for one in SIZED if one.make(False)._earlier_memory], ids=str)
def test_sizes_that_allow_for_unseen_items(sized):
    assert within_eps(sized, Stream("planted", False, 100, 2, "first")) >= WITHIN_EPS


@pytest.mark.slow
@pytest.mark.parametrize("sized", SIZED, ids=str)
def test_every_size(sized):
    assert not [stream for stream in sized.streams() if within_eps(sized, stream) < WITHIN_EPS]


NEEDLES = np.random.default_rng(0).permutation(np.append(np.arange(10).repeat(25), np.arange(10, 100_000)))
F4 = 10 * 25**4 + 99_990
FAMILIES = {
    "Summary": bs.Summary,
    "LevelSets": bs.LevelSets,
    "LpSampler": lambda **more: bs.LpSampler(2, **more),
}


@pytest.mark.filterwarnings("ignore:moment")
@pytest.mark.parametrize("name", FAMILIES)
def test_a_few_items_that_no_row_saw_are_within_the_interval(name):
    answers = [FAMILIES[name](memory="8KB", seed=seed).update(NEEDLES).moment(4) for seed in range(40)]
    assert_share("covered", [answer.low <= F4 <= answer.high for answer in answers], 0.95)


@pytest.mark.parametrize("name", FAMILIES)
def test_the_warning_names_a_memory_that_answers(name):
    singletons = np.arange(100_000)
    with pytest.warns(RuntimeWarning, match=rf"moment\(4\) may be over 2 times .*{name}") as caught:
        FAMILIES[name](memory="8KB").update(singletons).moment(4)
    (memory,) = re.findall(r"a memory of about (\w+)", str(caught[0].message))
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        answer = FAMILIES[name](memory=memory).update(singletons).moment(4)
    assert answer.low <= 100_000 <= answer.high <= 200_000


@pytest.mark.filterwarnings("error")
def test_no_warning_where_the_interval_is_of_use():
    table = workloads.zipf(0.05).table
    for make in FAMILIES.values():
        assert make().update([]).moment(4) == bs.Estimate(0, 0, 0, True)
        assert not make(memory="16KB").update(table).moment(4).exact
    assert len(bs.LpSampler(2, memory="1KB").update(np.arange(100_000)).sample()) == 1


@pytest.mark.filterwarnings("ignore:moment")
def test_a_high_moment_has_a_finite_interval():
    assert np.isfinite(bs.Summary(memory="2KB").update(np.arange(100_000)).moment(150).high)


@pytest.mark.long
def test_a_high_moment_of_zipf_from_level_sets():
    random = np.random.default_rng(0)
    weights = np.arange(1, 400_001) ** -1.1
    items = random.choice(len(weights), 400_000, p=weights / weights.sum())
    seen = np.unique(items)
    workload = workloads.each(items).then(
        workloads.each(seen[random.random(len(seen)) < 0.3], workloads.FORGET)
    )
    answers = [bs.LevelSets(memory="128KB", seed=n).update(workload.table).moment(4) for n in range(150)]
    assert_share("covered", [answer.low <= workload.moment(4) <= answer.high for answer in answers], 0.95)
