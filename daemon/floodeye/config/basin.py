"""`basin`: the lake or reservoir behind a gauge, combined gauge or rig."""

from pydantic import Field

from floodeye.config.alarms import Window
from floodeye.config.base import Coordinate, LocalPath, Section


class Basin(Section):
    """See docs/survey-storage.md."""

    file: LocalPath = Field(description="a table of level, area and volume")
    gauge_zero_m: Coordinate = 0.0
    window_s: Window = 3600.0
    area_error: float = Field(default=0.1, ge=0, le=1)
