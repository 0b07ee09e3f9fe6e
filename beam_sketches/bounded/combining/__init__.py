"""Counting bounded input where its events are, in no order. Nothing here knows Beam.

Order is needed only to learn which insertions a forget erased, and that can be learnt first:

1. The forgets and requests are reduced to a table of the places where they act (`cutoffs`).
2. Each worker drops the erased insertions and sketches the others (`sifting`, `panes`).
3. The workers' sketches are added up (`parts`).

A *pane* is a key's events between two neighbouring times at which a result begins or ends. A cut-off acts
within its pane. Running results and sliding windows are put together from panes, and there each pane's
forgets are applied to the panes before it (`folding`).
"""
