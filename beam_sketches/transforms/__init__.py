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
from beam_sketches.transforms.stored.erasing import EraseFromSketches
from beam_sketches.transforms.stored.loading import ReadSketches
from beam_sketches.transforms.stored.saving import WriteSketches
from beam_sketches.transforms.union import UnionSketches

__all__ = [
    "BuildSketch",
    "CalendarWindows",
    "EraseFromSketches",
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
