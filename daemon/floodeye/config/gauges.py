"""`[[gauges]]`: where in a camera's picture the level is read, and what is there."""

from typing import Literal

from pydantic import Field

from floodeye.config.base import Id, Pixel, Section


class MarksSurface(Section):
    """Pixels of known level, along a staff or spread over a plane wall."""

    kind: Literal["marks"]
    marks: tuple[tuple[float, float, float], ...] = Field(
        min_length=2, max_length=1000, description="each mark as [x, y, level in metres]"
    )


class Gauge(Section):
    id: Id
    camera: Id = Field(description="the id of the camera that sees this gauge")
    region: tuple[Pixel, ...] = Field(
        min_length=3, max_length=1000, description="each corner of the region as [x, y]"
    )
    surface: MarksSurface
    reference_level_m: float | None = None
