"""`describe`: what a store or a saved file holds, from its footers and its history."""

from typing import Any

from beam_sketches.formats import storage
from beam_sketches.jobs.observer import Observer, observing
from beam_sketches.jobs.spec import DescribeSpec
from beam_sketches.model.quantities import span_text
from beam_sketches.model.times.zones import time_text
from beam_sketches.store import files
from beam_sketches.store.contents import Contents, contents_of
from beam_sketches.store.history import ERASE, Entry


def describe(spec: DescribeSpec, observer: Observer) -> list[dict[str, Any]]:
    """For each of the spec's stores and files, the object that --json prints."""
    with observing(observer):
        storage.use_options(spec.beam)
        return [_as_fields(path, contents_of(path)) for path in files.find_saved(spec.files)]


def _as_fields(path: str, contents: Contents) -> dict[str, Any]:
    description = contents.description
    counting = description.counting
    zone = counting.time_zone
    windows = contents.windows
    return {
        "path": path,
        "columns": contents.columns,
        "group": list(description.groups),
        "item": list(description.item),
        "time_zone": zone or "UTC",
        "unit": counting.unit,
        "normalize": list(counting.normalize),
        "sketches": contents.sketches,
        "window": _span(contents),
        "windows": len(windows),
        "start": time_text(min(window.start for window in windows), zone) if windows else None,
        "end": time_text(max(window.end for window in windows), zone) if windows else None,
        "rows": contents.rows,
        "files": contents.files,
        "bytes": contents.size,
        "history": [_entry_fields(entry, zone) for entry in contents.history.entries],
    }


def _span(contents: Contents) -> str | None:
    """The value of --window that gives the windows, if one does."""
    if contents.description.calendar:
        return contents.description.calendar.span
    lengths = {window.end - window.start for window in contents.windows}
    return span_text(lengths.pop()) if len(lengths) == 1 else None


def _entry_fields(entry: Entry, zone: str | None) -> dict[str, Any]:
    fields: dict[str, Any] = {
        "time": time_text(entry.time, zone),
        "action": entry.action,
        "written": entry.written,
        "removed": entry.removed,
    }
    if entry.action == ERASE:
        fields["requests"] = entry.requests
        fields["sha256"] = list(entry.sha256)
        fields["remembered"] = bool(entry.hashes)
        fields["group"] = entry.group
    else:
        fields["inputs"] = len({file.path_hash for file in entry.files})
        fields["write_id"] = entry.write_id
    return fields
