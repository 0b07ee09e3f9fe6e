"""Modules that have moved since a release, and that users' imports and pickles may still name."""

import sys
from importlib import import_module

_MOVED = {
    "formats.errors": "model.errors",
    "formats.load": "store.load",
    "lanes.read": "in_process.read",
    "lanes.records": "lanes.chunks",
    "streaming.records": "streaming.messages",
    "transforms.lane": "lanes.lane",
}


def keep_earlier_paths() -> None:
    """Make each earlier path a second name of its module."""
    for earlier, now in _MOVED.items():
        sys.modules[f"beam_sketches.{earlier}"] = import_module(f"beam_sketches.{now}")
