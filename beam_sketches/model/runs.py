"""Runs of rows that lie end to end. Run i has the rows from `bounds[i]` to before `bounds[i + 1]`."""

import numpy as np


def bounds_of(sizes: np.ndarray) -> np.ndarray:
    """The bounds of runs of these sizes."""
    bounds = np.zeros(len(sizes) + 1, object if sizes.dtype == object else np.int64)
    np.cumsum(sizes, out=bounds[1:])
    return bounds


def run_bounds(*columns: np.ndarray) -> np.ndarray:
    """The bounds of the runs of rows that are equal in all these columns. With no rows there is no run."""
    is_bound = np.zeros(len(columns[0]) + 1, bool)
    for column in columns:
        is_bound[1:-1] |= column[1:] != column[:-1]
    is_bound[[0, -1]] = True
    return np.flatnonzero(is_bound)


def owners_of(bounds: np.ndarray) -> np.ndarray:
    """The number of each row's run."""
    return np.repeat(np.arange(len(bounds) - 1), np.diff(bounds))


def rows_of(bounds: np.ndarray, runs: np.ndarray) -> np.ndarray:
    """The numbers of the rows of some runs, one run after another."""
    sizes = bounds[runs + 1] - bounds[runs]
    new_bounds = bounds_of(sizes)
    return np.arange(new_bounds[-1]) + np.repeat(bounds[runs] - new_bounds[:-1], sizes)


def sums_of(numbers: np.ndarray, bounds: np.ndarray) -> np.ndarray:
    """The sum of each run's whole numbers or flags. It is right even if the sum of all overflows."""
    return np.diff(bounds_of(numbers)[bounds])
