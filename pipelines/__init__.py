"""Example pipelines. Run one from the repository's root: `python -m pipelines.embedding --help`."""
