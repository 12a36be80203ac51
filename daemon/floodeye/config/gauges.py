"""`[[gauges]]`: where in a camera's picture the level is read, and what is there."""

from typing import Annotated, Literal

from pydantic import Field

from floodeye.config.base import Id, Pixel, Section


class MarksSurface(Section):
    """Pixels of known level, along a staff or spread over a plane wall."""

    kind: Literal["marks"]
    marks: Annotated[tuple[tuple[float, float, float], ...], Field(min_length=2, max_length=1000)]


class Gauge(Section):
    id: Id
    camera: Id
    region: Annotated[tuple[Pixel, ...], Field(min_length=3, max_length=1000)]
    surface: MarksSurface
