"""Counting bounded input where its events are, in no order. Nothing here knows Beam.

Order is needed only to learn which insertions a forget erased, and that can be learnt first:

1. The forgets and requests are reduced to a table of the places where they act (`cutoffs`).
2. Each worker drops the erased insertions (`forgetting`) and sketches the others (`segments`).
3. The workers' sketches are added up (`parts`).

A *segment* is a key's events between two neighbouring times at which a result begins or ends (`placement`).
A cut-off acts within its segment. Running results and sliding windows are put together from segments, and
there each segment's forgets are applied to the segments before it (`folding`).
"""
