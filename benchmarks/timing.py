"""Timing that shrugs off a noisy machine."""

import time
from collections.abc import Callable
from typing import Any


def best_times(jobs: dict[str, Callable[[], Any]], rounds: int = 7) -> dict[str, float]:
    """Each job's least wall time. Jobs take turns, so that a slow spell hits them all."""
    best = dict.fromkeys(jobs, float("inf"))
    for _ in range(rounds):
        for name, job in jobs.items():
            start = time.perf_counter()
            job()
            best[name] = min(best[name], time.perf_counter() - start)
    return best
