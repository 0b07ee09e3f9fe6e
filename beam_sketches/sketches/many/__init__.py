"""Many sketches at once, as columns.

A `Summary` or a `HeavyHitters` that has never overflowed is only its sorted keys, their counts, their items'
text and a few totals. Most sketches of a store are like that, and an object for each would take a hundred
times as long as its rows. So many of them are held in flat arrays, as an `ExactColumn`, which gives the bytes
and the answers that their objects would.

Any other sketch is left to its object: one that has overflowed, has several shards or history, is of another
family, or has bytes that are in any way unusual. `sets` tells the two kinds apart.
"""
