"""Turn a few seconds of a rig's epochs into a level, with its quality and its evidence."""

from dataclasses import dataclass, replace
from datetime import UTC, datetime
from math import atan2, cos, hypot, sin, sqrt

import cv2
import numpy as np

from floodeye.arrays import Floats, Frame, Mask
from floodeye.calibration.pose import Viewpoint
from floodeye.errors import CaptureError
from floodeye.readings import Quality
from floodeye.stereo.correlation import MatchSettings
from floodeye.stereo.geometry import CameraPair, WaterGrid, WaterSurface
from floodeye.stereo.lattice import Exclusion
from floodeye.stereo.live.alignment import is_out_of_step, measure_drift_px
from floodeye.stereo.live.rig import RigJob, RigReport, RigSite, build_rig_site
from floodeye.stereo.live.tilt import WaterPlane, describe_plane, fit_plane, watch_tilt
from floodeye.stereo.matching import Matcher
from floodeye.stereo.pairing import Epoch

_MIN_COVERAGE, _MIN_GOOD_COVERAGE = 0.1, 0.3
_MIN_POINTS = 100
MIN_GOOD_EPOCHS = 3
_MAX_GOOD_DRIFT_PX, _MAX_DRIFT_PX = 1.0, 2.0
_CALIBRATION_PX = 0.25  # an allowance: no averaging removes the error of the poses
_RELIEF_M, _RELIEF_IN_WAVES = 0.05, 3.0
_MAX_TILT_DEG = 5.0  # beyond it, the mount has probably sunk too
_MAX_STEP_S = 1.0  # between epochs; with more, waves cancel only by chance

_EVIDENCE_SIDE_PX = 960
_MAX_DOTS = 20_000

_DARK_GREY = 25
_FROZEN_SHARE = 0.98  # of the water's pixels, unchanged over a whole window


@dataclass(frozen=True)
class LevelVerdict:
    """A level and how far to trust it. `height_m` is in the world, and None when blind."""

    quality: Quality
    reasons: tuple[str, ...] = ()
    height_m: float | None = None
    sigma_m: float | None = None


class LevelWindow:
    """The surfaces behind one level, kept as sums by cell so that memory does not grow."""

    def __init__(self, grid: WaterGrid) -> None:
        self._grid = grid
        self._count, self._sum, self._squares = np.zeros((3, *grid.shape))
        self._means: list[float] = []
        self._coverages: list[float] = []
        self._fits: list[Floats] = []

    @property
    def coverage(self) -> float:
        """The mean share of the visible cells that were matched."""
        return float(np.mean(self._coverages or [0.0]))

    def add(self, surface: WaterSurface) -> None:
        """Add one epoch's surface. A poorly matched one counts only towards the coverage."""
        self._coverages.append(surface.coverage)
        if not _is_usable(surface):
            return
        kept = _inliers(surface.elevation_m)
        heights = surface.elevation_m[kept].astype(float)
        self._count[kept] += 1
        self._sum[kept] += heights
        self._squares[kept] += heights**2
        self._means.append(float(heights.mean()))
        self._fits.append(fit_plane(self._places(kept), heights))

    def verdict(self, pair: CameraPair, drift_px: float | None) -> LevelVerdict:
        """Return the level and its quality, given the views' drift if that is known."""
        if drift_px is not None and drift_px > _MAX_DRIFT_PX:
            return LevelVerdict("blind", ("camera_moved",))
        if 2 * len(self._means) < max(1, len(self._coverages)):
            return LevelVerdict("blind", ("poor_coverage",))
        cells, means, moving_m = self._average()
        # Banks, or a rig that has tilted as a whole, stand out from a level and do not move.
        relief_m, height_m = float(means.std()), float(means.mean())
        doubts = {
            "poor_coverage": self.coverage < _MIN_GOOD_COVERAGE,
            "few_epochs": len(self._means) < MIN_GOOD_EPOCHS,
            "camera_moved": (drift_px or 0) > _MAX_GOOD_DRIFT_PX,
            "not_level": relief_m > _RELIEF_M + _RELIEF_IN_WAVES * moving_m,
        }
        poses_m = max(_CALIBRATION_PX, drift_px or 0) * metres_per_px(
            pair, np.array([*self._places(cells).mean(axis=0), height_m])
        )
        spread_m = relief_m if doubts["not_level"] else _spread_of_quarters(cells, means)
        sigma_m = hypot(spread_m, float(np.std(self._means)) / 2, poses_m)
        reasons = tuple(reason for reason, holds in doubts.items() if holds)
        return LevelVerdict("suspect" if reasons else "good", reasons, height_m, sigma_m)

    def plane(self, pair: CameraPair, duration_s: float) -> WaterPlane:
        """Return the plane through the mean water. The verdict must have a level."""
        cells, means, moving_m = self._average()
        right, foot_m = pair.first.pose.rotation[0], pair.middle_m[:2]
        turn = atan2(right[1], right[0])
        axes = np.array([[cos(turn), -sin(turn)], [sin(turn), cos(turn)]])
        fits = np.array(self._fits)
        epochs = np.column_stack([fits @ (1, *foot_m), fits[:, 1:] @ axes])
        places_m = (self._places(cells) - foot_m) @ axes
        return describe_plane(places_m, means, moving_m, epochs, duration_s)

    def _average(self) -> tuple[Mask, Floats, float]:
        """Return the cells that matched most often, their means, and their sigma over time."""
        cells = self._count >= np.median(self._count[self._count > 0])
        means = self._sum[cells] / self._count[cells]
        moving_m2 = float(np.mean(self._squares[cells] / self._count[cells] - means**2))
        return cells, means, sqrt(max(moving_m2, 0.0))

    def _places(self, cells: Mask) -> Floats:
        rows, columns = np.nonzero(cells)
        return np.column_stack([self._grid.x_m[columns], self._grid.y_m[rows]])


class RigMeter:
    """Matches a rig's epochs, and reports a level for each few seconds of them.

    It is made for frames of the first epoch's size. Call `add`, then `report`, over and over.
    `shift_m` is what a tilt of the rig added to the last level, before that was corrected.
    """

    def __init__(self, job: RigJob, epoch: Epoch[Frame]) -> None:
        self._job, self._sizes = job, _frame_sizes(epoch)
        self.site = build_rig_site(job, self._sizes)
        self._height_m = job.level_m + self.site.zero_m
        self._matcher = build_matcher(job, self.site)
        self._window = LevelWindow(self.site.grid)
        self._first, self._count = epoch, 0
        self.tilt, self.shift_m, self._plane_follows = job.tilt, 0.0, False

    def add(self, epoch: Epoch[Frame]) -> WaterSurface:
        """Match an epoch, and return its surface."""
        if _frame_sizes(epoch) != self._sizes:
            raise CaptureError("a camera changed its picture size", "resolution_changed")
        self._first = self._first if self._count else epoch
        self._last, self._surface = epoch, self._matcher.match(epoch.first, epoch.second)
        self._count += 1
        self._window.add(self._surface)
        return self._surface

    def report(self) -> RigReport:
        """Report on the epochs added since the last report, of which there must be one."""
        last, pair = self._last, self.site.pair
        pixels, heights_m = _matched_pixels(pair.first, self._surface)
        if _is_usable(self._surface):
            self._height_m = float(np.median(heights_m))
        drift = measure_drift_px(pair, last.first, last.second, self._height_m)
        verdict = self._check_dark_or_frozen(self._window.verdict(pair, drift), pixels)
        verdict = self._correct_tilt(verdict)
        level_m = None if verdict.height_m is None else verdict.height_m - self.site.zero_m
        level = "no level" if level_m is None else f"{level_m:.3f} m"
        caption = ", ".join([f"{self._job.rig.id}: {level}", verdict.quality, *verdict.reasons])
        report = RigReport(
            time=datetime.fromtimestamp((self._first.time_s + last.time_s) / 2, UTC),
            quality=verdict.quality,
            reasons=verdict.reasons,
            epochs=self._count,
            level_m=None if level_m is None else round(level_m, 3),
            sigma_m=verdict.sigma_m and max(0.001, round(verdict.sigma_m, 3)),
            detail=self._describe(drift),
            picture=_draw_evidence(last.first, pixels, heights_m, caption),
            tilt=self.tilt,
        )
        self._window, self._count = LevelWindow(self.site.grid), 0
        return report

    def is_out_of_step(self, successive: tuple[Epoch[Frame], ...], aligned: bool) -> bool:
        """Tell whether two successive epochs show that one camera lags the other."""
        frames = [(one.first, one.second) for one in successive if _frame_sizes(one) == self._sizes]
        return len(frames) == 2 and is_out_of_step(
            self.site.pair, frames[0], frames[1], self._height_m, aligned
        )

    def _check_dark_or_frozen(self, verdict: LevelVerdict, pixels: Floats) -> LevelVerdict:
        first, last = self._first, self._last
        if verdict.quality == "blind" and (_is_dark(last.first) or _is_dark(last.second)):
            return LevelVerdict("blind", ("dark",))
        if self._count > 1 and len(pixels):
            at = tuple(pixels.astype(int).T[::-1])
            if np.mean(first.first[at] == last.first[at]) > _FROZEN_SHARE:
                return LevelVerdict("blind", ("frozen",))
        return verdict

    def _correct_tilt(self, verdict: LevelVerdict) -> LevelVerdict:
        """Look for a tilt of the whole rig, and take it out of the level."""
        follows, self._plane_follows = self._plane_follows, False
        if verdict.height_m is None or verdict.sigma_m is None:
            return verdict
        step_s = (self._last.time_s - self._first.time_s) / max(1, self._count - 1)
        plane = self._window.plane(self.site.pair, max(step_s, 0.01) * self._count)
        if set(verdict.reasons) <= {"not_level", "poor_coverage"}:
            plane = replace(plane, follows=follows and step_s <= _MAX_STEP_S)
            self.tilt = watch_tilt(self.tilt, plane, self._job.rig.water_slope_deg)
            self._plane_follows = True
        if self.tilt.tilt_deg > _MAX_TILT_DEG:
            return LevelVerdict("blind", ("camera_moved", "tilted"))
        self.shift_m, doubt_m = self.tilt.level_error_m(plane.lever_m)
        verdict = replace(
            verdict,
            height_m=verdict.height_m - self.shift_m,
            sigma_m=hypot(verdict.sigma_m, doubt_m),
        )
        if self.tilt.tilt is None:
            return verdict
        reasons = tuple(dict.fromkeys((*verdict.reasons, "camera_moved", "tilted")))
        return replace(verdict, quality="suspect", reasons=reasons)

    def _describe(self, drift: float | None) -> str:
        aligned = "" if drift is None else f"; the views disagree by {drift:.1f} px"
        if self.tilt.tilt:
            aligned += f"; the rig has tilted by {self.tilt.tilt_deg:.2f} degrees"
        return f"{self._count} epochs matched {self._window.coverage:.0%} of the grid{aligned}"


def build_matcher(job: RigJob, site: RigSite) -> Matcher:
    """Build a rig's matcher, scaling its exclusions from the size of the lens calibration."""
    scale = site.pair.first.lens.size[0] / job.calibrations[0].lens.size_px[0]
    polygons = (tuple((x * scale, y * scale) for x, y in one) for one in job.rig.exclusions)
    exclusions = [Exclusion(polygon) for polygon in polygons]
    settings = MatchSettings(window_px=job.rig.window_px, min_correlation=job.rig.min_correlation)
    return Matcher(site.pair, site.grid, job.level_m + site.zero_m, settings, exclusions=exclusions)


def metres_per_px(pair: CameraPair, point_m: Floats) -> float:
    """Return the change of height at a point that one pixel of disparity stands for."""
    away = point_m - pair.middle_m
    range_m, focal_px = float(np.linalg.norm(away)), pair.first.lens.focal_px
    return range_m * abs(float(away[2])) / (focal_px * pair.baseline_m)


def _is_usable(surface: WaterSurface) -> bool:
    return surface.points >= _MIN_POINTS and surface.coverage >= _MIN_COVERAGE


def _spread_of_quarters(cells: Mask, means_m: Floats) -> float:
    """Short waves average out over the water in view. Long ones and a slope do not."""
    rows, columns = np.nonzero(cells)
    quarter = 2 * (rows > np.median(rows)) + (columns > np.median(columns))
    return float(np.std([means_m[quarter == each].mean() for each in np.unique(quarter)]))


def _inliers(elevation_m: Floats) -> Mask:
    """Select all but wild heights. The limits are wide, so as not to cut off crests."""
    low, middle, high = np.nanpercentile(elevation_m, (25, 50, 75))
    return np.asarray(np.abs(elevation_m - middle) <= 4 * (high - low) + 0.01)


def _matched_pixels(view: Viewpoint, surface: WaterSurface) -> tuple[Floats, Floats]:
    """Return the pixels (n, 2) and the heights of an even sample of the matched cells."""
    step = 1 + surface.points // _MAX_DOTS
    rows, columns = (index[::step] for index in np.nonzero(np.isfinite(surface.elevation_m)))
    heights, grid = surface.elevation_m[rows, columns], surface.grid
    pixels = view.project(np.column_stack([grid.x_m[columns], grid.y_m[rows], heights]))
    inside = ((pixels >= 0) & (pixels <= np.array(view.lens.size) - 1)).all(axis=1)
    return pixels[inside], heights[inside]


def _draw_evidence(frame: Frame, pixels: Floats, heights_m: Floats, caption: str) -> Frame:
    """Draw the first view with the matched water coloured by height, under a caption."""
    scale = min(1.0, _EVIDENCE_SIDE_PX / max(frame.shape))
    small = cv2.resize(frame, None, fx=scale, fy=scale, interpolation=cv2.INTER_AREA)
    picture = cv2.cvtColor(small, cv2.COLOR_GRAY2BGR)
    if len(pixels):
        low, high = np.percentile(heights_m, (2, 98))
        shades = np.zeros(small.shape, np.uint8)
        columns, rows = (pixels * scale).astype(int).T
        shades[rows, columns] = np.interp(heights_m, (low, high + 0.01), (1, 255))
        dots = cv2.dilate(shades, np.ones((3, 3), np.uint8))
        tinted = cv2.addWeighted(picture, 0.5, cv2.applyColorMap(dots, cv2.COLORMAP_TURBO), 0.5, 0)
        picture = np.where(dots[..., None] > 0, tinted, picture)
    size = picture.shape[1] / 1000
    picture[: round(44 * size)] = 0
    place = round(8 * size), round(32 * size)
    cv2.putText(picture, caption, place, cv2.FONT_HERSHEY_SIMPLEX, size, (255,) * 3, 1, cv2.LINE_AA)
    return picture


def _frame_sizes(epoch: Epoch[Frame]) -> tuple[tuple[int, int], tuple[int, int]]:
    first, second = epoch.first.shape, epoch.second.shape
    return (first[1], first[0]), (second[1], second[0])


def _is_dark(frame: Frame) -> bool:
    return bool(np.percentile(frame[::4, ::4], 90) < _DARK_GREY)
