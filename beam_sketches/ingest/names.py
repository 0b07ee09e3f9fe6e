"""How the names of columns and fields are matched, and the signs of operations that would go unapplied."""

import json
import re
import unicodedata
from collections.abc import Iterable, Sequence
from functools import lru_cache
from shlex import quote

from beam_sketches.model.counting import RULES
from beam_sketches.model.notices import warn

#: What people call a column of operations.
OP_LOOKALIKES = frozenset({"operation", "action", "event", "event_type", "type", "kind", "change_type"})
#: A flag, with the value that advice gives it.
_FLAG = re.compile(
    r"(?<![\w'\"-])--([a-z][a-z-]*)(?: (''|\d+(?:\.\d+)?|[A-Z]\w+/[\w/+-]+|[dmy]{3}"
    rf"|subtract|retract|utc|excel|(?:,?(?:{'|'.join(RULES)}))+)(?!\w))?"
)
_ERASING = re.compile(r"forg[eo]t|delet|eras|remov")
_SOFT_DELETE = re.compile(r"(.*[_.])?(is)?deleted(_?(at|on|date|time))?")
#: The column that shows a kind of change log, folded, and the flags that apply its operations.
_CHANGE_LOGS = {
    "_change_type": "--retract-when update_preimage,update_before,delete",  # Delta Lake and Iceberg
    "metadata$action": "--retract-when DELETE",  # Snowflake
    "_$operation": "--retract-when 1,3",  # SQL Server
    "_op": "--forget-when d",  # Debezium's flattened rows
    "operationtype": "--forget-when delete",  # MongoDB
}


@lru_cache(maxsize=4096)
def fold(word: str) -> str:
    """A name or an operation without its case, width and spacing: " User ID" is "user_id"."""
    return re.sub(r"[\s_-]+", "_", unicodedata.normalize("NFKC", word).strip("\ufeff").strip().casefold())


def with_keywords(message: str) -> str:
    """A message that names flags, for someone who gives keywords in Python."""

    def keyword(flag: re.Match[str]) -> str:
        value = "True" if flag[1] == "skip-empty" else flag[2] or ""
        quoted = flag[2] and not value[0].isdigit()
        return flag[1].replace("-", "_") + "=" + (json.dumps(value.strip("'")) if quoted else value)

    return _FLAG.sub(keyword, message)


def erasing_word(words: Iterable[object]) -> str | None:
    """The first of these words that sounds like an erasure."""
    return next((word for word in words if isinstance(word, str) and _ERASING.search(fold(word))), None)


def change_log_advice(names: Sequence[str]) -> str | None:
    """A note with the flags to use, if one of these columns marks rows as deleted."""
    logs = _CHANGE_LOGS
    if any(str(name).startswith("dynamodb.") for name in names):
        logs = logs | {"eventname": "--forget-when REMOVE"}
    for name in map(str, names):
        if words := logs.get(fold(name)):
            return f"the file looks like a log of changes; --op {quote(name)} {words} applies its deletes"
    for name in filter(lambda name: _SOFT_DELETE.fullmatch(fold(name)), map(str, names)):
        return f"the column {name!r} marks rows as deleted; --forget-if {quote(name)} makes them forgets"
    return None


def warn_if_erasing(name: str, words: Iterable[object]) -> None:
    """For a column whose words all count as insertions."""
    if word := erasing_word(words):
        warn(
            f"rows whose {name!r} is {word!r:.80} count as insertions; to make them erase, give a transform "
            f"op={name!r} and forget_when=[{word!r:.80}], or add a column 'op' that says 'forget'"
        )
