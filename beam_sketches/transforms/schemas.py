"""Beam schemas for the answers, so that `beam.Select`, SQL and sinks can see their fields."""

import apache_beam as beam
from apache_beam.typehints import schemas

from beam_sketches.model.estimate import Estimate, Sample

#: Earlier releases of Beam cannot encode a frozen dataclass as a row. There the answers are pickled.
HAVE_SCHEMAS = tuple(map(int, beam.__version__.split(".")[:2])) >= (2, 73)


def register_schemas() -> None:
    """Fixed ids let a worker decode the rows as these classes, where Beam would make up named tuples."""
    for kind in (Estimate, Sample) if HAVE_SCHEMAS else ():
        setattr(kind, "_beam_schema_id", f"beam_sketches_{kind.__name__}")  # noqa: B010
        beam.coders.registry.register_coder(kind, beam.coders.RowCoder)
        schemas.typing_to_runner_api(kind)
