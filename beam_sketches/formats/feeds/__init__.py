"""Change feeds. Files and the `ParseChanges` transform share the way from a message to its events:

`messages` unwraps it, `dialects` finds its changes of rows, `tables` picks those that are wanted, and
`effects` says what each does to the counts, with `values` and `padding` to read its rows. `reader`
adds what files allow: `order`, `replays` and `history`.
"""
