"""`python -m beam_sketches` is the `beam-sketches` command."""

from beam_sketches.cli.main import run

run()
