"""Counting input that never ends, as state machines over stored records and timers. Nothing here knows Beam.

`stream` is the state machine of one lane, and `progress` has its invariants. Where a sketch is split over
several lanes, `announcing` tells them all which results are due, and `gathering` joins their shares of each
result. `roster` gets erasure requests to the keys.
"""
