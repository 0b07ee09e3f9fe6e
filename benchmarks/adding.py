"""Unions and overlaps beside their peers: `python -m benchmarks adding`."""

from functools import partial
from typing import Any

import datasketches
import numpy as np
import pyarrow as pa

import beam_sketches as bs
from benchmarks import workloads
from benchmarks.timing import best_times

ANSWERS = ("both", "only_a", "only_b", "either", "jaccard")


def _five(both: float, only_a: float, only_b: float) -> np.ndarray:
    either = both + only_a + only_b
    return np.array([both, only_a, only_b, either, both / either])


def _theta(days: list[np.ndarray], log_size: int, seed: int) -> np.ndarray:
    """Trimmed to 2**log_size hashes of eight bytes."""
    a, b = sketches = [datasketches.update_theta_sketch(log_size, seed=seed + 1) for _ in days]
    for sketch, day in zip(sketches, days, strict=True):
        for item in day.tolist():
            sketch.update(item)
        sketch.trim()
    common, apart = datasketches.theta_intersection(seed + 1), datasketches.theta_a_not_b(seed + 1)
    common.update(a)
    common.update(b)
    return _five(
        *(one.get_estimate() for one in (common.get_result(), apart.compute(a, b), apart.compute(b, a)))
    )


def overlaps(kind: str, seeds: int) -> dict[str, Any]:
    """The relative error of each answer on two days, and ours over theta's."""
    days = workloads.month(kind, days=2)
    a, b = different = [np.unique(day) for day in days]
    truth = _five(len(np.intersect1d(a, b)), len(np.setdiff1d(a, b)), len(np.setdiff1d(b, a)))
    found: dict[str, list[Any]] = {"Summary 64 KB": [], "theta 32 KB": [], "theta 64 KB": []}
    covered = []
    for seed in range(seeds):
        ours = bs.overlap(*(bs.Summary(memory="64KB", seed=seed).update(day) for day in days))
        answers = [getattr(ours, name) for name in ANSWERS]
        covered.append([one.low <= true <= one.high for one, true in zip(answers, truth, strict=True)])
        found["Summary 64 KB"].append([one.value for one in answers])
        found["theta 32 KB"].append(_theta(different, 12, seed))
        found["theta 64 KB"].append(_theta(different, 13, seed))
    errors = {
        name: np.sqrt(np.mean((np.array(runs) / truth - 1) ** 2, axis=0)) for name, runs in found.items()
    }
    ratios = {f"over {name}": errors["Summary 64 KB"] / errors[name] for name in list(errors)[1:]}
    figures = errors | ratios | {"covered": np.mean(covered, axis=0)}
    return {
        name: dict(zip(ANSWERS, values.round(4).tolist(), strict=True)) for name, values in figures.items()
    }


def a_year(family: Any, kind: str) -> dict[str, float]:
    """Adding 365 sketches of 64 KB and asking once, against opening them."""
    days = workloads.month(kind, days=365)
    stored = [family(memory="64KB").update(pa.array(day)).to_bytes() for day in days]
    parts = [bs.from_bytes(data) for data in stored]

    def add_and_ask(memory: str | None) -> Any:
        whole = bs.union(parts, memory)
        return whole.top() if family is bs.HeavyHitters else whole.distinct()

    jobs = {"load": lambda: [bs.from_bytes(data) for data in stored]}
    times = best_times(
        jobs | {"all rows": partial(add_and_ask, None), "thinned": partial(add_and_ask, "64KB")}, 4
    )
    return {"load seconds": round(times["load"], 3)} | {
        f"{name} over load": round(times[name] / times["load"], 2) for name in ("all rows", "thinned")
    }


def run(seeds: int = 200) -> dict[str, Any]:
    """All the figures."""
    years = [(bs.Summary, "zipf"), (bs.Summary, "slow needles"), (bs.HeavyHitters, "zipf")]
    return {
        "a year": {f"{family.__name__}, {kind}": a_year(family, kind) for family, kind in years},
        "overlap": {kind: overlaps(kind, seeds) for kind in workloads.MONTHS[:3]},
    }
