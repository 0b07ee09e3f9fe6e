"""Streaming statistics that can forget. The Beam transforms are in `beam_sketches.transforms`."""

from beam_sketches.earlier_paths import keep_earlier_paths
from beam_sketches.in_process.read import read
from beam_sketches.model.contractions import Contraction, cap, contraction, power, scale, subtract
from beam_sketches.model.estimate import Estimate, Sample
from beam_sketches.model.events import Event, contract, delete_prefix, delete_suffix, forget, insert
from beam_sketches.model.release import RELEASE
from beam_sketches.reporting import erase, query, report
from beam_sketches.sketches.base import Sketch, from_bytes
from beam_sketches.sketches.cohorts import distinct_where
from beam_sketches.sketches.compact import CompactSampler
from beam_sketches.sketches.heavy_hitters import HeavyHitters
from beam_sketches.sketches.level_sets import LevelSets
from beam_sketches.sketches.linear.count_sketch import CountSketch
from beam_sketches.sketches.linear.stable import StableSketch
from beam_sketches.sketches.overlap import Overlap, overlap
from beam_sketches.sketches.reservoir import Reservoir
from beam_sketches.sketches.sampler import LpSampler
from beam_sketches.sketches.summary import Summary
from beam_sketches.sketches.union import union
from beam_sketches.sql import register_sql
from beam_sketches.store.load import load

keep_earlier_paths()

__version__ = RELEASE

__all__ = [
    "CompactSampler",
    "Contraction",
    "CountSketch",
    "Estimate",
    "Event",
    "HeavyHitters",
    "LevelSets",
    "LpSampler",
    "Overlap",
    "Reservoir",
    "Sample",
    "Sketch",
    "StableSketch",
    "Summary",
    "cap",
    "contract",
    "contraction",
    "delete_prefix",
    "delete_suffix",
    "distinct_where",
    "erase",
    "forget",
    "from_bytes",
    "insert",
    "load",
    "overlap",
    "power",
    "query",
    "read",
    "register_sql",
    "report",
    "scale",
    "subtract",
    "union",
]
