"""The sections that give levels: `[[gauges]]` and their surfaces, `[[combined]]`, `[[rigs]]`."""

from typing import Any, Literal, Self

from pydantic import Field, SerializerFunctionWrapHandler, model_serializer, model_validator

from floodeye.config.alarms import Window
from floodeye.config.base import Coordinate, Id, LocalPath, Pixel, Point, Polygon, Section
from floodeye.config.rating import RatingSettings

MAX_SECTION_POINTS = 10_000
SURVEY_FILE_KEYS = ("unit", "order", "start_m", "end_m", "section_bearing_deg")
"""The keys of a surface that say how to read its file."""


SurveyUnit = Literal["m", "cm", "mm", "ft", "usft"]
PointOrder = Literal["PNEZD", "PENZD"]


class Basin(Section):
    """The lake or reservoir behind a gauge, rig or combined gauge. See docs/alarms.md."""

    file: LocalPath = Field(description="a table of level, area and volume")
    """A table with the columns `level`, `area` and `volume`, in m, m² and m³. Headings may name
    `ft`, `ha`, `km2`, `acres`, `hm3`, `km3` or `acre-ft`, so a dam owner's table serves too.
    """
    gauge_zero_m: Coordinate = 0.0
    """The table's level at the gauge's zero."""
    window_s: Window = 3600.0
    """The longest span of readings behind an outflow. It must hold three readings."""
    area_error: float = Field(default=0.1, ge=0, le=1)
    """The relative uncertainty of the table's areas. The default is an allowance; set it from your
    survey.
    """


class MarksSurface(Section):
    """Pixels of known level, along a staff or spread over a plane wall."""

    kind: Literal["marks"]
    """Selects this surface."""
    marks: tuple[tuple[float, float, float], ...] = Field(
        min_length=2, max_length=1000, description="each mark as [x, y, level in metres]"
    )
    """Points `[x, y, level in metres]`, on the datum that alarms use too. More than two along a
    staff, or three over a wall, also correct for perspective.
    """


class _SurveySection(Section):
    """What a cross-section and a terrain share."""

    @model_serializer(mode="wrap")
    def _omit_unset_file_keys(self, dump: SerializerFunctionWrapHandler) -> dict[str, Any]:
        """Keep stored digests of a surface valid, which were made before these keys existed."""
        fields: dict[str, Any] = dump(self)
        return {k: v for k, v in fields.items() if v is not None or k not in SURVEY_FILE_KEYS}


class CrossSectionSurface(_SurveySection):
    """Surveyed points across the bank, extended straight along it.

    Keep the region near their line, since the real bank departs from it with distance.
    """

    kind: Literal["cross_section"]
    """Selects this surface. The camera needs a `calibration` with a pose."""
    points: tuple[Point, ...] = Field(
        (), max_length=MAX_SECTION_POINTS, description="each point as [x, y, z] in metres"
    )
    """Two or more points `[x, y, z]` in metres, within 5 km. Any order works, but only their order
    along the section keeps walls and overhangs.
    """
    file: LocalPath | None = None
    """A table in place of `points`: of x, y and z, or of chainage and elevation."""
    unit: SurveyUnit | None = None
    """The unit of the file's numbers, where it names none; if unset, metres. `usft` is the US
    survey foot.
    """
    order: PointOrder | None = None
    """The columns of numbered points with no header: northing or easting first. If unset, the
    camera's position must settle it.
    """
    start_m: tuple[Coordinate, Coordinate] | None = Field(None, description="[easting, northing]")
    """For a file of chainage: the easting and northing of its first row."""
    end_m: tuple[Coordinate, Coordinate] | None = Field(None, description="[easting, northing]")
    """With `start_m`: those of its last row. The distance between them must match the chainage."""
    section_bearing_deg: float | None = Field(None, ge=0, le=360)
    """In place of `end_m`: the direction in which chainage grows, clockwise from grid north."""
    bank_bearing_deg: float | None = Field(None, ge=0, le=360)
    """The direction of the bank, clockwise from grid north; if unset, square to the section. A
    plumb wall needs it, and so does a section surveyed aslant.
    """

    @model_validator(mode="after")
    def _check_one_source(self) -> Self:
        if len(self.points) == 1 or bool(self.points) == bool(self.file):
            raise ValueError("give either points, two or more as [x, y, z], or a file of them")
        if self.points and (keys := [k for k in SURVEY_FILE_KEYS if getattr(self, k) is not None]):
            raise ValueError(
                f"{keys[0]} describes a file, so remove it; a coordinate in points is in metres "
                'unless it has its own unit, as in "3.0 ft"'
            )
        if (self.end_m is not None) + (self.section_bearing_deg is not None) != bool(self.start_m):
            raise ValueError("to place a chainage give start_m, and end_m or section_bearing_deg")
        return self


class TerrainSurface(_SurveySection):
    """A point cloud or a grid of heights."""

    kind: Literal["terrain"]
    """Selects this surface. The camera needs a `calibration` with a pose."""
    file: LocalPath = Field(description="an XYZ, CSV, PLY or GeoTIFF file of the ground")
    """Bare ground as XYZ, CSV, PLY or GeoTIFF, of up to 5 million points or cells and 1 GB."""
    unit: SurveyUnit | None = None
    """The unit of a table or a PLY file that names none; if unset, metres."""
    order: PointOrder | None = None
    """The columns of numbered points with no header, as for a cross-section."""
    max_gap_m: float | None = Field(None, gt=0, le=1000)
    """The widest gap that is bridged; if unset, 3 times the usual spacing of the points. Wider
    holes stay unknown.
    """


class FlowSection(CrossSectionSurface):
    """Surveyed points of the bed, from bank to bank, on the grid of the camera's pose."""

    kind: Literal["cross_section"] = "cross_section"
    """May be left out."""


class FlowSettings(Section):
    """How a gauge measures surface velocity and discharge. See docs/flow.md."""

    enabled: bool = True
    """Set it to `false` to measure only the level."""
    alpha: float = Field(default=0.85, ge=0.3, le=1.2)
    """The mean velocity in a vertical, over that at the surface."""
    section: FlowSection | None = None
    """The bed from bank to bank, with the keys of a cross-section surface; if unset, the gauge's
    own cross-section. The camera needs a `calibration` with a pose.
    """


class Gauge(Section):
    """A region of a camera's picture in which the level is read. See docs/calibration.md."""

    id: Id
    """The gauge's name in readings, topics and alarms."""
    camera: Id = Field(description="the id of the camera that sees this gauge")
    """The `id` of the camera that sees it. A camera may have several gauges."""
    region: tuple[Pixel, ...] = Field(
        min_length=3, max_length=1000, description="each corner of the region as [x, y]"
    )
    """The corners `[x, y]` of the area where the waterline may lie. It sets the range of levels
    that can be read.
    """
    surface: MarksSurface | CrossSectionSurface | TerrainSurface = Field(discriminator="kind")
    """Says what level each pixel of the region has."""
    reference_level_m: float | None = None
    """The level of the water in the reference picture. If unset, floodeye works out where that
    water begins.
    """
    method: Literal["default", "published"] = "default"
    """With `"published"`, the waterline comes from the published method of clustering texture and
    colour. That is much less accurate, and needs more memory.
    """
    basin: Basin | None = None
    """The lake or reservoir behind it, which turns levels into stored volume and outflow."""
    rating: RatingSettings | None = None
    """The stage-discharge curve, which gives a discharge where none is measured."""
    flow: FlowSettings | None = None
    """Velocity and discharge. A gauge whose surface is a cross-section measures them unasked."""

    @property
    def flow_section(self) -> CrossSectionSurface | None:
        """The section through which it measures flow, if it does."""
        if self.flow and (self.flow.section or not self.flow.enabled):
            return self.flow.section if self.flow.enabled else None
        return self.surface if isinstance(self.surface, CrossSectionSurface) else None

    @property
    def measures_flow(self) -> bool:
        """Whether it has a section for velocity and discharge, and they are not turned off."""
        return self.flow_section is not None

    @model_validator(mode="after")
    def _check_flow_section(self) -> Self:
        if self.flow and self.flow.enabled and not self.measures_flow:
            raise ValueError(
                "flow needs the river's bed; give flow.section its points, or a file of them"
            )
        return self


class Combined(Section):
    """Several gauges of the same water, read as one. See docs/method.md."""

    id: Id
    """Serves as a gauge's id in readings, topics and alarms. No gauge may have it too."""
    gauges: tuple[Id, ...] = Field(
        min_length=2, max_length=100, description="the ids of gauges that share a datum"
    )
    """Ids from `[[gauges]]`, of any cameras. The gauges must share a datum."""
    tolerance_m: float = Field(default=0.05, ge=0, le=10)
    """How far two gauges may differ, beyond twice the sigma of their difference. Their surveys
    differ by centimetres, and so does moving water between them.
    """
    max_age_s: float = Field(default=900, ge=0, le=86_400)
    """How long a gauge's last reading stands in for a new one."""
    basin: Basin | None = None
    """The lake or reservoir behind it, which turns levels into stored volume and outflow."""
    rating: RatingSettings | None = None
    """The stage-discharge curve, which gives a discharge where none is measured."""


class Rig(Section):
    """A stereo pair, which reads level and waves with no gauge in view. See docs/stereo.md."""

    id: Id
    """Serves as a gauge's id in readings, topics and alarms, and as a camera's in the status and in
    commands. No gauge or camera may have it too.
    """
    cameras: tuple[Id, ...] = Field(
        min_length=1,
        max_length=2,
        description="the ids of two cameras, or of one that sends both views side by side",
    )
    """The ids of two live cameras, or of one whose picture holds both views side by side."""
    calibrations: tuple[LocalPath, LocalPath] = Field(
        description="a calibration file with a pose for each view, in the order of the cameras"
    )
    """Two calibration files with poses, in the order of `cameras`, or the left half first."""
    usual_level_m: Coordinate = 0.0
    """The grid covers the water that is in view at this level. The search starts here, and later at
    the last good level.
    """
    level_s: float = Field(default=5.0, ge=1, le=30)
    """The time over which one level is averaged."""
    record_s: float = Field(default=300.0, ge=0, le=3600)
    """The length of a wave record. With 0 the rig takes one level a cycle, and sends no waves."""
    fps: float = Field(default=4.0, ge=1, le=30)
    """Pairs of frames matched a second."""
    tolerance_s: float = Field(default=0.01, gt=0, le=0.1)
    """The most that the times of a pair's frames may differ. Keep it under half the frame interval.
    """
    offset_s: float = Field(default=0.0, ge=-0.25, le=0.25)
    """Added to the second camera's times. It is negative if that camera's pictures arrive later."""
    reach_m: float | None = Field(default=None, gt=0, le=10_000)
    """How far the grid reaches. If unset, it follows from the rig's geometry."""
    cell_m: float | None = Field(default=None, ge=0.001, le=100)
    """The side of a grid cell; if unset, it follows from the rig's geometry. A grid has at most
    1,000,000 cells.
    """
    window_px: int | None = Field(default=None, ge=8, le=128)
    """The width of the window behind each height; if unset, it follows from the pictures. A wider
    one matches more of soft or noisy water, and smooths short waves.
    """
    min_correlation: float | None = Field(default=None, ge=0.3, le=0.99)
    """The least correlation of a match; if unset, it follows from the pictures. A lower one gives
    more heights, and more wrong ones.
    """
    water_slope_deg: float = Field(default=0.3, ge=0, le=10)
    """The steepest that the mean water itself can slope, also in a flood. More is taken for a tilt
    of the rig. Give 0 on a lake or deep sea, and more on a steep river; 1 % is 0.57 degrees.
    """
    exclusions: tuple[Polygon, ...] = Field(
        default=(), max_length=100, description="polygons, each corner as [x, y] in the first view"
    )
    """Polygons of `[x, y]` in the first view, at the size of its calibration. Cover banks, rocks,
    piers and moorings with them.
    """
    basin: Basin | None = None
    """The lake or reservoir behind it, which turns levels into stored volume and outflow."""
    rating: RatingSettings | None = None
    """The stage-discharge curve, which gives a discharge where none is measured."""
