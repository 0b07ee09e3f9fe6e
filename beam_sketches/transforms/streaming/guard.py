"""Stops an updated job whose keys would silently start again from nothing.

Two edits do that: one that changes the bytes of the keys, and one that renames the step with the state.
A step of its own, whose name and key never change, remembers both. The lanes read its output, so where
a runner retries its failure for ever, their watermark stands still and they give no result.
"""

import json
import math
import time
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import apache_beam as beam
from apache_beam.pvalue import PCollection

from beam_sketches.lanes.plan import Plan
from beam_sketches.model.notices import Log
from beam_sketches.streaming.messages import Fresh
from beam_sketches.transforms.common import metrics
from beam_sketches.transforms.common.records import ADDRESSED, dump, load
from beam_sketches.transforms.common.surroundings import is_resumed
from beam_sketches.transforms.streaming import state
from beam_sketches.transforms.streaming.state import ValueState

#: What must not change about a job, by name. They are sent and stored as JSON.
_Facts = dict[str, str | bool]

_FACTS = state.value_param("facts")
#: The fact that says whether the steps' names are "nested" or "plain".
_STEPS = "steps"
#: The fact that says whether the job takes erasures. It alone may change.
_ERASURES = "erasures"
#: A bundle may be thrown away, so a worker describes its job again after so many seconds.
_DESCRIBE_EVERY = 60
_STAND_INS: dict[type, object] = {str: "k", bytes: b"k", int: 1, float: 1.0, bool: True}


def _stand_in(key: Any) -> Any:
    """A key of the same types, which says nothing of the user's data. Raises KeyError for other types."""
    if not isinstance(key, tuple):
        return _STAND_INS[type(key)]
    parts = [_stand_in(part) for part in key]
    is_named_tuple = hasattr(key, "_fields")
    return type(key)(*parts) if is_named_tuple else tuple(parts)


class _Describe(beam.DoFn):
    """Now and then, gives the facts of how this job names its steps and encodes its keys."""

    def __init__(self, plan: Plan, nested: bool) -> None:
        self._key_coder = plan.key_coder
        self._nested = nested
        self._described_at = -math.inf

    def process(self, element: tuple[bytes, bytes]) -> Iterator[tuple[bytes, bytes]]:
        if time.monotonic() < self._described_at + _DESCRIBE_EVERY:
            return
        self._described_at = time.monotonic()
        facts: _Facts = {"version": "1", _STEPS: "nested" if self._nested else "plain"}
        if self._key_coder is not None:
            address, _ = element
            with suppress(KeyError, TypeError, ValueError):  # The key is of a type that has no stand-in.
                key = self._key_coder.decode(load(address).key)
                stand_in = _stand_in(key)
                facts[repr(stand_in)] = self._key_coder.encode(stand_in).hex()
        yield b"", json.dumps(facts).encode()


class _Compare(beam.DoFn):
    """Fails if a fact differs from the stored one. Its only output tells rosters that their job is new."""

    def __init__(self, plan: Plan, has_erasures: bool, resumed: bool) -> None:
        self._plan = plan
        self._has_erasures = has_erasures
        self._resumed = resumed
        self._log = Log(plan.label)

    def process(
        self, element: tuple[bytes, bytes], facts: ValueState = _FACTS
    ) -> Iterator[tuple[bytes, bytes]]:
        _, data = element
        stored: _Facts = json.loads(facts.read() or b"{}")
        current: _Facts = json.loads(data)
        for name in stored.keys() & current.keys():
            if stored[name] != current[name]:
                raise ValueError(f"{self._plan.label} would lose its state: {_remedy(name, stored)}")
        self._warn_of_losses(stored)

        updated = stored | current | {_ERASURES: self._has_erasures}
        if updated != stored:
            facts.write(json.dumps(updated).encode())
        is_new_job = not stored and not self._resumed
        if self._plan.period and is_new_job:
            yield b"", dump(Fresh())

    def _warn_of_losses(self, stored: _Facts) -> None:
        """Warn if a resumed job has no state, or if new erasures cannot reach its old keys."""
        if self._resumed and not stored:
            metrics.count("resumed_without_state")
            self._log.warn(
                "the job was resumed, but this transform finds no sign of its earlier run. If it had counted "
                "anything, that may be lost, as it is when Flink stops a job with a savepoint; resume from "
                "an earlier checkpoint, and from now on take a savepoint and then cancel"
            )
        if self._has_erasures and self._plan.key_coder and stored.get(_ERASURES) is False:
            self._log.warn(
                "erasures were added to a running job, so a request reaches a key only once that has had "
                "another event; to reach the others, send each a forget of its own"
            )


def _remedy(changed_fact: str, stored: _Facts) -> str:
    """What the user has changed, and how to undo that."""
    if changed_fact != _STEPS:
        return (
            "its keys have other bytes than in the running job, as after a change of type hints; give "
            "key_type= the type that they had (typing.Any if none)"
        )
    if stored[_STEPS] == "plain":
        return 'with_exception_handling() or on_late="divert" has renamed its step; add pin_steps=True'
    return 'the running job has with_exception_handling() or on_late="divert" without pin_steps; keep it so'


def guard(plan: Plan, records: PCollection, pinned: bool, has_erasures: bool) -> PCollection:
    """Check a stream's (address, record) pairs against what the job was before.

    Returns the PCollection that the lanes or rosters must read. At most it has a `Fresh` record.
    """
    nested = (plan.tolerant or plan.divert) and not pinned
    facts = records | "Describe" >> beam.ParDo(_Describe(plan, nested)).with_output_types(ADDRESSED)
    compare = _Compare(plan, has_erasures, is_resumed(records.pipeline))
    return facts | "Guard" >> beam.ParDo(compare).with_output_types(ADDRESSED)
