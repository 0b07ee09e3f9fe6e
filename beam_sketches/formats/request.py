"""Checks the keywords that the transforms and `bs.read` share, and turns them into a `Layout`."""

import os
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

from beam_sketches.ingest.layout import PARTED, STANDARD_COLUMNS, Layout
from beam_sketches.ingest.names import with_keywords
from beam_sketches.model.counting import CountingSettings, counting_settings
from beam_sketches.model.quantities import flag, to_micros
from beam_sketches.model.times.spans import LENGTHS, Step, read_span, step_of

#: A path, a glob or a directory, or several of those.
Files = str | os.PathLike[str] | Iterable[str | os.PathLike[str]]
#: A column's name or number; or several, for a composite item or group, or the parts of a time.
Columns = str | int | Sequence[str | int]

#: The keywords that name columns, and those that list words of the op column.
_COLUMN_KEYWORDS = (*STANDARD_COLUMNS, "group", "forget_if")
_WORD_KEYWORDS = ("forget_when", "retract_when")


class Request(NamedTuple):
    """What a call asks to read."""

    #: The paths, globs or directories.
    patterns: list[str]
    layout: Layout
    #: The windows to put the events in, if any.
    window: Step | None


def layout_from(**keywords: Any) -> Layout:
    """The layout that keywords describe. They are the fields of `Layout` and of `CountingSettings`."""
    for keyword in _COLUMN_KEYWORDS:
        if keywords.get(keyword) is not None:
            keywords[keyword] = _column_names(keywords[keyword], keyword)
    for keyword in _WORD_KEYWORDS:
        if keyword in keywords:
            keywords[keyword] = _words(keywords[keyword])
    flag(keywords.get("skip_empty", False), "skip_empty")  # raises unless it is True or False
    settings = {name: keywords.pop(name) for name in CountingSettings.__annotations__ if name in keywords}
    try:
        return Layout(**keywords, counting=counting_settings(**settings))
    except ValueError as error:
        raise ValueError(with_keywords(str(error))) from None


def _column_names(columns: object, keyword: str) -> str | tuple[str, ...]:
    """A keyword's column as text, or its several columns where the keyword allows that."""
    if isinstance(columns, tuple | list) and keyword in PARTED:
        return tuple(map(str, columns))
    if isinstance(columns, tuple | list) or callable(columns):
        raise TypeError(f"{keyword} takes the name of one field or column, not {columns!r:.80}")
    return str(columns)


def _words(words: str | Iterable[object]) -> tuple[str, ...]:
    """The words of a list, or of a text such as "delete,close"."""
    if isinstance(words, str):
        words = words.split(",")
    return tuple(map(str, words))


def span_named(text: str, name: str) -> int | str:
    """Reads a span such as "6h" or "month", as the command line does. `name` is the keyword that gave it."""
    span = read_span(text)
    if not span:
        raise ValueError(
            f'{name} takes seconds, a span such as "6h", or one of {", ".join(LENGTHS)}, not {text!r:.80}'
        )
    return span


def request(caller: str, arguments: Mapping[str, Any]) -> Request:
    """Checks the `arguments` of the function named `caller`, which passes its `locals()`."""
    files = arguments["files"]
    if isinstance(files, str | os.PathLike):
        files = [files]
    patterns = [os.fspath(file) for file in files]
    if not patterns:
        raise ValueError(f"{caller} needs at least one file")

    layout_keywords = {*Layout.__annotations__, *CountingSettings.__annotations__}
    layout = layout_from(**{name: value for name, value in arguments.items() if name in layout_keywords})

    window = arguments["window"]
    if window is None:
        return Request(patterns, layout, window=None)
    span = span_named(window, "window") if isinstance(window, str) else to_micros(window, "window")
    if isinstance(span, int) and span <= 0:
        raise ValueError(f"window must be a microsecond or more, not {window}")
    layout = replace(layout, time=layout.time or None, timed=True)
    return Request(patterns, layout, step_of(span, layout.counting.time_zone))
