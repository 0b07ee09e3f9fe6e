"""`query`: new questions, erasures and unions, for saved sketches."""

import os
from argparse import Namespace
from collections.abc import Iterable, Sequence
from dataclasses import replace

from beam_sketches.cli.answers import Questions, answer
from beam_sketches.cli.messages import ProgressBar, collecting_warnings, say, say_all
from beam_sketches.cli.output.delivery import Findings, deliver
from beam_sketches.cli.output.paths import check_outputs, check_overwriting
from beam_sketches.cli.results import ShelvedResults
from beam_sketches.cli.running.adding import Chosen, Entry
from beam_sketches.cli.running.erasures.lists import read_requests
from beam_sketches.cli.running.erasures.requests import Requests
from beam_sketches.cli.running.erasures.sightings import Sightings, has_binary_ids, named_items
from beam_sketches.formats import storage
from beam_sketches.ingest.layout import Layout
from beam_sketches.model.errors import InputError, UsageError
from beam_sketches.model.notices import listening
from beam_sketches.sketches.base import Sketch
from beam_sketches.sketches.union import RunningUnion
from beam_sketches.store.files import find_saved, selection_for
from beam_sketches.store.records import SavedFile, Selection


def run(options: Namespace) -> None:
    storage.use_options(options.beam)
    check_outputs(options)
    paths = _paths(options.files)
    # Only the whole of a file, with its items erased, may take its place.
    whole = len(paths) == 1 and (options.since, options.until, options.only, options.union) == (None,) * 4
    check_overwriting(options, (options.forget or []) + ([] if whole else paths), paths[0])
    if options.memory and not options.union:
        raise UsageError("--memory is the size of the sketches that --union makes")
    chosen = _chosen(paths, options)
    description, layout = chosen.description, Layout(options.item or None)
    layout, counting = layout.parted() or layout, description.counting
    binary = bool(options.forget or options.count) and has_binary_ids(map(chosen.sketches, chosen))
    requests = Requests(
        read_requests(options.forget, options.forget_column, layout), counting.normalize, binary
    )
    questions = Questions.of(options).about(len(layout.parts), counting, binary)
    saved, results, sightings, remarks = SavedFile(), ShelvedResults(), Sightings(), dict[str, None]()
    description = replace(description, erased=description.erased or bool(requests.items))
    grouped = options.union not in ("groups", "all")
    saved.description = (
        description if grouped else replace(description, groups=(), types=(), typed_keys=False)
    )
    with ProgressBar(len(chosen), "answering"):
        for entries in chosen.by_result(options.keep_last):
            with collecting_warnings(warned := list[str]()):
                (group, start, end), path, sketches = _added(
                    chosen, entries, requests, sightings, options.memory
                )
            scope = chosen.scope(group if grouped else None, start, end)
            if options.forget:
                requests.lookout.look_at_names(named_items(sketches), sightings)
            result, more = answer(scope, sketches, questions)
            results.add(scope, ({"file": path} if len(paths) > 1 and not options.union else {}) | result)
            remarks |= dict.fromkeys(warned + more)
            if options.save:
                if scope in saved:
                    raise UsageError(
                        "several files have the same group and window, so --save needs --union or --keep-last"
                    )
                saved.add(scope, sketches)
    say_all("warning", remarks)
    receipts = requests.report(sightings, saved=True) if options.forget else []
    deliver(Findings(results, saved, paths, receipts), options)
    if options.forget and not (whole and options.save):
        names = f"{paths[0]} is" if len(paths) == 1 else "the files are"
        how = f"add --save {paths[0]}" if whole else "run `query FILE --forget ... --save FILE` on each"
        say(f"note: {names} unchanged; {how} to erase the items there too")


def _paths(patterns: Sequence[str]) -> list[str]:
    seen: dict[object, str] = {}
    for path in find_saved(patterns):
        identity = os.stat(path)[1:3] if os.path.exists(path) else path  # inode and device
        if identity in seen:
            again = (
                f"{path} is given twice" if seen[identity] == path else f"{path} is {seen[identity]} again"
            )
            raise UsageError(f"{again}, so its windows would count twice")
        seen[identity] = path
    return list(seen.values())


def _chosen(paths: Sequence[str], options: Namespace) -> Chosen:
    selection, remarks = (
        selection_for(paths[0], options.since, options.until, options.only),
        dict[str, None](),
    )
    with listening(lambda n: remarks.setdefault(n.text)):
        chosen = Chosen(paths, selection, options.union)
    say_all("note", sorted(remark for remark in remarks if "partly outside" in remark))
    say_all("warning", (remark for remark in remarks if "partly outside" not in remark))
    if not chosen and selection != Selection():
        wanted = {
            "lies within --since and --until": options.since or options.until,
            "is of a group of --only": options.only,
        }
        say(f"warning: no saved window {' and '.join(filter(wanted.get, wanted))}")
    return chosen


def _added(
    chosen: Chosen, entries: Iterable[Entry], requests: Requests, sightings: Sightings, memory: int | None
) -> tuple[tuple[str, int, int], str, list[Sketch]]:
    """The group and times that some records cover, the first one's file, and their union after erasing."""
    total, starts, ends, paths = RunningUnion(memory), set[int](), set[int](), dict[str, None]()
    try:
        for entry in entries:
            paths[chosen.paths[entry.file]] = None
            starts.add(entry.start)
            ends.add(entry.end)
            sightings.add_matches(requests.erase_from(sketches := chosen.sketches(entry)))
            total.add(sketches)
            ProgressBar.advance()
        return (entry.group, min(starts), max(ends)), next(iter(paths)), total.result()
    except InputError:
        raise
    except ValueError as error:
        raise InputError(
            f"cannot add up {', '.join([*paths][:5])}{', ...' * (len(paths) > 5)}: {error}"
        ) from error
