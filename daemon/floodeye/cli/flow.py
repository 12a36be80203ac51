"""`floodeye flow`: surface velocities and discharge from one burst."""

import json
import logging
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from floodeye.cli.common import length_option
from floodeye.errors import FloodeyeError, UsageError
from floodeye.files import check_output_folder

if TYPE_CHECKING:
    from floodeye.arrays import Floats, Frame
    from floodeye.flow.clips import BurstMotion
    from floodeye.flow.discharge import Discharge, Section
    from floodeye.flow.velocity import VelocityField, WaterPlane

log = logging.getLogger(__name__)

_CELLS, _PROFILE, _PICTURE = _OUTPUTS = "velocities.csv", "profile.csv", "flow.jpg"


def flow(
    burst: Annotated[Path, typer.Argument(metavar="BURST", help="A video or a folder of frames.")],
    out: Annotated[
        Path, typer.Option(metavar="DIR", help="Gets velocities.csv, flow.jpg and profile.csv.")
    ],
    points: Annotated[
        Path | None,
        typer.Option(metavar="CSV", help="Four or more pixels with their places on the water."),
    ] = None,
    calibration: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="A calibration with a pose, in place of --points."),
    ] = None,
    fps: Annotated[
        float | None, typer.Option(metavar="N", help="Frames a second, if they have no true times.")
    ] = None,
    section: Annotated[
        Path | None, typer.Option(metavar="CSV", help="Points of the bed across the water.")
    ] = None,
    level: Annotated[
        float | None, length_option("The water's elevation, for --section and --calibration.")
    ] = None,
    alpha: Annotated[
        float, typer.Option(metavar="A", help="Mean velocity over surface velocity.")
    ] = 0.85,
    as_json: Annotated[bool, typer.Option("--json", help="Print one line of JSON.")] = False,
) -> None:
    """Measure the water's surface velocity and, with a section, its discharge.

    If it sees no current it says why, and gives null in place of a number.
    """
    if (points is None) == (calibration is None):
        raise UsageError("give either --points or --calibration, to place the water")
    if level is None and (section or calibration):
        raise UsageError(f"--{'section' if section else 'calibration'} needs the water's --level")
    if fps is not None and not 0 < fps <= 10_000:
        raise UsageError("--fps must be over 0 and at most 10000")
    if not 0.3 <= alpha <= 1.2:
        raise UsageError("--alpha must be from 0.3 to 1.2; rivers usually have about 0.85")
    inputs = [one for one in (burst, points, calibration, section) if one]
    check_output_folder("--out", out, inputs, _OUTPUTS)

    # More threads would only spin on this work. They are started as the libraries load.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    os.environ.setdefault("OPENCV_FOR_THREADS_NUM", "1")

    from floodeye.capture.timed import read_timed_frames
    from floodeye.flow.clips import measure_frames
    from floodeye.flow.discharge import compute_discharge
    from floodeye.flow.velocity import to_velocities

    bed = _read_section(section, level) if section and level is not None else None
    frames = read_timed_frames(burst, fps)
    if (first := next(frames, None)) is None:
        raise FloodeyeError(f"{burst} holds no frames")
    size = first[0].shape[1], first[0].shape[0]
    if calibration and level is not None:
        plane = _read_calibrated_plane(calibration, level, size)
    else:
        assert points is not None
        plane = _read_control_plane(points, level, size)
    found = measure_frames(frames)
    field = to_velocities(found.motion, plane)
    discharge = compute_discharge(field, bed, level, alpha) if bed and level is not None else None
    result = _summarise(found, field, bed, discharge, alpha)
    _save(out, first[0], field, plane, bed, discharge, _describe(result))
    print(json.dumps(result) if as_json else f"{_describe(result)}; see {out / _PICTURE}")


@contextmanager
def _naming(path: Path) -> Iterator[None]:
    """Put a file's name before an error about its content."""
    try:
        yield
    except UsageError as error:
        raise UsageError(f"{path}: {error}") from None


def _read_section(path: Path, level_m: float) -> "Section":
    from floodeye.config.gauges import MAX_SECTION_POINTS
    from floodeye.flow.discharge import Section
    from floodeye.formats.surveys import read_points

    points = read_points(path, MAX_SECTION_POINTS)
    with _naming(path):
        section = Section.from_points(points)
        section.cut_strips(level_m)  # which refuses a dry one, before the long work
    if section.is_open(level_m):
        log.warning("%s ends under the water; what passes beyond its ends is left out", path)
    return section


def _read_control_plane(path: Path, level_m: float | None, size: tuple[int, int]) -> "WaterPlane":
    """Fit the plane to points on the water, or a camera to points at several heights."""
    import numpy as np

    from floodeye.calibration.pose import fit_pose
    from floodeye.flow.velocity import LevelPlane, fit_plane
    from floodeye.formats.surveys import read_control_points

    points = read_control_points(path, needs_height=False)
    pixels, places = (one[:, 0] + 1j * one[:, 1] for one in (points.pixels, points.world))
    with _naming(path):
        if np.any(np.abs(points.pixels - np.divide(size, 2)) > 1.5 * np.array(size)):
            raise UsageError(
                f"a pixel lies far outside the frames, which are {size[0]} x {size[1]}"
            )
        heights_m = points.world[:, 2]
        off_plane_m = np.ptp(heights_m if level_m is None else [*heights_m, level_m])
        if not off_plane_m > 0.005 * np.abs(places - places.mean()).max():  # also with no heights
            return fit_plane(pixels, places)
        if level_m is None:
            raise UsageError("its points are at several heights, so give the water's --level")
        return LevelPlane(fit_pose(points, size).fit.view, level_m, np.eye(3))


def _read_calibrated_plane(path: Path, level_m: float, size: tuple[int, int]) -> "WaterPlane":
    import numpy as np

    from floodeye.calibration.pose import Viewpoint
    from floodeye.flow.velocity import LevelPlane
    from floodeye.formats.calibrations import lens_from_record, pose_from_record, read_calibration

    calibration = read_calibration(path)
    with _naming(path):
        if calibration.pose is None:
            raise UsageError("has no pose; add one with `floodeye calibrate pose`")
        view = Viewpoint(
            lens_from_record(calibration.lens, size), pose_from_record(calibration.pose)
        )
        if not 0 < (height_m := view.pose.position[2] - level_m) < 2000:
            raise UsageError(
                f"its camera would be {height_m:.1f} m above the water; give --level as an "
                "elevation, on the datum of the control points"
            )
    return LevelPlane(view, level_m, np.eye(3))


def _summarise(
    found: "BurstMotion",
    field: "VelocityField",
    section: "Section | None",
    discharge: "Discharge | None",
    alpha: float,
) -> dict[str, Any]:
    from floodeye.flow.discharge import MIN_MEASURED_SHARE

    speed_m_s = field.speed_m_s
    reason: str = found.motion.reason or ("" if speed_m_s else "no_tracers")
    result: dict[str, Any] = {
        "speed_m_s": speed_m_s and round(speed_m_s, 4),
        "cells": len(field.pixels),
        "frames": found.frames,
        "duration_s": round(found.duration_s, 3),
        "camera_shift_px": round(found.camera_shift_px, 1),
    }
    if section:
        given = discharge if discharge and discharge.measured_share >= MIN_MEASURED_SHARE else None
        reason = reason or ("" if given else "section_unmeasured")
        result |= {
            "discharge_m3_s": given and float(f"{given.m3_per_s:.4g}"),
            "discharge_sigma_m3_s": given and float(f"{given.sigma_m3_per_s:.2g}"),
            "measured_share": round(discharge.measured_share, 3) if discharge else 0.0,
            "area_m2": discharge and float(f"{discharge.area_m2:.4g}"),
            "alpha": alpha,
        }
    if reason:
        from floodeye.flow.motion import ADVICE

        log.warning("%s", ADVICE[reason])
    return result | {"reason": reason or None}


def _describe(result: dict[str, Any]) -> str:
    if result["speed_m_s"] is None:
        return f"no velocity ({result['reason'].replace('_', ' ')})"
    text = "median speed: {speed_m_s:.2f} m/s in {cells} cells"
    if result.get("discharge_m3_s") is not None:
        text += ", discharge: {discharge_m3_s:g} +/- {discharge_sigma_m3_s:g} m3/s"
        text += " at alpha {alpha:g}, {measured_share:.0%} measured"
    elif result["reason"]:
        text += ", no discharge: {measured_share:.0%} of the section measured"
    return text.format(**result)


def _save(
    out: Path,
    frame: "Frame",
    field: "VelocityField",
    plane: "WaterPlane",
    section: "Section | None",
    discharge: "Discharge | None",
    title: str,
) -> None:
    import cv2

    from floodeye.flow.picture import draw_flow

    cells = {
        "x_px": field.pixels.real,
        "y_px": field.pixels.imag,
        "speed_m_s": abs(field.m_per_s),
        "east_m": field.places.real,
        "north_m": field.places.imag,
        "east_m_s": field.m_per_s.real,
        "north_m_s": field.m_per_s.imag,
        "sigma_m_s": field.sigma_m_s,
        "window_px": field.window_px,
        "interval_s": field.interval_s,
    }
    picture = draw_flow(frame, field, plane, title, section, discharge)
    try:
        out.mkdir(parents=True, exist_ok=True)
        (out / _CELLS).write_text(_format_csv(cells), encoding="ascii")
        (out / _PICTURE).write_bytes(cv2.imencode(".jpg", picture)[1].tobytes())
        (out / _PROFILE).unlink(missing_ok=True)  # an earlier run's would pass for this one's
        if discharge:
            names = "chainage_m", "depth_m", "surface_m_s"
            strips = {name: getattr(discharge, name) for name in names}
            strips["measured"] = discharge.is_measured.astype(int)
            (out / _PROFILE).write_text(_format_csv(strips), encoding="ascii")
    except OSError as error:
        raise FloodeyeError(f"cannot write to {out}: {error.strerror}") from error


def _format_csv(columns: dict[str, "Floats"]) -> str:
    rows = zip(*(one.round(4).tolist() for one in columns.values()), strict=True)
    return "".join(f"{','.join(map(str, row))}\n" for row in (columns, *rows))
