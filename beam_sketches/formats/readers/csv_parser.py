"""Python's CSV parser, with a limit on a cell's length that is our own.

`csv.field_size_limit` holds for the whole process. So this module loads a second instance of `_csv`, the
private module behind `csv`. Where that cannot be done, cells keep the process's limit.
"""

import csv
from importlib.util import find_spec, module_from_spec
from types import ModuleType

from beam_sketches.formats.cells import MAX_LINE


def _own_instance() -> ModuleType:
    """A new instance of `_csv` with a higher limit, or else the shared `csv` as it is."""
    spec = find_spec("_csv")
    if spec is None or spec.loader is None:
        return csv
    module = module_from_spec(spec)
    spec.loader.exec_module(module)
    if module.Error is csv.Error:  # the two share their state
        return csv
    module.field_size_limit(2 * MAX_LINE)
    return module


_PARSER = _own_instance()
reader = _PARSER.reader
Error = _PARSER.Error
