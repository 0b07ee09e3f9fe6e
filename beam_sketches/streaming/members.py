"""The keys on a roster, each with what it may hold, so that a request goes only where it can erase.

An item's fingerprint is 16 bits of its hash. A key with more than `MOST_ITEMS` fingerprints has none
listed, and gets every request.
"""

from collections import defaultdict
from collections.abc import Iterable, Iterator

import numpy as np

from beam_sketches.lanes.chunks import Span
from beam_sketches.lanes.plan import END, GLOBAL, Plan
from beam_sketches.model.batch import Batch
from beam_sketches.model.quantities import NO_TIME
from beam_sketches.model.times.spans import longest
from beam_sketches.streaming.messages import Member, Members

MOST_ITEMS = 1024
_FINGERPRINT = np.dtype("<u2")
_POSSIBLE_FINGERPRINTS = 2**16
#: The `items` of a member that may hold any item.
_ANY_ITEM = b""


def _fingerprints(batch: Batch) -> np.ndarray:
    return batch.hashes(0).astype(_FINGERPRINT)


def _as_items(fingerprints: np.ndarray) -> bytes:
    """The `items` of a member with these fingerprints, which may repeat."""
    distinct = np.unique(fingerprints)
    return distinct.tobytes() if len(distinct) <= MOST_ITEMS else _ANY_ITEM


def member_for(plan: Plan, address: bytes, span: Span, newest: int, insertions: Batch | None) -> Member:
    """The member for a key that took insertions up to the time `newest`.

    `insertions` is None if the key took an earlier sketch, whose items are unknown.
    """
    if span != GLOBAL:
        _, end = span
        until = end + plan.allowed_lateness
    elif plan.expire_after is None or newest == NO_TIME:
        until = END
    else:
        until = newest + plan.expire_after + longest(plan.every)
    items = _ANY_ITEM if insertions is None else _as_items(_fingerprints(insertions))
    return Member(address, until, items=items)


def merged(records: Iterable[Member | Members]) -> list[Member]:
    """One member for each key in the records."""
    by_address: dict[bytes, list[Member]] = defaultdict(list)
    for record in records:
        if isinstance(record, Members):
            for member in map(Member._make, record.members):
                by_address[member.address].append(member)
        else:
            by_address[record.address].append(record)
    return [entries[0] if len(entries) == 1 else _merge_entries(entries) for entries in by_address.values()]


def _merge_entries(entries: list[Member]) -> Member:
    """Several entries for one key as one, with all their items and the latest `until`."""
    item_lists = [entry.items for entry in entries]
    if _ANY_ITEM in item_lists:
        items = _ANY_ITEM
    else:
        items = _as_items(np.frombuffer(b"".join(item_lists), _FINGERPRINT))
    until = max(entry.until for entry in entries)
    return Member(entries[0].address, until, items=items)


def shares(members: Iterable[Member], requests: Batch, by_item: bool) -> Iterator[tuple[list[bytes], Batch]]:
    """Groups of keys' addresses, each with the requests that may erase something in those keys.

    Without `by_item`, every key gets every request.
    """
    fingerprints = _fingerprints(requests)
    is_requested = np.zeros(_POSSIBLE_FINGERPRINTS, bool)
    is_requested[fingerprints] = True

    # Keys are grouped by which of the requested fingerprints they have. Those under None get all requests.
    addresses_by_matches: dict[bytes | None, list[bytes]] = defaultdict(list)
    for member in members:
        matches = None
        if by_item and member.items != _ANY_ITEM:
            items = np.frombuffer(member.items, _FINGERPRINT)
            matches = items[is_requested[items]].tobytes()
        addresses_by_matches[matches].append(member.address)

    for matches, addresses in addresses_by_matches.items():
        if matches is None:
            yield addresses, requests
        elif matches:
            is_match = np.isin(fingerprints, np.frombuffer(matches, _FINGERPRINT))
            yield addresses, requests[is_match]
