"""`report` and `sample`: build sketches from events, in this process or on Beam, and answer from them.

`run` has the steps in order.
"""
