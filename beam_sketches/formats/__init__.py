"""Reading files and change feeds as batches of events, and access to local and remote files."""
