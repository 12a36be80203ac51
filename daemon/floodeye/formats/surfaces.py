"""Turn a gauge's survey and its camera's calibration into a height map."""

from dataclasses import replace

from floodeye.arrays import Floats
from floodeye.calibration.height_map import HeightMap, Surface, compile_height_map
from floodeye.calibration.pose import Viewpoint
from floodeye.calibration.surfaces import SurveyedTerrain, extend_section
from floodeye.config.cameras import Calibration
from floodeye.config.gauges import CrossSectionSurface, TerrainSurface
from floodeye.errors import ConfigError, UsageError
from floodeye.formats.calibrations import lens_from_record, pose_from_record
from floodeye.formats.point_clouds import read_cloud
from floodeye.formats.sections import read_section
from floodeye.formats.surveys import MAX_DISTANCE_M, SurveyHints, distance_m, explain_distance

SurveyedSurface = CrossSectionSurface | TerrainSurface


def compile_surveyed_height_map(
    survey: SurveyedSurface, calibration: Calibration | None, region: Floats, size: tuple[int, int]
) -> HeightMap:
    """Read a cross-section or terrain, and compile the height map of a gauge's region.

    `region` is a polygon (n, 2) in a picture of `size` (width, height). The map holds levels above
    the calibration's gauge zero. Raises ConfigError.
    """
    if calibration is None or (pose := calibration.pose) is None:
        raise ConfigError(
            f"surface: a {survey.kind} needs its camera's pose; run `floodeye calibrate pose` "
            "and name the result as the camera's calibration"
        )
    view = Viewpoint(lens_from_record(calibration.lens, size), pose_from_record(pose))
    points = load_points(survey, view.pose.position)
    surface: Surface
    if isinstance(survey, TerrainSurface):
        surface = SurveyedTerrain(view, points, survey.max_gap_m)
    else:
        surface = extend_section(view, points, _find_bank_bearing(survey))
    height_map = compile_height_map(lambda at: surface(at) - pose.gauge_zero_m, region, size)
    return replace(height_map, survey_sigma_m=pose.sigma_px * height_map.m_per_px)


def read_survey(survey: SurveyedSurface, camera: Floats | None = None) -> Floats:
    """Return a surface's points (n, 3) on the grid of the `camera`. Raises UsageError."""
    if isinstance(survey, TerrainSurface):
        return read_cloud(survey.file, SurveyHints(survey.unit, survey.order, camera))
    return read_section(survey, camera)


def load_points(survey: SurveyedSurface, camera: Floats, key: str = "surface") -> Floats:
    """Return a survey's points, if they are near the camera. A ConfigError names `key`."""
    try:
        points = read_survey(survey, camera)
    except UsageError as error:
        raise ConfigError(f"{key}.file: {error}") from None
    if (away_m := distance_m(points, camera)) > MAX_DISTANCE_M:
        fix = explain_distance(points, camera)
        raise ConfigError(f"{key}: lies {away_m / 1000:,.1f} km from the camera; {fix}")
    return points


def _find_bank_bearing(survey: CrossSectionSurface) -> float | None:
    """Return the bank's bearing, if a key gives it. The points of a plumb wall do not show it."""
    if survey.bank_bearing_deg is None and survey.section_bearing_deg is not None:
        return survey.section_bearing_deg + 90
    return survey.bank_bearing_deg
