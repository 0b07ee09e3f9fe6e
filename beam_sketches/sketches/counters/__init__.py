"""Counters behind a prefilter (paper §5.1): the table inside `HeavyHitters`, `LevelSets` and `LpSampler`.

An item with a row is counted exactly from its admission on. What came before went into the prefilter,
so a row carries a low, a likely and a high count through every operation; a contraction can only
bring them closer. A full table evicts its smallest rows, which return their mass to the prefilter and
raise its threshold. Keys below `theta` are always admitted: at first that is all of them.

A table is built up from three classes. `RowArrays` (rows.py) holds the rows in memory, `BudgetedRows`
(eviction.py) adds the prefilter and makes room, and `Counters` (table.py) applies events and is stored.
"""
