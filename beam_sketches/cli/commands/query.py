"""`query`: new questions, erasures and unions, for saved sketches."""

import os
from argparse import Namespace
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

from beam_sketches.cli.answers import Questions, Result, answer
from beam_sketches.cli.messages import collecting_warnings, say, say_all
from beam_sketches.cli.output.delivery import Findings, deliver
from beam_sketches.cli.output.figures import check_suffix
from beam_sketches.cli.running.erasures.lists import read_requests
from beam_sketches.cli.running.erasures.requests import Matches, Requests
from beam_sketches.cli.running.erasures.sightings import Sightings, has_binary_ids, named_items
from beam_sketches.cli.running.inputs import check_outputs
from beam_sketches.formats import storage
from beam_sketches.formats.files import find_files
from beam_sketches.formats.saved import SavedFile, Scope, load, require_alike
from beam_sketches.ingest.layout import Layout
from beam_sketches.ingest.times import parse_time
from beam_sketches.model.errors import InputError, UsageError
from beam_sketches.model.times.zones import time_text
from beam_sketches.sketches.base import Sketch
from beam_sketches.sketches.union import union_each


class _SavedRecord(NamedTuple):
    """One record of one file."""

    scope: Scope
    path: str
    file: SavedFile


def run(options: Namespace) -> None:
    storage.use_options(options.beam)
    paths = _paths(options.files)
    # Only the whole of a file, with its items erased, may take its place.
    whole = len(paths) == 1 and (options.since, options.until, options.union) == (None, None, None)
    inputs = (options.forget or []) + ([] if whole else paths)
    check_suffix(options.output)
    check_outputs(options, inputs, paths[0])
    files = {path: load(path) for path in paths}
    description = (
        require_alike({path: file.description for path, file in files.items() if file})
        if any(files.values())
        else files[paths[0]].description
    )
    terms, asked = description.terms, bool(options.forget or options.count)
    binary = asked and has_binary_ids(sketches for file in files.values() for sketches in file.values())
    layout = Layout(options.item or None)
    layout = layout.parted() or layout
    requests = Requests(read_requests(options.forget, options.forget_column, layout), terms.normalize, binary)
    questions = Questions.of(options).about(len(layout.parts), terms, binary)
    matches, sightings = list[Matches](), Sightings()
    saved, results, remarks = SavedFile(), list[Result](), list[str]()
    saved.description = replace(description, groups=()) if options.union in ("groups", "all") else description
    for scope, parts in _outputs(
        _chosen(files, options.since, options.until, terms.time_zone), options.union
    ):
        lists, found = zip(*(requests.applied_to(part.file[part.scope]) for part in parts), strict=True)
        sketches = _added(parts, lists, remarks)
        matches += found
        if options.forget:
            requests.lookout.look_at_names(named_items(sketches), sightings)
        result, warned = answer(scope, sketches, questions)
        results.append(({"file": parts[0].path} if len(paths) > 1 and not options.union else {}) | result)
        remarks += warned
        if options.save:
            if scope in saved:
                raise UsageError("several files have the same group and window, so --save needs --union")
            saved.add(scope, sketches)
    say_all("warning", remarks)
    receipts = requests.report(matches, sightings, saved=True) if options.forget else []
    deliver(Findings(results, saved, paths, receipts), options)
    if options.forget and not (whole and options.save):
        names = f"{paths[0]} is" if len(paths) == 1 else "the files are"
        how = f"add --save {paths[0]}" if whole else "run `query FILE --forget ... --save FILE` on each"
        say(f"note: {names} unchanged; {how} to erase the items there too")


def _paths(patterns: Sequence[str]) -> list[str]:
    seen: dict[object, str] = {}
    for pattern in patterns:
        for path in [pattern] if storage.is_special(pattern) else [f.path for f in find_files([pattern])]:
            identity = path if storage.is_remote(path) else os.stat(path)[1:3]  # inode and device
            if identity in seen:
                again = (
                    f"{path} is given twice"
                    if seen[identity] == path
                    else f"{path} is {seen[identity]} again"
                )
                raise UsageError(f"{again}, so its windows would count twice")
            seen[identity] = path
    return list(seen.values())


def _chosen(
    files: dict[str, SavedFile], since_text: str | None, until_text: str | None, zone: str | None
) -> list[_SavedRecord]:
    """The records whose windows lie within the times."""
    since, until = (None if text is None else parse_time(text, zone) for text in (since_text, until_text))
    parts = [_SavedRecord(scope, path, file) for path, file in files.items() for scope in file]
    kinds = {(part.scope.group is None, part.scope.start is None): part.path for part in parts}
    if len(kinds) > 1:
        one, other, *_ = kinds.values()
        raise InputError(f"{one} and {other} differ in whether they have groups or windows")
    if since is None and until is None:
        return parts
    if since is not None and until is not None and since >= until:
        raise UsageError("--since must be before --until")
    chosen, cut = [], set()
    for part in parts:
        _, start, end = part.scope
        if start is None or end is None:
            raise UsageError(
                f"--since and --until choose windows, and {part.path} was saved without --window"
            )
        first, last = start if since is None else since, end if until is None else until
        if first <= start and end <= last:
            chosen.append(part)
        elif first < end and start < last:
            cut.add(
                f"the window from {time_text(start, zone)} to {time_text(end, zone)} lies partly outside, "
                "and is left out"
            )
    say_all("note", sorted(cut))
    if parts and not chosen:
        say("warning: no saved window lies within --since and --until")
    return chosen


def _outputs(parts: Sequence[_SavedRecord], union: str | None) -> list[tuple[Scope, list[_SavedRecord]]]:
    """Each result's scope, and the records that it adds up."""
    if union is None:
        return sorted(((part.scope, [part]) for part in parts), key=lambda output: output[0].order())
    sums = defaultdict(list)
    for part in parts:
        sums[{"time": part.scope[:1], "groups": part.scope[1:], "all": ()}[union]].append(part)
    return sorted(
        ((_covering(some, union == "time"), some) for some in sums.values()), key=lambda o: o[0].order()
    )


def _covering(parts: Sequence[_SavedRecord], grouped: bool) -> Scope:
    starts, ends = (
        [t for t in times if t is not None] for times in zip(*(p.scope[1:] for p in parts), strict=True)
    )
    return Scope(
        parts[0].scope.group if grouped else None, min(starts, default=None), max(ends, default=None)
    )


def _added(parts: Sequence[_SavedRecord], lists: Sequence[list[Sketch]], remarks: list[str]) -> list[Sketch]:
    if len(lists) == 1:
        return lists[0]
    remarks += _copies(parts)
    try:
        with collecting_warnings(remarks):
            return union_each(lists)
    except ValueError as error:
        names = list(dict.fromkeys(part.path for part in parts))
        raise InputError(
            f"cannot add up {', '.join(names[:5])}{', ...' * (len(names) > 5)}: {error}"
        ) from error


def _copies(parts: Sequence[_SavedRecord]) -> Iterator[str]:
    seen: dict[tuple[Scope, tuple[bytes, ...]], str] = {}
    for scope, path, file in parts:
        if (first := seen.setdefault((scope, tuple(file.stored[scope])), path)) != path:
            yield f"{path} and {first} hold the same sketches for a window, and both are counted"
