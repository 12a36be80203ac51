"""`[[combined]]`: gauges of the same water, read as one."""

from pydantic import Field

from floodeye.config.base import Id, Section
from floodeye.config.basin import Basin


class Combined(Section):
    """Its `id` serves wherever a gauge's does: in readings, topics and alarms."""

    id: Id
    gauges: tuple[Id, ...] = Field(
        min_length=2, max_length=100, description="the ids of gauges that share a datum"
    )
    # Surveys of two gauges differ by centimetres, and so does moving water between them.
    tolerance_m: float = Field(default=0.05, ge=0, le=10)
    max_age_s: float = Field(default=900, ge=0, le=86_400)
    basin: Basin | None = None
