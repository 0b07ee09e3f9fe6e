"""The keywords that the transforms and `bs.read` share, checked."""

import os
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

from beam_sketches.ingest.layout import PARTED, STANDARD_COLUMNS, Layout
from beam_sketches.ingest.names import with_keywords
from beam_sketches.model.counting import CountingSettings, counting_settings
from beam_sketches.model.quantities import flag, to_micros
from beam_sketches.model.times.spans import LENGTHS, Step, read_span, step_of

Files = str | os.PathLike[str] | Iterable[str | os.PathLike[str]]


#: A column's name or number; or several, for a composite item or group, or the parts of a time.
Columns = str | int | Sequence[str | int]


def layout_from(**keywords: Any) -> Layout:
    """The layout that keywords describe."""
    for role in keywords.keys() & {*STANDARD_COLUMNS, "group", "forget_if"}:
        name = keywords[role]
        if isinstance(name, tuple | list) and role in PARTED:
            keywords[role] = tuple(map(str, name))
        elif isinstance(name, tuple | list) or callable(name):
            raise TypeError(f"{role} takes the name of one field or column, not {name!r:.80}")
        elif name is not None:
            keywords[role] = str(name)
    for name in keywords.keys() & {"forget_when", "retract_when"}:
        words = keywords[name]
        keywords[name] = tuple(map(str, words.split(",") if isinstance(words, str) else words))
    flag(keywords.get("skip_empty", False), "skip_empty")
    try:
        counting = counting_settings(
            **{name: keywords.pop(name) for name in keywords.keys() & CountingSettings.__annotations__}
        )
        return Layout(**keywords, counting=counting)
    except ValueError as error:
        raise ValueError(with_keywords(str(error))) from None


def span_named(text: str, name: str) -> int | str:
    """A keyword's span that is given as text, as on the command line."""
    if not (span := read_span(text)):
        raise ValueError(
            f'{name} takes seconds, a span such as "6h", or one of {", ".join(LENGTHS)}, not {text!r:.80}'
        )
    return span


def request(caller: str, arguments: Mapping[str, Any]) -> tuple[list[str], Layout, Step | None]:
    """From the `locals()` of a call: the files' patterns, their layout, and the windows."""
    files, window = arguments["files"], arguments["window"]
    patterns = [os.fspath(file) for file in ([files] if isinstance(files, str | os.PathLike) else files)]
    if not patterns:
        raise ValueError(f"{caller} needs at least one file")
    names = arguments.keys() & {*Layout.__annotations__, *CountingSettings.__annotations__}
    layout = layout_from(**{name: arguments[name] for name in names})
    if window is None:
        return patterns, layout, None
    span = span_named(window, "window") if isinstance(window, str) else to_micros(window, "window")
    if isinstance(span, int) and span <= 0:
        raise ValueError(f"window must be a microsecond or more, not {window}")
    return (
        patterns,
        replace(layout, time=layout.time or None, timed=True),
        step_of(span, layout.counting.time_zone),
    )
