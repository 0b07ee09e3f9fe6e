"""A job's answers: asking the sketches, holding the results, and writing them as a table or a page.

A result is a dict that covers one scope. It may have these fields, in this order:

- `file`, `group`, and `start` and `end` in microseconds
- `events`, and of those the `insertions`, `forgets`, `contractions` and `deletions`
- the figures `distinct`, `total` and `entropy`, and `moments`, a dict of figures by p
- the lists `top`, `counts`, `heavy` and `sample`, whose figures each have an `item`
- `histogram`, a list of figures that each have the `least` and the `most` count of their items
- with --cohorts, in place of all those: `retained`, a figure for this window and for each later one
- `late`, `skipped` and `bad_rows`, which count events and rows

A figure is a dict of an `Estimate`'s fields. With --exact it also has the `truth`.
"""
