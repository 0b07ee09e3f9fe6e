"""Events are put in order and fed to sketches, window by window and tick by tick. Nothing here knows Beam.

A lane is a part of a stream that is ordered by itself: one key's events, or one shard of them. The
transforms and the in-process `driver` are two ways to feed the same lanes.
"""
