"""The released import path of two transforms."""

from beam_sketches.transforms.stored.loading import ReadSketches
from beam_sketches.transforms.stored.saving import WriteSketches

__all__ = ["ReadSketches", "WriteSketches"]
