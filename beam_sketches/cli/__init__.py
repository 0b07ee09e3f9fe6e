"""The beam-sketches command."""
