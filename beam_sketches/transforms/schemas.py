"""Beam schemas for the answers, so that `beam.Select`, SQL and sinks can see their fields."""

from typing import Any

import apache_beam as beam
from apache_beam.options.pipeline_options import StreamingOptions
from apache_beam.typehints import schemas

from beam_sketches.model.estimate import Estimate, Sample


def _has_schemas(version: str) -> bool:
    """Earlier releases of Beam cannot encode a frozen dataclass as a row. There the answers are pickled."""
    return tuple(map(int, version.split(".")[:2])) >= (2, 73)


HAVE_SCHEMAS = _has_schemas(beam.__version__)


def register_schemas() -> None:
    """Fixed ids let a worker decode the rows as these classes, where Beam would make up named tuples."""
    for kind in (Estimate, Sample) if HAVE_SCHEMAS else ():
        setattr(kind, "_beam_schema_id", f"beam_sketches_{kind.__name__}")  # noqa: B010
        beam.coders.registry.register_coder(kind, beam.coders.RowCoder)
        schemas.typing_to_runner_api(kind)


def choose_coders(options: Any) -> None:
    """With an earlier --update_compatibility_version, Beam acts as that release did, and has no schemas."""
    if HAVE_SCHEMAS:
        version = options.view_as(StreamingOptions).update_compatibility_version or beam.__version__
        coder = beam.coders.RowCoder if _has_schemas(version) else beam.coders.FastPrimitivesCoder
        for kind in Estimate, Sample:
            beam.coders.registry.register_coder(kind, coder)
