"""Counting files in one process, without Beam: `ordered` and `combining` drive the two ways of `bounded`."""
