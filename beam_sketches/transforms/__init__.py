"""Beam transforms. Each comes as `X.Globally(...)` and, over (key, event) pairs, `X.PerKey(...)`."""

from beam_sketches.transforms.build import BuildSketch
from beam_sketches.transforms.calendar_windows import CalendarWindows
from beam_sketches.transforms.changes import ParseChanges
from beam_sketches.transforms.questions import (
    EstimateDistinct,
    EstimateEntropy,
    EstimateMoment,
    FindHeavyHitters,
    SampleLp,
)
from beam_sketches.transforms.read import ReadEvents
from beam_sketches.transforms.saving import ReadSketches, WriteSketches
from beam_sketches.transforms.union import UnionSketches

__all__ = [
    "BuildSketch",
    "CalendarWindows",
    "EstimateDistinct",
    "EstimateEntropy",
    "EstimateMoment",
    "FindHeavyHitters",
    "ParseChanges",
    "ReadEvents",
    "ReadSketches",
    "SampleLp",
    "UnionSketches",
    "WriteSketches",
]
