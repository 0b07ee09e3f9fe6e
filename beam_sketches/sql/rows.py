"""The SQL functions for one row, whose arguments are Arrow scalars."""

from collections.abc import Callable
from dataclasses import fields

import pyarrow as pa

from beam_sketches.ingest.items import item_column, read_items
from beam_sketches.model.estimate import Estimate, as_floats
from beam_sketches.model.items import item_text
from beam_sketches.sketches import engine
from beam_sketches.sketches import overlap as overlaps
from beam_sketches.sketches.base import Sketch, from_bytes
from beam_sketches.sketches.heavy_hitters import HeavyHitters
from beam_sketches.sketches.level_sets import LevelSets
from beam_sketches.sketches.summary import Summary
from beam_sketches.sketches.union import RunningUnion

_FAMILIES: dict[str, type[Sketch]] = {
    "summary": Summary,
    "heavy_hitters": HeavyHitters,
    "level_sets": LevelSets,
}
OVERLAP_FIELDS = tuple(field.name for field in fields(overlaps.Overlap))


def elements_of(argument: pa.Scalar) -> pa.Array:
    """A list's elements without its nulls, which SQL's aggregates leave out too."""
    if not isinstance(argument, pa.ListScalar):
        raise TypeError(f"expected a list, as from list(column), not {argument.type}")
    return argument.values.drop_null()


def new_sketch(family: pa.Scalar, memory: pa.Scalar, seed: pa.Scalar) -> Sketch:
    """A sketch with no events."""
    family_name = family.as_py()
    if family_name not in _FAMILIES:
        raise ValueError(f"the family is one of {', '.join(_FAMILIES)}, not {family_name!r:.80}")
    return _FAMILIES[family_name](memory=memory.as_py(), seed=seed.as_py())


def sketch(items: pa.Scalar, family: pa.Scalar, memory: pa.Scalar, seed: pa.Scalar) -> bytes:
    """The bytes of a new sketch of a list of items."""
    new = new_sketch(family, memory, seed)
    column = elements_of(items)
    if len(column):
        new.update(pa.table({"item": column}))
    return new.to_bytes()


def union(parts: pa.Scalar, memory: pa.Scalar) -> bytes | None:
    """The bytes of the union of a list of sketches, or None if the list has none."""
    running = RunningUnion(memory.as_py())
    for part in elements_of(parts):
        running.add([from_bytes(part.as_py())])
    unions = running.result()
    return unions[0].to_bytes() if unions else None


def overlap(first: pa.Scalar, second: pa.Scalar) -> dict[str, object] | None:
    """The five estimates of how two sketches' items overlap."""
    if not second.is_valid:
        return None
    found = overlaps.overlap(from_bytes(first.as_py()), from_bytes(second.as_py()))
    return {name: _fields(getattr(found, name)) for name in OVERLAP_FIELDS}


def asking(question: str) -> Callable[..., object]:
    """A function that calls the method of this name on a sketch's bytes. A null argument gives null."""

    def ask(data: pa.Scalar, *arguments: pa.Scalar) -> object:
        sketch = from_bytes(data.as_py())
        if not hasattr(sketch, question):
            family = "heavy_hitters" if question in ("top", "count") else "summary"
            raise ValueError(
                f"{engine.description(sketch)} cannot answer that; use a sketch of the family {family!r}"
            )
        if not all(argument.is_valid for argument in arguments):
            return None
        values = [argument.as_py() for argument in arguments]
        if question == "count":  # its item may be a struct, or of any type that a column of items may have
            values = read_items(item_column([pa.repeat(arguments[0], 1)], None, {}), {}).items()
        answer = getattr(sketch, question)(*values)
        if isinstance(answer, Estimate):
            return _fields(answer)
        return [(item_text(item), *_fields(count)) for item, count in answer]

    return ask


def _fields(estimate: Estimate) -> tuple[float, float, float, bool]:
    """An estimate as Arrow takes a struct of `ESTIMATE_FIELDS`."""
    return as_floats(estimate.value, estimate.low, estimate.high, bool(estimate.exact))
