"""Files to batches of events, and sketches to and from Avro files."""
