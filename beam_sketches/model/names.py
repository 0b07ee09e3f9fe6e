"""How the names of columns and fields are matched, and the signs of operations that would go unapplied."""

import re
import unicodedata
from collections.abc import Iterable
from functools import lru_cache

from beam_sketches.model.operations import OP_NAMES
from beam_sketches.model.remarks import warn

COLUMNS = ("item", "op", "value", "time", "seq")
#: What people call a column of operations.
OP_LOOKALIKES = frozenset({"operation", "action", "event", "event_type", "type", "kind", "change_type"})
_ERASING = re.compile(r"forg[eo]t|delet|eras|remov")


@lru_cache(maxsize=4096)
def fold(word: str) -> str:
    """A name or an operation without its case, width and spacing: " User ID" is "user_id"."""
    return re.sub(r"[\s_-]+", "_", unicodedata.normalize("NFKC", word).strip("\ufeff").strip().casefold())


def erasing_word(words: Iterable[object]) -> str | None:
    """The first of these words that sounds like an erasure."""
    return next((word for word in words if isinstance(word, str) and _ERASING.search(fold(word))), None)


@lru_cache(maxsize=256)
def standard_names(names: tuple[object, ...], what: str) -> tuple[dict[str, str], list[str]]:
    """The name that each of `COLUMNS` has here, and those that are near misses and are left unused.

    `Item` and `Op` always count. `Value`, `Time` and `Seq` count beside those; beside a plain `item`
    they are more likely the user's own data.
    """
    found: dict[str, str] = {}
    for role in COLUMNS:
        alike = [name for name in names if name == role]
        alike = alike or [name for name in names if isinstance(name, str) and fold(name) == role]
        if len(alike) > 1:
            raise ValueError(f"{what} has {len(alike)} columns named {role!r}")
        if alike:
            found[role] = str(alike[0])
    if "item" not in found:
        part = "field" if what == "a row" else "column"
        raise ValueError(
            f"{what} needs a {part} named 'item'; this one has {list(names)}. "
            "Rename one, or name it with item= on a transform"
        )
    plain = found["item"] == "item" and found.get("op", "op") == "op"
    unused = [name for role, name in found.items() if plain and name != role]
    return {role: name for role, name in found.items() if name not in unused}, unused


def warn_of_near_misses(unused: Iterable[str]) -> None:
    """For the second answer of `standard_names`."""
    for name in unused:
        warn(f"the column {name!r} is not used; rename it {fold(name)!r} if it holds the {fold(name)}")


def op_lookalikes(names: Iterable[object]) -> list[str]:
    """The names that a column of operations may go by."""
    return [name for name in names if isinstance(name, str) and fold(name) in OP_LOOKALIKES]


def warn_if_erasing(name: str, words: Iterable[object]) -> None:
    """For a column whose words all count as insertions."""
    if word := erasing_word(words):
        warn(
            f"rows whose {name!r} is {word!r:.80} count as insertions; to make them erase, give a transform "
            f"op={name!r} and forget_when=[{word!r:.80}], or add a column 'op' that says 'forget'"
        )


def loosely(name: str, word: object) -> str | None:
    """The operation for a word in a column that is only nearly named `op`, and may hold anything."""
    if isinstance(word, str) and fold(word) in OP_NAMES:
        return fold(word)
    warn_if_erasing(name, [word])
    return None
