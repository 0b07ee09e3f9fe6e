"""What the user is told of each erasure request, and of all together."""

from collections import Counter
from collections.abc import Sequence
from typing import Literal, NamedTuple

import numpy as np

from beam_sketches.erasure.occurrences import Occurrences
from beam_sketches.erasure.requests import Requests
from beam_sketches.model.counting import RULES
from beam_sketches.model.errors import InputError
from beam_sketches.model.items import Item, item_text
from beam_sketches.model.notices import inform, note, warn

Matched = Literal["yes", "no", "unknown"]


class Receipt(NamedTuple):
    """Whether the request at a line of a list matched an item. It is erased in any case."""

    file: str
    line: int
    matched: Matched


def receipts_for(
    requests: Requests, found: Occurrences, from_saved: bool, of_groups: bool = False
) -> list[Receipt]:
    """Each request's receipt. It also says how many matched, and warns of what they may have missed.

    `from_saved` is whether some of the events were in saved sketches, and so were not seen by this run.
    `of_groups` is whether the requests were for groups, and not for items.
    """
    require_read_for_sure(requests, found)
    matched = _matched(requests, found, from_saved)
    _say_how_many(Counter(matched.values()), requests.items, "a group" if of_groups else "an item")
    _warn_of_other_spellings(requests, found.respelled, from_saved)
    _note_groups(requests, found, matched)
    return [
        Receipt(request.file, request.line, matched[request.item]) for request in requests.listed.requests
    ]


def receipt_columns(receipts: Sequence[Receipt]) -> dict[str, list[object]]:
    """The columns of a receipt's table. That of the lists' names is left out where there is only one list."""
    columns: dict[str, list[object]] = {
        name: [getattr(receipt, name) for receipt in receipts] for name in Receipt._fields
    }
    if len(set(columns["file"])) <= 1:
        del columns["file"]
    return columns


def require_read_for_sure(requests: Requests, found: Occurrences) -> None:
    """Refuse a list that looks like a table, unless one of its whole lines is known to be an item."""
    if not requests.listed.doubtful:
        return
    met = found.held | found.inserted | found.reduced | set(np.flatnonzero(requests.met_in_events).tolist())
    items = requests.standing_for(met)
    with_items = {request.file for request in requests.listed.requests if request.item in items}
    for name in requests.listed.doubtful:
        if name not in with_items:
            raise InputError(
                f"--forget: {name} looks like a table, and none of its whole lines is known to be an item; "
                "name its column with --forget-column, or write it as a CSV file with the one column 'item'"
            )


def _note_groups(requests: Requests, found: Occurrences, matched: dict[Item, Matched]) -> None:
    """A person may be a group, where the items are that person's sessions or pages."""
    for name, numbers in found.in_groups.items():
        count = sum(matched[item] != "yes" for item in requests.standing_for(numbers))
        if count:
            note(
                f"{count:,} of the erasure requests are values of the group's column {name!r}, whose rows "
                f"stay; `beam-sketches erase --group {name}` removes those"
            )


def _matched(requests: Requests, found: Occurrences, from_saved: bool) -> dict[Item, Matched]:
    """Where a sketch cannot tell whether it had an item, the events that the run has seen may."""
    only_inserted = found.inserted - found.reduced
    held = found.held | set(np.flatnonzero(requests.met_in_events).tolist())
    held |= found.perhaps_held & only_inserted
    unknown = found.perhaps_held if from_saved else found.perhaps_held & found.inserted
    matched: dict[Item, Matched] = dict.fromkeys(requests.different, "no")
    matched.update(dict.fromkeys(requests.standing_for(unknown), "unknown"))
    matched.update(dict.fromkeys(requests.standing_for(held), "yes"))
    return matched


def _say_how_many(counts: Counter[Matched], items: Sequence[Item], what: str) -> None:
    summary = f"{counts['yes']:,} of {counts.total():,} erasure requests matched {what}"
    if not counts:
        warn("--forget lists no item")
    elif counts["unknown"]:
        inform(
            f"{summary}; {counts['unknown']:,} more may have, and are erased all the same: "
            "`unknown` says only "
            "that a full sketch cannot tell whether an item was ever counted"
        )
    elif counts["yes"]:
        inform(summary)
    else:
        first = f"{item_text(items[0])!r:.100}"
        note(f"{summary}: they matched nothing. Items are compared as text, and the first is {first}")


def _warn_of_other_spellings(requests: Requests, respelled: dict[int, set[str]], from_saved: bool) -> None:
    """`respelled` has the items that occur in another spelling, with the rules that would catch it."""
    missed = requests.standing_for(respelled)
    affected = [request for request in requests.listed.requests if request.item in missed]
    if not affected:
        return
    needed = set(requests.rules).union(*respelled.values())
    rules = ",".join(rule for rule in RULES if rule in needed)
    if from_saved:
        remedy = (
            "saved sketches cannot be normalized afterwards, so list those spellings too, "
            f"or build them with --normalize {rules}"
        )
    else:
        remedy = f"--normalize {rules} erases those too"
    first = affected[0]
    warn(
        f"for {len(affected):,} of the erasure requests, the item also occurs in another spelling, "
        f"which is not erased (the first is at {first.file}, line {first.line}); {remedy}"
    )
