"""What the three ways to count share: the plan, the order of events, and the lane. Nothing here knows Beam.

A lane is a part of the input that is put in order by itself: one key's events, or one shard of them.
"""
