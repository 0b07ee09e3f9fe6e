import random

import pytest

from beam_sketches.bounded.combining import parts


@pytest.fixture(autouse=True)
def fixed_salts(monkeypatch):
    """Each test flips the same coins in every run."""
    monkeypatch.setattr(parts, "salts", random.Random(0))
