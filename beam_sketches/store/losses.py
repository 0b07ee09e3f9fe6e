"""What a write with no mode loses by replacing a window."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping
from typing import NamedTuple

import numpy as np
import pyarrow.compute as pc

from beam_sketches.model.errors import InputError
from beam_sketches.model.notices import Level, Notice
from beam_sketches.model.printable import plural
from beam_sketches.sketches.many import sets
from beam_sketches.store.checks import OvertakenError, naming
from beam_sketches.store.names import Window, window_of
from beam_sketches.store.records import sketches_of
from beam_sketches.store.sketch_file import SketchFile, batches_in

_MOST_WINDOWS_NAMED = 3


class Replacement(NamedTuple):
    """The figures of a file that is replaced, and of the one that takes its place."""

    events_before: int
    groups_before: int
    events_after: int
    groups_after: int
    #: Whether any group has fewer events than it had, or is gone.
    loses: bool


def compare(old: SketchFile, new: SketchFile | None) -> Replacement | None:
    """The figures of two files. With no new one, the old one is removed. None if the old one is damaged."""
    try:
        before = _events_by_group(old.identified())
    except OvertakenError:
        raise
    except InputError:  # writing the window again is how it is mended
        return None
    after = _events_by_group(new) if new else Counter()
    loses = any(group not in after or after[group] < events for group, events in before.items())
    return Replacement(before.total(), len(before), after.total(), len(after), loses)


def _events_by_group(file: SketchFile) -> Counter[str]:
    """All of a record's sketches have had the same events, so only the first is opened."""
    by_group: Counter[str] = Counter()
    for records in batches_in(file):
        exact, others = sets.opened(sets.side_by_side([pc.list_element(sketches_of(records), 0)]))
        events = np.zeros(len(records), np.int64)
        for column in exact.columns:
            events[exact.places] = np.sum(list(column.tallies().values()), axis=0)
        with naming(file.path):
            for place, open_sketches in others.items():
                events[place] = open_sketches()[0].events
        by_group.update(dict(zip(records["group"].to_pylist(), events.tolist(), strict=True)))
    return by_group


def warnings_of(path: str, by_name: Mapping[str, Replacement], zone: str | None) -> list[Notice]:
    """One warning, if any window has lost something. The files with no window are taken together."""
    by_window: dict[Window | None, list[Replacement]] = defaultdict(list)
    for name, replacement in sorted(by_name.items()):
        by_window[window_of(name)].append(replacement)
    losses = [
        _loss_text(window, parts, zone)
        for window, parts in by_window.items()
        if any(part.loses for part in parts)
    ]
    if not losses:
        return []
    named = losses[:_MOST_WINDOWS_NAMED]
    if len(losses) > len(named):
        named.append(f"{len(losses) - len(named):,} more lost some too")
    text = (
        f"{path}: this write replaced sketches that had events which the new ones lack: {'; '.join(named)}. "
        "--mode append adds to what is stored, and --mode overwrite replaces it with no warning"
    )
    return [Notice(Level.WARNING, text)]


def _loss_text(window: Window | None, parts: Iterable[Replacement], zone: str | None) -> str:
    whole = Replacement(*map(sum, zip(*parts, strict=True)))  # type: ignore[arg-type]
    subject = f"the window from {window.text(zone)}" if window else "the store"
    before = plural(whole.events_before, "event")
    after = f"{whole.events_after:,}"
    if max(whole.groups_before, whole.groups_after) > 1 or whole.events_after >= whole.events_before:
        before += f" in {plural(whole.groups_before, 'group')}"
        after += f" in {whole.groups_after:,}"
    return f"{subject} had {before}, and now has {after}"
