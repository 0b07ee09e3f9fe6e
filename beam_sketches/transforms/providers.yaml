# Beam YAML's list of this package's transforms. A pipeline names this file under providers: - include:
- type: python
  config: {}
  transforms:
    EstimateDistinct: beam_sketches.transforms.rows.estimate_distinct
    EstimateEntropy: beam_sketches.transforms.rows.estimate_entropy
    EstimateMoment: beam_sketches.transforms.rows.estimate_moment
    FindHeavyHitters: beam_sketches.transforms.rows.find_heavy_hitters
    SampleLp: beam_sketches.transforms.rows.sample_lp
    BuildSketch: beam_sketches.transforms.sketch_rows.build_sketch
    ReadEvents: beam_sketches.transforms.sketch_rows.read_events
    ReadSketches: beam_sketches.transforms.sketch_rows.read_sketches
    UnionSketches: beam_sketches.transforms.sketch_rows.union_sketches
    WriteSketches: beam_sketches.transforms.sketch_rows.write_sketches
