"""The Beam steps behind `beam_sketches.bounded`."""
