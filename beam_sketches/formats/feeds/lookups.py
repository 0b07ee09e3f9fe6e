"""Documents that MongoDB's connector looked up some time after their update, as it does by default.

Such a document may hold a later update already. That update then takes back an old row that was never added.
"""

from collections import OrderedDict
from collections.abc import Sequence

from beam_sketches.formats.feeds.change import DOCUMENT_ID, UPDATE, Change, fingerprint
from beam_sketches.ingest.fields import first_key, look_up

#: The advice that ends each message about such a document.
POST_IMAGES = (
    "with MongoDB, set capture.mode=change_streams_update_full_with_pre_image and "
    "capture.mode.full.update.type=post_image, and start again from a snapshot"
)
#: The last updates of so many documents are remembered.
_MOST_DOCUMENTS = 100_000


class Lookups:
    """Checks the columns `names`. Only where changes come `in_order` can one be held against the last."""

    def __init__(self, names: Sequence[str], in_order: bool) -> None:
        self._names = names
        self._in_order = in_order
        #: By each document's table and id, its values after its last change, if that was an update.
        self._updated: OrderedDict[int, list[object]] = OrderedDict()

    def late_column(self, change: Change) -> str | None:
        """The name of a column that this change shows to have been looked up too late, if there is any."""
        name = self._unlike_description(change) if change.later_fields else None
        if name is None and self._in_order:
            return self._unlike_last_update(change)
        return name

    def _unlike_description(self, change: Change) -> str | None:
        """A column whose new value is not what the update itself says."""
        for name in self._names:
            field, inner_name = first_key(change.later_fields, name)
            # Inside a field that differs, the wanted one may be as it was.
            has_moved = look_up(change.row, name) != look_up(change.old, name)
            if field is not None and (inner_name is None or has_moved):
                return name
        return None

    def _unlike_last_update(self, change: Change) -> str | None:
        """A column whose old value is not the new one of the document's last update. Remembers this one."""
        document = change.old or change.row or {}
        if DOCUMENT_ID not in document:
            return None
        key = fingerprint((change.table, document[DOCUMENT_ID]))
        last_values = self._updated.pop(key, None)
        if change.what == UPDATE and change.old and change.row:
            self._updated[key] = [look_up(change.row, name) for name in self._names]
            if len(self._updated) > _MOST_DOCUMENTS:
                self._updated.popitem(last=False)
        if last_values is None or change.old is None:
            return None
        for name, last_value in zip(self._names, last_values, strict=True):
            if [look_up(change.old, name)] != [last_value]:  # In a list, NaN equals itself.
                return name
        return None
