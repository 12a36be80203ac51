"""A camera's calibration, as `floodeye calibrate` stores it."""

from typing import Annotated, Literal

from pydantic import Field

from floodeye.config.base import Pixel, Point, Section

Side = Annotated[int, Field(gt=0, le=100_000)]
Focal = Annotated[float, Field(ge=1, le=1e7)]
Term = Annotated[float, Field(ge=-1e6, le=1e6)]


class LensRecord(Section):
    size_px: tuple[Side, Side]
    focal_px: tuple[Focal, Focal]
    centre_px: Pixel
    skew_px: Term = 0.0
    distortion: tuple[Term, ...] = Field((), max_length=8)


class PoseRecord(Section):
    """`sigma_px` is the scatter of the control points; `gauge_zero_m` the height of level 0."""

    position_m: Point
    rotation_rad: tuple[Term, Term, Term]
    sigma_px: float = Field(0.0, ge=0)
    gauge_zero_m: Term = 0.0


class Calibration(Section):
    format: Literal["floodeye-calibration"] = "floodeye-calibration"
    version: Literal[1] = 1
    lens: LensRecord
    pose: PoseRecord | None = None
