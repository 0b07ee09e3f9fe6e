"""Change feeds: the messages in which Debezium, Maxwell, Canal and wal2json report changes of a table's rows.

Files and the `ParseChanges` transform share the way from a message to its events:

- `messages` unwraps the message, and `debezium` or `dialects` finds its changes of rows.
- `tables` picks the changes that are wanted.
- `effects` says what each does to the counts, with `values`, `padding` and `lookups` to read its rows.
- `snapshots` notices a table that is sent again.

`reader` adds what only files allow. It drops repeated changes (`replays`, `seen`), puts the rest in the
database's order (`order`, `events`), and reads the files again where one message does not say enough
(`history`, `truncations`).
"""
