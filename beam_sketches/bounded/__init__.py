"""Counting input that ends. Nothing here knows Beam.

There are two ways: put the events in order (`spill`) and apply them (`replay`), or learn what the forgets
erase and then sketch the other events in any order (`combining`).
"""
