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


def _fingerprints(batch: Batch) -> np.ndarray:
    return batch.hashes(0).astype(_FINGERPRINT)


def _listed(fingerprints: np.ndarray) -> bytes:
    fingerprints = np.unique(fingerprints)
    return fingerprints.tobytes() if len(fingerprints) <= MOST_ITEMS else b""


def member(plan: Plan, address: bytes, span: Span, newest: int, insertions: Batch | None) -> Member:
    """A key that took insertions up to the time `newest`, or with None, a sketch of unknown items."""
    if span != GLOBAL:
        until = span[1] + plan.allowed_lateness
    elif plan.expire_after is None or newest == NO_TIME:
        until = END
    else:
        until = newest + plan.expire_after + longest(plan.every)
    return Member(address, until, items=b"" if insertions is None else _listed(_fingerprints(insertions)))


def merged(records: Iterable[Member | Members]) -> list[Member]:
    """One member for each key in the records."""
    by_key: dict[bytes, list[Member]] = defaultdict(list)
    for record in records:
        for one in map(Member._make, record.members) if isinstance(record, Members) else [record]:
            by_key[one.address].append(one)
    return [some[0] if len(some) == 1 else _joined(some) for some in by_key.values()]


def _joined(some: list[Member]) -> Member:
    items = [one.items for one in some]
    listed = _listed(np.frombuffer(b"".join(items), _FINGERPRINT)) if all(items) else b""
    return Member(some[0].address, max(one.until for one in some), items=listed)


def shares(members: Iterable[Member], requests: Batch, by_item: bool) -> Iterator[tuple[list[bytes], Batch]]:
    """Keys, and the requests that may erase something in them. Without `by_item`, all get all."""
    fingerprints, asked = _fingerprints(requests), np.zeros(2**16, bool)
    asked[fingerprints] = True
    groups: dict[bytes | None, list[bytes]] = defaultdict(list)
    for one in members:
        items = np.frombuffer(one.items, _FINGERPRINT)
        groups[items[asked[items]].tobytes() if by_item and one.items else None].append(one.address)
    for matched, addresses in groups.items():
        if matched is None:
            yield addresses, requests
        elif matched:
            yield addresses, requests[np.isin(fingerprints, np.frombuffer(matched, _FINGERPRINT))]
