"""Change feeds: the messages in which Debezium, Maxwell, Canal and wal2json report changes of a table's rows.

Files and the `ParseChanges` transform share the way from a message to its events:

- `messages` unwraps the message, and `dialects` finds its changes of rows.
- `tables` picks the changes that are wanted.
- `effects` says what each does to the counts, with `values` and `padding` to read its rows.

`reader` adds what only files allow. It drops repeated changes (`replays`), puts the rest in the database's
order (`order`), and reads the files again where one message does not say enough (`history`).
"""
