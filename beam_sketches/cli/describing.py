"""What `describe` finds, as text."""

import re
from collections.abc import Iterator
from typing import Any

from beam_sketches.cli.text import aligned_lines
from beam_sketches.model.printable import plural, printable
from beam_sketches.model.quantities import format_memory
from beam_sketches.results.tables import TextTable

#: So many of the last entries of a history are listed.
_MOST_ENTRIES = 20
#: Matches the ".25" of "12:00:00.25Z".
_FRACTION = re.compile(r"\.\d+")


def as_text(found: dict[str, Any]) -> Iterator[str]:
    """The lines for one store or file."""
    facts = _facts(found)
    width = max(map(len, facts))
    for label, value in facts.items():
        yield f"{label:<{width}}   {printable(value)}"
    history = found["history"]
    if history:
        yield ""
        rows = [
            [_FRACTION.sub("", entry["time"]), entry["action"], printable(_details(entry))]
            for entry in history[-_MOST_ENTRIES:]
        ]
        yield from aligned_lines(TextTable(["Time", "Action", "Details"], rows, left_aligned=(0, 1, 2)))
    if len(history) > _MOST_ENTRIES:
        yield f"These are the last {_MOST_ENTRIES} of {len(history):,} entries; --json gives all."


def _facts(found: dict[str, Any]) -> dict[str, str]:
    windows = "none"
    if found["windows"]:
        spans = f" of --window {found['window']}" if found["window"] else ""
        windows = f"{found['windows']:,}{spans}, from {found['start']} to {found['end']}"
    sizes = [plural(found["rows"], "row"), plural(found["files"], "file"), plural(found["bytes"], "byte")]
    return {
        "Path": found["path"],
        "Columns": ", ".join(f"{name} ({kind})" for name, kind in found["columns"].items()),
        "Item": ",".join(found["item"]) or "not known",
        "Time zone": found["time_zone"],
        "Unit": str(found["unit"] or "none"),
        "Rules": ",".join(found["normalize"]) or "none",
        "Sketches": ", ".join(map(_sketch_text, found["sketches"].values())) or "none",
        "Windows": windows,
        "Size": ", ".join(sizes),
    }


def _sketch_text(sketch: dict[str, Any]) -> str:
    parameters = {name: value for name, value in sketch.items() if name != "family"}
    if "memory" in parameters:
        parameters["memory"] = format_memory(parameters["memory"])
    return f"{sketch['family']}({', '.join(f'{name}={value}' for name, value in parameters.items())})"


def _details(entry: dict[str, Any]) -> str:
    parts = []
    if entry.get("inputs"):
        parts.append(plural(entry["inputs"], "input file"))
    if entry.get("write_id"):
        parts.append(f"id {entry['write_id']}")
    if entry.get("requests") is not None:
        parts.append(plural(entry["requests"], "request"))
    if entry.get("group"):
        parts.append(f"values of {entry['group']}")
    if entry.get("remembered"):
        parts.append("remembered")
    parts.append(f"{plural(entry['written'], 'file')} written")
    if entry["removed"]:
        parts.append(f"{entry['removed']:,} removed")
    parts += [f"sha256 {digest}" for digest in entry.get("sha256", ())]
    return ", ".join(parts)
