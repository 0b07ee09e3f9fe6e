"""Checks of statistical claims over fixed seeds.

Each check fails a true claim with probability FALSE_FAILURE, taking errors as normal. The suite
makes under a thousand, so a change that only reshuffles the randomness breaks it about once in a
hundred times. Each prints what it observed (pytest -s).
"""

from dataclasses import dataclass

import numpy as np
import pytest
from scipy import stats

FALSE_FAILURE = 1e-5


@dataclass(frozen=True)
class Size:
    """Streams and memory shrink together by `scale`, which makes errors grow by 1/sqrt(scale)."""

    scale: float
    seeds: int

    def memory(self, kilobytes):
        return int(kilobytes * 1024 * self.scale)

    def limit(self, error):
        return error / self.scale**0.5


def sizes(quick, full, scale=0.04):
    """Run a test small by default and at full size under `make test-slow`; the arguments are seed counts."""
    small, whole = Size(scale, quick), Size(1, full)
    return pytest.mark.parametrize(
        "size", [pytest.param(small, id="quick"), pytest.param(whole, id="full", marks=pytest.mark.slow)]
    )


def assert_share(label, hits, at_least):
    hits = np.asarray(hits)
    needed = stats.binom.ppf(FALSE_FAILURE, len(hits), at_least)
    print(f"{label}: {hits.mean():.1%} of {len(hits)}")
    assert hits.sum() >= needed, f"{label}: {hits.sum()} of {len(hits)}, required {needed:.0f}"


def assert_accurate(label, estimates, truth, rms, bias=0.0, absolute=False, widest=None):
    """The root-mean-square error is at most `rms`, the bias at most `bias`, and 90% of intervals hold.

    Their mean half-width is at most `widest`, which by default is five times `rms`.
    """
    errors = np.array([(estimate.value - truth) / (1 if absolute else truth) for estimate in estimates])
    count, observed = len(errors), np.sqrt(np.mean(errors**2))
    slack = 1e-12 * abs(truth)
    covered = [estimate.low - slack <= truth <= estimate.high + slack for estimate in estimates]
    width = np.mean([estimate.high - estimate.low for estimate in estimates]) / (2 if absolute else 2 * truth)
    noise = errors.std(ddof=1) / np.sqrt(count)
    print(
        f"\n{label}: rms {observed:.4f}, bias {errors.mean():+.4f} ± {noise:.4f}",
        f"half-width {width:.4f}",
        sep=", ",
        end="; ",
    )
    allowed = rms * np.sqrt(stats.chi2.isf(FALSE_FAILURE, count) / count)
    assert observed <= allowed, f"{label}: rms error {observed:.4f}, allowed {allowed:.4f}"
    allowed = bias + stats.t.isf(FALSE_FAILURE / 2, count - 1) * noise + 1e-12
    assert abs(errors.mean()) <= allowed, f"{label}: bias {errors.mean():+.4f}, allowed {allowed:.4f}"
    assert_share("covered", covered, 0.9)
    assert width <= (widest or 5 * rms), f"{label}: intervals of half-width {width:.4f} say too little"


def fit(draws, weights):
    """The chi-square p-value of draws against weights. The rarest share cells that each expect 10."""
    names = sorted(weights, key=weights.get)
    assert set(draws) <= {name for name in names if weights[name]}, "something impossible was drawn"
    expected = np.array([weights[name] for name in names], float)
    expected *= len(draws) / expected.sum()
    cells, filled = {}, [0.0]
    for name, share in zip(names, expected, strict=True):
        if filled[-1] >= 10:
            filled.append(0.0)
        cells[name] = len(filled) - 1
        filled[-1] += share
    observed = np.bincount([cells[draw] for draw in draws], minlength=len(filled))
    assert len(filled) > 1, "too few draws to tell anything"
    return stats.chisquare(observed, filled).pvalue


def assert_fits(label, draws, weights):
    value = fit(draws, weights)
    print(f"\n{label}: {len(draws)} draws, p-value {value:.3g}", end="")
    assert value >= FALSE_FAILURE, f"{label}: p-value {value:.3g}, required {FALSE_FAILURE}"
