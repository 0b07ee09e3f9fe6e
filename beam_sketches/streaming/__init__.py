"""Counting input that never ends, as state machines over stored records and timers. Nothing here knows Beam.

`stream` is one lane's machine. `announcing` tells a key's lanes which results are due, `gathering` joins
their shares of each result, and `roster` gets erasure requests to the keys.
"""
