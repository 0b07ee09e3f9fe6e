"""Stops an updated job whose keys would silently start again from nothing.

Two edits do that: one that changes the bytes of the keys, and one that renames the step with the state.
A step of its own, whose name and key never change, remembers both. The lanes read its output, so where
a runner retries its failure for ever, their watermark stands still and they give no result.
"""

import json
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

_FACTS = state.value_param("facts")
_STEPS, _ERASURES = "steps", "erasures"
#: A bundle may be thrown away, so a worker describes its job again after so many seconds.
_AGAIN_AFTER = 60


def _stand_in(key: Any) -> Any:
    """A key of the same types, which says nothing of the user's data."""
    if isinstance(key, tuple):
        parts = [*map(_stand_in, key)]
        return type(key)(*parts) if hasattr(key, "_fields") else tuple(parts)
    return {str: "k", bytes: b"k", int: 1, float: 1.0, bool: True}[type(key)]


class _Describe(beam.DoFn):
    """Says how this job names its steps and spells its keys, now and then."""

    def __init__(self, plan: Plan, nested: bool) -> None:
        self._coder, self._nested, self._said = plan.key_coder, nested, -float("inf")

    def process(self, record: tuple[bytes, bytes]) -> Iterator[tuple[bytes, bytes]]:
        if time.monotonic() < self._said + _AGAIN_AFTER:
            return
        self._said, facts = time.monotonic(), {"version": "1", _STEPS: "nested" if self._nested else "plain"}
        if self._coder is not None:
            with suppress(KeyError, TypeError, ValueError):  # a type of key that has no stand-in
                key = _stand_in(self._coder.decode(load(record[0]).key))
                facts[repr(key)] = self._coder.encode(key).hex()
        yield b"", json.dumps(facts).encode()


class _Compare(beam.DoFn):
    """Its one output tells the rosters of a new job that it is new."""

    def __init__(self, plan: Plan, has_erasures: bool, resumed: bool) -> None:
        self._plan, self._has_erasures, self._resumed = plan, has_erasures, resumed
        self._log = Log(plan.label)

    def process(
        self, element: tuple[bytes, bytes], facts: ValueState = _FACTS
    ) -> Iterator[tuple[bytes, bytes]]:
        before, now = json.loads(facts.read() or b"{}"), json.loads(element[1])
        for name in before.keys() & now.keys():
            if before[name] != now[name]:
                raise ValueError(f"{self._plan.label} would lose its state: {_remedy(name, before[name])}")
        if self._resumed and not before:
            metrics.count("resumed_without_state")
            self._log.warn(
                "the job was resumed, but this transform finds no sign of its earlier run. If it had counted "
                "anything, that may be lost, as it is when Flink stops a job with a savepoint; resume from "
                "an earlier checkpoint, and from now on take a savepoint and then cancel"
            )
        if self._has_erasures and self._plan.key_coder and before.get(_ERASURES) is False:
            self._log.warn(
                "erasures were added to a running job, so a request reaches a key only once that has had "
                "another event; to reach the others, send each a forget of its own"
            )
        if (after := before | now | {_ERASURES: self._has_erasures}) != before:
            facts.write(json.dumps(after).encode())
        if self._plan.period and not (before or self._resumed):
            yield b"", dump(Fresh())


def _remedy(name: str, before: str) -> str:
    if name != _STEPS:
        return (
            "its keys have other bytes than in the running job, as after a change of type hints; give "
            "key_type= the type that they had (typing.Any if none)"
        )
    if before == "plain":
        return 'with_exception_handling() or on_late="divert" has renamed its step; add pin_steps=True'
    return 'the running job has with_exception_handling() or on_late="divert" without pin_steps; keep it so'


def guard(plan: Plan, records: PCollection, pinned: bool, has_erasures: bool) -> PCollection:
    """Check a stream's (address, record) pairs against what the job was before."""
    describe = _Describe(plan, (plan.tolerant or plan.divert) and not pinned)
    facts = records | "Describe" >> beam.ParDo(describe).with_output_types(ADDRESSED)
    compare = _Compare(plan, has_erasures, is_resumed(records.pipeline))
    return facts | "Guard" >> beam.ParDo(compare).with_output_types(ADDRESSED)
