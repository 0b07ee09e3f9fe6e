"""The keywords that `ReadEvents` and `bs.read` share, checked."""

import os
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

from beam_sketches.formats.layout import Layout
from beam_sketches.model.quantities import to_micros

Files = str | os.PathLike[str] | Iterable[str | os.PathLike[str]]


def request(
    caller: str,
    files: Files,
    columns: Mapping[str, str | int | None],
    forget_when: str | Iterable[str],
    window: float | None,
    **spelling: Any,
) -> tuple[list[str], Layout, int | None]:
    """The files' patterns, their layout, and the windows' length in microseconds."""
    patterns = [os.fspath(file) for file in ([files] if isinstance(files, str | os.PathLike) else files)]
    if not patterns:
        raise ValueError(f"{caller} needs at least one file")
    names: dict[str, Any] = {role: str(name) for role, name in columns.items() if name is not None}
    words = tuple(forget_when.split(",") if isinstance(forget_when, str) else forget_when)
    layout = Layout(**names, forget_when=words, **spelling)
    if window is None:
        return patterns, layout, None
    if (micros := to_micros(window, "window")) <= 0:
        raise ValueError(f"window must be a microsecond or more, not {window}")
    return patterns, replace(layout, time=layout.time or "time"), micros
