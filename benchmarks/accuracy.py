"""Error against stored bytes and against the share forgotten, beside DataSketches and an exact table."""

from collections import defaultdict
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import datasketches
import numpy as np

import beam_sketches as bs
from beam_sketches.sketches.sizing import exact_bytes
from benchmarks import workloads
from benchmarks.workloads import Workload

SIZES = [2**14, 2**16, 2**18, 2**20, 2**22]
SEEDS = 10
TOP = 100
WORKLOADS = {
    "zipf": workloads.zipf,
    "uniform": workloads.uniform,
    "zipf, no forgets": partial(workloads.zipf, operations=0),
}
OURS: dict[str, tuple[Callable[..., Any], list[str]]] = {
    "Summary": (bs.Summary, ["F0", "F1", "F2"]),
    "LevelSets": (bs.LevelSets, ["F0", "F1", "F2"]),
    "LpSampler(1)": (partial(bs.LpSampler, 1), ["F1"]),
    "LpSampler(2)": (partial(bs.LpSampler, 2), ["F2"]),
    "Reservoir": (bs.Reservoir, ["F1"]),
    "HeavyHitters": (bs.HeavyHitters, ["top counts"]),
}
#: A method, a question, the stored bytes, and the relative error of one run.
Result = tuple[str, str, int, float]


def _top_error(workload: Workload, count_of: Callable[[str], float]) -> float:
    """The mean relative error over the items with the largest true counts."""
    top = np.argsort(-workload.counts)[:TOP]
    return float(np.mean([abs(count_of(f"item-{item}") / workload.counts[item] - 1) for item in top]))


def _error(sketch: Any, question: str, workload: Workload) -> float:
    if question == "top counts":
        return _top_error(workload, lambda item: sketch.count(item).value)
    p = int(question[1])
    return (sketch.total() if isinstance(sketch, bs.Reservoir) else sketch.moment(p)).value / workload.moment(
        p
    ) - 1


def _ours(workload: Workload, size: int) -> Iterator[Result]:
    for name, (make, questions) in OURS.items():
        for seed in range(SEEDS):
            sketch = make(memory=size, seed=seed).update(workload.table)
            stored = len(sketch.to_bytes())
            yield from (
                (name, question, stored, _error(sketch, question, workload)) for question in questions
            )


def _filled(sketch: Any, items: Any) -> Any:
    for item in items:
        sketch.update(item)
    return sketch


def _peers(workload: Workload, size: int) -> Iterator[Result]:
    """HLL and frequent items cannot see forgets. Theta subtracts every item that was ever forgotten."""
    inserted = workload.items[workload.ops == workloads.INSERT]
    seen, forgotten = np.unique(inserted), np.unique(workload.items[workload.ops == workloads.FORGET])
    bits, distinct = size.bit_length() - 1, workload.moment(0)
    for seed in range(SEEDS):
        # These two depend on the set of items alone, and take their randomness from the items' names.
        ins, outs = ((items + (seed << 32)).tolist() for items in (seen, forgotten))
        hll = _filled(datasketches.hll_sketch(min(bits + 1, 21), datasketches.tgt_hll_type.HLL_4), ins)
        yield "DataSketches HLL", "F0", len(hll.serialize_compact()), hll.get_estimate() / distinct - 1
        a, b = (_filled(datasketches.update_theta_sketch(bits - 4), items) for items in (ins, outs))
        a.trim()
        b.trim()
        estimate = datasketches.theta_a_not_b().compute(a, b).get_estimate()
        stored = len(a.compact().serialize()) + len(b.compact().serialize())
        yield "DataSketches theta A-not-B", "F0", stored, estimate / distinct - 1
    frequent = _filled(
        datasketches.frequent_strings_sketch(bits - 3), (f"item-{item}" for item in inserted.tolist())
    )
    yield (
        "DataSketches frequent items",
        "top counts",
        len(frequent.serialize()),
        _top_error(workload, frequent.get_estimate),
    )


def per_byte(workload: Workload) -> dict[str, Any]:
    """For each question and method, a (mean bytes, root-mean-square error) pair for each size."""
    curves: dict[str, Any] = defaultdict(lambda: defaultdict(list))
    for size in SIZES:
        runs = defaultdict(list)
        for method, question, stored, error in (*_ours(workload, size), *_peers(workload, size)):
            runs[question, method].append((stored, error**2))
        for (question, method), pairs in runs.items():
            stored, square = np.mean(pairs, axis=0)
            curves[question][method].append((int(stored), float(square**0.5)))
    return {"curves": curves, "exact table": exact_bytes(int(workload.moment(0)))}


def against_alpha(items: int = 400_000, seeds: int = 30) -> dict[str, dict[float, float]]:
    """Root-mean-square error of F1 at 64 KB, on singletons of which a share alpha is forgotten at the end."""
    errors: dict[str, dict[float, float]] = defaultdict(dict)
    for alpha in 0.5, 0.75, 0.9, 0.97, 0.99:
        workload = workloads.lower_bound(alpha, round(items * (1 - alpha)))
        for name, (make, questions) in OURS.items():
            if "F1" in questions:
                runs = [
                    _error(make(memory="64KB", seed=s).update(workload.table), "F1", workload)
                    for s in range(seeds)
                ]
                errors[name][alpha] = float(np.sqrt(np.mean(np.square(runs))))
    return errors


def run() -> dict[str, Any]:
    return {
        "per byte": {name: per_byte(make()) for name, make in WORKLOADS.items()},
        "alpha": against_alpha(),
    }
