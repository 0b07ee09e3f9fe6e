"""What the items of some sketches look like, which decides what a request's text may stand for."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

from beam_sketches.model.batch import Batch
from beam_sketches.model.items import Item, Kind, is_binary_id
from beam_sketches.sketches import engine
from beam_sketches.sketches.base import Sketch


class ItemForm(NamedTuple):
    """None in a field says that it cannot be told."""

    #: How many parts each item has.
    parts: int | None = None
    #: Whether the items are bytes that are no text.
    is_binary: bool | None = None


def parts_in(item: Item) -> int:
    """How many parts an item has."""
    return len(item) if isinstance(item, tuple) else 1


def named_items(sketches: Sequence[Sketch]) -> list[Batch]:
    """All the items whose text some sketches keep, in batches that are not empty."""
    return [names for sketch in sketches for names in engine.named_items(sketch) if len(names)]


def keep_text(sketches: Sequence[Sketch]) -> bool:
    """Whether sketches like these can show what their items look like."""
    return any(hasattr(sketch, "top") for sketch in sketches)


def form_of_saved(columns: Sequence[str], records: Iterable[Sequence[Sketch]]) -> ItemForm:
    """That of saved sketches whose items came from these `columns`, going by the first that names any."""
    for sketches in records:
        if not keep_text(sketches):
            break
        if batches := named_items(sketches):
            return _form_of_names(columns, batches)
    return ItemForm(parts=len(columns) if len(columns) > 1 else None)


def _form_of_names(columns: Sequence[str], batches: Sequence[Batch]) -> ItemForm:
    """Items that came from no known columns may be of several lengths, of which these show only some."""
    unusual = [names[(names.kind != Kind.TEXT) & (names.kind != Kind.INTEGER)] for names in batches]
    items = [item for names in unusual for item in names.items()]
    lengths = set(map(parts_in, items))
    if len(items) < sum(map(len, batches)):
        lengths.add(1)
    is_sure = lengths == {1} or (bool(columns) and len(lengths) == 1)
    return ItemForm(lengths.pop() if is_sure else None, any(map(is_binary_id, items)))
