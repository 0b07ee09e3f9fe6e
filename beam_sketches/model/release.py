"""The number of this release. `setup.py` reads it from here."""

RELEASE = "0.4.0"
