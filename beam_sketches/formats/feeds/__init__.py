"""Change feeds: `dialects` says what each message does to a row, and `reader` makes events of that."""
