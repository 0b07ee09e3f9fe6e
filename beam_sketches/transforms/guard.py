"""Stops an updated job whose keys would silently start again from nothing.

Two edits do that: one that changes the bytes of the keys, and one that renames the step with the state.
A step of its own, whose name and key never change, remembers both.
"""

import json
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import apache_beam as beam

from beam_sketches.lanes.plan import Plan
from beam_sketches.transforms import state
from beam_sketches.transforms.records import ADDRESSED, load

_FACTS = state.value_param("facts")
_STEPS = "steps"


def _stand_in(key: Any) -> Any:
    """A key of the same types, which says nothing of the user's data."""
    if isinstance(key, tuple):
        parts = [*map(_stand_in, key)]
        return type(key)(*parts) if hasattr(key, "_fields") else tuple(parts)
    return {str: "k", bytes: b"k", int: 1, float: 1.0, bool: True}[type(key)]


class _Describe(beam.DoFn):
    """Says how this job names its steps and spells its keys, once for each worker."""

    def __init__(self, plan: Plan, nested: bool) -> None:
        self._coder, self._nested, self._said = plan.key_coder, nested, False

    def process(self, record: tuple[bytes, bytes]) -> Iterator[tuple[bytes, bytes]]:
        if self._said:
            return
        self._said, facts = True, {"version": "1", _STEPS: "nested" if self._nested else "plain"}
        if self._coder is not None:
            with suppress(KeyError, TypeError, ValueError):  # a type of key that has no stand-in
                key = _stand_in(self._coder.decode(load(record[0]).key))
                facts[repr(key)] = self._coder.encode(key).hex()
        yield b"", json.dumps(facts).encode()


class _Compare(beam.DoFn):
    def __init__(self, label: str) -> None:
        self._label = label

    def process(self, element: tuple[bytes, bytes], facts: Any = _FACTS) -> None:
        before, now = json.loads(facts.read() or b"{}"), json.loads(element[1])
        for name in before.keys() & now.keys():
            if before[name] != now[name]:
                raise ValueError(f"{self._label} would lose its state: {_remedy(name, before[name])}")
        if now.keys() - before.keys():
            facts.write(json.dumps(before | now).encode())


def _remedy(name: str, before: str) -> str:
    if name != _STEPS:
        return (
            "its keys have other bytes than in the running job, as after a change of type hints; give "
            "key_type= the type that they had (typing.Any if none)"
        )
    if before == "plain":
        return 'with_exception_handling() or on_late="divert" has renamed its step; add pin_steps=True'
    return 'the running job has with_exception_handling() or on_late="divert" without pin_steps; keep it so'


def guard(plan: Plan, records: Any, pinned: bool) -> None:
    """Check a stream's (address, record) pairs against what the job was before."""
    describe = _Describe(plan, (plan.tolerant or plan.divert) and not pinned)
    facts = records | "Describe" >> beam.ParDo(describe).with_output_types(ADDRESSED)
    _ = facts | "Guard" >> beam.ParDo(_Compare(plan.label))
