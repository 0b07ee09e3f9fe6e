"""Beam transforms. Each comes as `X.Globally(...)` and, over (key, event) pairs, `X.PerKey(...)`."""

from beam_sketches.transforms.build import BuildSketch
from beam_sketches.transforms.questions import (
    EstimateDistinct,
    EstimateEntropy,
    EstimateMoment,
    FindHeavyHitters,
    SampleLp,
)
from beam_sketches.transforms.read import ReadEvents

__all__ = [
    "BuildSketch",
    "EstimateDistinct",
    "EstimateEntropy",
    "EstimateMoment",
    "FindHeavyHitters",
    "ReadEvents",
    "SampleLp",
]
