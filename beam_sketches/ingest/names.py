"""How the names of columns and fields are matched, and the signs of operations that would go unapplied."""

import re
import unicodedata
from collections.abc import Iterable
from functools import lru_cache

from beam_sketches.model.remarks import warn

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


def warn_if_erasing(name: str, words: Iterable[object]) -> None:
    """For a column whose words all count as insertions."""
    if word := erasing_word(words):
        warn(
            f"rows whose {name!r} is {word!r:.80} count as insertions; to make them erase, give a transform "
            f"op={name!r} and forget_when=[{word!r:.80}], or add a column 'op' that says 'forget'"
        )
