"""Everything that is shuffled or kept in state: a version byte, a tag, then fields in Beam's standard coders.

Times are microseconds. A `Span` is a window's start and end.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

from apache_beam import coders, typehints

from beam_sketches.model.batch import Batch
from beam_sketches.sketches.stored import FormatError
from beam_sketches.transforms.packing import unpack

VERSION = 1

Span = tuple[int, int]
#: The type of an (address, record) pair.
ADDRESSED = typehints.KV[bytes, bytes]


class Address(NamedTuple):
    """What a shuffle groups by. A lane is a part of a key's items that is put in order by itself."""

    key: bytes
    lane: int = 0
    span: Span = (0, 0)
    tick: int = 0


class Chunk(NamedTuple):
    """A lane's share of some events of one window.

    `ticks` (the results that the events bear on) and `erases` (whether any is a forget) speak for
    the other lanes' shares too, so that all lanes give the same results.
    """

    span: Span
    ticks: list[int]
    erases: bool = False
    size: int = 0
    events: bytes = b""


class Saved(NamedTuple):
    """A lane's sketches for one window. `floor` is the last time in the sketches that they continue."""

    span: Span
    floor: int
    sketches: list[bytes]


class Cursor(NamedTuple):
    """A streaming lane's progress.

    It has applied the events before `frontier`, will next do so at `target`, and has sent `reports`
    reports. `owed` has each open window with the first and last tick still to give.
    """

    frontier: int
    target: int
    reports: int
    owed: list[tuple[Span, int, int]]


class Report(NamedTuple):
    """A lane's numbered message: a `Saved` as of `tick`, or with none, word that all through `tick` is sent.

    A `lasting` one is the lane's last, and holds for later ticks too.
    """

    lane: int
    number: int
    tick: int
    saved: bytes = b""
    lasting: bool = False


class Ledger(NamedTuple):
    """Each lane's count of reports with no gap and the tick they complete, and the reports after a gap."""

    counts: list[int]
    through: list[int]
    early: list[tuple[int, int, int]]


_INT, _BYTES, _BOOL = coders.VarIntCoder(), coders.BytesCoder(), coders.BooleanCoder()
_SPAN, _INTS = coders.TupleCoder([_INT, _INT]), coders.ListCoder(_INT)
_FIELDS: dict[Any, tuple[bytes, list[Any]]] = {
    Address: (b"A", [_BYTES, _INT, _SPAN, _INT]),
    Chunk: (b"C", [_SPAN, _INTS, _BOOL, _INT, _BYTES]),
    Saved: (b"S", [_SPAN, _INT, coders.ListCoder(_BYTES)]),
    Cursor: (b"U", [_INT, _INT, _INT, coders.ListCoder(coders.TupleCoder([_SPAN, _INT, _INT]))]),
    Report: (b"R", [_INT, _INT, _INT, _BYTES, _BOOL]),
    Ledger: (b"L", [_INTS, _INTS, coders.ListCoder(coders.TupleCoder([_INT] * 3))]),
}
_WRITERS = {
    kind: (bytes([VERSION]) + tag, coders.TupleCoder(fields).get_impl())
    for kind, (tag, fields) in _FIELDS.items()
}
_READERS = {head: (kind, coder) for kind, (head, coder) in _WRITERS.items()}


def dump(record: tuple) -> bytes:
    """A record's bytes."""
    head, coder = _WRITERS[type(record)]
    return head + coder.encode(tuple(record))


def load(data: bytes) -> Any:
    """The record whose `dump` gave `data`."""
    if data[:2] not in _READERS:
        if data and data[0] > VERSION:
            raise FormatError(
                f"the pipeline's state has format version {data[0]}, newer than the version {VERSION} "
                "that this release reads; upgrade beam-sketches"
            )
        raise FormatError(f"the pipeline's state is damaged: no record starts with {data[:2]!r}")
    kind, coder = _READERS[data[:2]]
    return kind._make(coder.decode(data[2:]))


def events_of(chunks: Sequence[Chunk]) -> Batch:
    """The chunks' events, end to end."""
    return unpack([chunk.events for chunk in chunks], [chunk.size for chunk in chunks])
