"""The sketches. Nothing here knows of Beam."""
