"""`[[rigs]]`: two calibrated views of the same water. See docs/stereo-station.md."""

from typing import Annotated

from pydantic import Field

from floodeye.config.base import Coordinate, Id, LocalPath, Pixel, Section
from floodeye.config.basin import Basin

Polygon = Annotated[tuple[Pixel, ...], Field(min_length=3, max_length=1000)]


class Rig(Section):
    """Its `id` serves wherever a gauge's does, and as a camera's in the status and in commands."""

    id: Id
    cameras: tuple[Id, ...] = Field(
        min_length=1,
        max_length=2,
        description="the ids of two cameras, or of one that sends both views side by side",
    )
    calibrations: tuple[LocalPath, LocalPath] = Field(
        description="a calibration file with a pose for each view, in the order of the cameras"
    )
    usual_level_m: Coordinate = 0.0
    level_s: float = Field(default=5.0, ge=1, le=30)
    record_s: float = Field(default=300.0, ge=0, le=3600)
    fps: float = Field(default=4.0, ge=1, le=30)
    tolerance_s: float = Field(default=0.01, gt=0, le=0.1)
    offset_s: float = Field(default=0.0, ge=-0.25, le=0.25)
    reach_m: float | None = Field(default=None, gt=0, le=10_000)
    cell_m: float | None = Field(default=None, ge=0.001, le=100)
    exclusions: tuple[Polygon, ...] = Field(
        default=(), max_length=100, description="polygons, each corner as [x, y] in the first view"
    )
    basin: Basin | None = None
