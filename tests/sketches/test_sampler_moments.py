from functools import partial

import numpy as np
import pytest

import beam_sketches as bs
from beam_sketches.sketches.sampler.moment import estimate_moment
from benchmarks import workloads
from tests.statistics import assert_accurate, sizes

WORKLOADS = {
    "zipf": workloads.zipf,
    "uniform": workloads.uniform,
    # 50,000 items would fit in 1 MB and be exact; this has four times as many, with a quarter of the counts.
    "early forget": lambda scale: workloads.early_forget(4 * scale, 3, 7),
    "1,000 needles": lambda scale: workloads.needles(int(1000 * scale), scale),
}


def samplers(p, workload, size, kilobytes=1024):
    make = partial(bs.LpSampler, p, memory=size.memory(kilobytes))
    return [make(seed=seed).update(workload.table) for seed in range(size.seeds)]


def bias(sketches, truth, **switches):
    return np.mean([estimate_moment(s._states, s.p, 2, **switches).value for s in sketches]) / truth - 1


@sizes(quick=16, full=30)
@pytest.mark.parametrize(("p", "limit"), [(0.5, 0.04), (1, 0.04), (1.5, 0.06), (2, 0.1)])
@pytest.mark.parametrize("name", WORKLOADS)
def test_moment(name, p, limit, size):
    workload = WORKLOADS[name](size.scale)
    sketches, truth = samplers(p, workload, size), workload.moment(p)
    assert_accurate(f"LpSampler({p}), {name}", [s.moment() for s in sketches], truth, size.limit(limit), 0.02)
    if p <= 1:
        return  # the race needs neither correction
    no_forgets, no_taylor = bias(sketches, truth, forgets=False), bias(sketches, truth, taylor=False)
    print(f"  bias without the forget correction {no_forgets:+.4f}, without Taylor's {no_taylor:+.4f}")
    assert no_forgets > 0.15 or name not in ("uniform", "early forget")


@sizes(quick=16, full=12)
def test_the_error_on_needles_stays_small_as_the_singletons_grow_tenfold(size):
    """A third of the limit for p = 2 at both lengths. The prefilter's noise does grow, like log n."""
    for growth in 1, 10:
        workload = workloads.needles(int(1000 * size.scale), growth * size.scale)
        estimates = [sketch.moment() for sketch in samplers(2, workload, size)]
        assert_accurate(
            f"LpSampler(2), singletons x{growth}", estimates, workload.moment(2), size.limit(0.035), 0.02
        )


def test_a_higher_moment_from_the_l2_sampler():
    workload = workloads.uniform(0.04)
    sketches = [
        bs.LpSampler(2, memory="48KB", seed=seed, shards=2).update(workload.table) for seed in range(40)
    ]
    assert_accurate("F3", [sketch.moment(3) for sketch in sketches], workload.moment(3), 0.25, 0.02)
    with pytest.raises(ValueError, match=r"p must lie in \[2"):
        sketches[0].moment(1)
