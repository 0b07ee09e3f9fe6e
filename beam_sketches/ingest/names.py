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
#: Matches the values that advice gives to flags: '', 0.01, Europe/Oslo, dmy, a fixed word, or "space,case".
_FLAG_VALUE = (
    r"''|\d+(?:\.\d+)?|[A-Z]\w+/[\w/+-]+|[dmy]{3}"
    rf"|subtract|retract|append|overwrite|utc|excel|spaces|(?:,?(?:{'|'.join(RULES)}))+"
)
#: Matches a flag in a message, with its value if it has one: "--skip-empty" or "--unit 0.01".
_FLAG = re.compile(rf"(?<![\w'\"-])--(?P<name>[a-z][a-z-]*)(?: (?P<value>{_FLAG_VALUE})(?!\w))?")
#: Is found in words such as "forgotten", "deleted", "erasure" and "remove".
_ERASING = re.compile(r"forg[eo]t|delet|eras|remov")
#: Matches the folded name of a column that marks rows as deleted: "is_deleted" or "user.deleted_at".
_SOFT_DELETE = re.compile(r"(.*[_.])?(is)?deleted(_?(at|on|date|time))?")
_SEPARATORS = re.compile(r"[\s_-]+")
_BYTE_ORDER_MARK = "\ufeff"
#: The column that shows a kind of change log, folded, and the flags that apply its operations.
_CHANGE_LOGS = {
    "_change_type": "--retract-when update_preimage,update_before,delete",  # Delta Lake and Iceberg
    "metadata$action": "--retract-when DELETE",  # Snowflake
    "_$operation": "--retract-when 1,3",  # SQL Server
    "_op": "--forget-when d",  # Debezium's flattened rows
    "operationtype": "--forget-when delete",  # MongoDB
}
#: Matches the folded name of any other column of changes: "change_type", "meta.op_type" or "header.op".
_KIND_OF_CHANGE = re.compile(r"(.*[_.])?(change|cdc|dml|op|operation)_?(type|kind|op)|.+\.(op|operation)")


@lru_cache(maxsize=4096)
def fold(word: str) -> str:
    """A name or an operation without its case, width and spacing: " User ID" is "user_id"."""
    bare = unicodedata.normalize("NFKC", word).strip(_BYTE_ORDER_MARK).strip()
    return _SEPARATORS.sub("_", bare.casefold())


def with_keywords(message: str) -> str:
    """The message with Python's keywords in place of flags: `time_format="utc"` for `--time-format utc`."""
    return _FLAG.sub(_as_keyword, message)


def _as_keyword(flag: re.Match[str]) -> str:
    keyword = flag["name"].replace("-", "_")
    value = "True" if flag["name"] in ("skip-empty", "remember") else flag["value"]
    if not value:
        return f"{keyword}="
    is_text = flag["value"] is not None and not value[0].isdigit()
    if is_text:
        value = json.dumps(value.strip("'"))
    return f"{keyword}={value}"


def erasing_word(words: Iterable[object]) -> str | None:
    """The first of these words that sounds like an erasure, or None."""
    for word in words:
        if isinstance(word, str) and _ERASING.search(fold(word)):
            return word
    return None


def change_log_advice(names: Sequence[str]) -> str | None:
    """A note with the flags to use, if one of these columns marks rows as deleted."""
    names = list(map(str, names))
    flags_by_column = _CHANGE_LOGS
    if any(name.startswith("dynamodb.") for name in names):
        flags_by_column = flags_by_column | {"eventname": "--forget-when REMOVE"}
    for name in names:
        if flags := flags_by_column.get(fold(name.rpartition(".")[-1])):
            return f"the file looks like a log of changes; --op {quote(name)} {flags} applies its deletes"
    for name in names:
        if _SOFT_DELETE.fullmatch(fold(name)):
            return f"the column {name!r} marks rows as deleted; --forget-if {quote(name)} makes them forgets"
    for name in names:
        if _KIND_OF_CHANGE.fullmatch(fold(name)):
            return (
                f"the column {name!r} is not used for operations, so every row inserts; "
                f"--op {quote(name)} applies its deletes, if --forget-when lists its words for them"
            )
    return None


def warn_if_erasing(name: str, words: Iterable[object]) -> None:
    """Warn if a word sounds like an erasure, in a column whose words all count as insertions."""
    if word := erasing_word(words):
        warn(
            f"rows whose {name!r} is {word!r:.80} count as insertions; to make them erase, give a transform "
            f"op={name!r} and forget_when=[{word!r:.80}], or add a column 'op' that says 'forget'"
        )
