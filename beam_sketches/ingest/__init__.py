"""The one way from rows to events.

Every source gives columns by role: item, op, value, time, seq. `events.Ingest` says what they mean, and gives
a `Batch` and the reasons for the rows that it refuses. The sources of Python's objects are here (`objects`,
`iterables`), and those of files are in `formats`. All that differs between entrances is in `conventions`.
"""
