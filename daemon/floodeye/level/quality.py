"""Decide a reading's quality and reasons. No other module does so for a camera's gauge.

`judge_line` decides from one burst, and `mark_frozen` from the bursts before it. A burst that
cannot be measured gets `Estimate.blind`. `make_reading` turns any estimate into a reading. See
docs/method.md. The rules for a level made from several gauges are in `combine`.
"""

from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np

from floodeye.arrays import Floats
from floodeye.capture.burst import Burst
from floodeye.images import BURNT_OUT, to_colour, to_grey
from floodeye.level.clarity import Clarity
from floodeye.level.gauge import CompiledGauge, GaugeImage
from floodeye.level.locate import LevelModel, LocatedLine, find_steepest_points
from floodeye.readings import FLOW_FIELDS, Quality, Range, Reading

# For each fault of the picture: where a level becomes suspect, and where there is none.
_DARK_SUSPECT_GREY, _DARK_BLIND_GREY = 30, 12
_FOG_SUSPECT_CONTRAST, _FOG_BLIND_CONTRAST = 0.33, 0.07
_BLUR_SUSPECT_PX, _BLUR_BLIND_PX = 1.5, 3.3

_MIN_FROZEN_FRAMES = 5  # a live camera's codec may repeat fewer
_MIN_FLOW = 0.5  # the log ratio of what changes in a burst to what stays
_MIN_SNOW_GREY, _MIN_SNOW_SHARE = 150, 0.85  # the share is of the picture's brightest ground
_MAX_FAR_CHANCE = 0.15
_SIDE_ROWS = 12  # that must be visible on each side of a line
_UNREGISTERED_SIGMA = 0.015  # of the picture's longer side
_MAX_LEVEL_SLOPE, _MAX_LEVEL_RISE_ROWS = 0.03, 4.0  # a line beyond both is not level


@dataclass(frozen=True)
class PictureState:
    """What was measured of a burst as a whole, and so holds for every gauge in it.

    `side_px` is the reference's longer side. `is_same_view` may hold for a picture that could not
    be registered. `identical_frames` is 0 unless the burst holds nothing but copies of one frame.
    """

    clarity: Clarity
    side_px: int
    is_registered: bool = True
    is_same_view: bool = True
    is_damaged: bool = False
    identical_frames: int = 0


@dataclass(frozen=True, eq=False)
class Estimate:
    """A reading without its names and time. `found_px` (n, 2) is where the line was seen."""

    level_m: float | None
    sigma_m: float | None
    range: Range = "within"
    reasons: tuple[str, ...] = ()
    found_px: Floats = field(default_factory=lambda: np.empty((0, 2)))

    @classmethod
    def blind(cls, *reasons: str) -> Self:
        """Return an estimate with no level."""
        return cls(None, None, reasons=reasons)

    @property
    def quality(self) -> Quality:
        """The quality: blind with no level, suspect with any reason, and otherwise good."""
        if self.level_m is None:
            return "blind"
        return "suspect" if self.reasons else "good"

    def __str__(self) -> str:
        verdict = ", ".join((self.quality, *self.reasons))
        if self.level_m is None:
            return verdict
        if self.range != "within":
            return f"{self.range} {self.level_m:.3f} m, {verdict}"
        return f"{self.level_m:.3f} +/- {self.sigma_m:.3f} m, {verdict}"


def judge_line(
    gauge: CompiledGauge,
    image: GaugeImage,
    line: LocatedLine,
    state: PictureState,
    model: LevelModel,
) -> Estimate:
    """Return the level that a line stands for, with every reason to doubt it; or no level."""
    fault, is_severe = _classify_picture(state)
    if reason := _find_blind_reason(gauge, image, line, state, fault, is_severe):
        return Estimate.blind(reason)
    is_unclear = line.confidence < model.good_confidence
    if (is_unclear or line.range == "above") and _is_snow(gauge, image, line, state.clarity):
        return Estimate.blind("snow")
    is_unlikely = is_unclear and gauge.method == "default" and _is_unlikely(line, model)
    if is_unlikely or _is_unsupported_bound(gauge, line):
        if not fault and _visible_mean(image.hidden, image, slice(gauge.top, gauge.foot)) > 0.2:
            fault = "blocked"
        return Estimate.blind(fault, "no_clear_line") if fault else Estimate.blind("no_clear_line")

    doubts = {
        fault: bool(fault),
        "damaged": state.is_damaged,
        "frozen": state.identical_frames >= _MIN_FROZEN_FRAMES,
        "unregistered": not state.is_registered,
        "no_clear_line": is_unclear,
        "not_level": line.range == "within" and _is_sloping(line),
    }
    sigma_rows = np.linalg.norm(
        [
            model.sigma_rows,
            model.sigma_gain * line.spread_rows,
            line.total_spread_rows if is_unclear else 0,
            0 if state.is_registered else _UNREGISTERED_SIGMA * state.side_px,
        ]
    )
    sigma_m = np.hypot(sigma_rows * gauge.m_per_row(line.boundary), gauge.height_map.survey_sigma_m)
    return Estimate(
        gauge.level_at(line.boundary),
        float(sigma_m),
        line.range,
        tuple(reason for reason, holds in doubts.items() if holds),
        gauge.to_reference(line.points),
    )


def make_reading(
    estimate: Estimate, burst: Burst, station_id: str, gauge_id: str, frames: int = 0
) -> Reading:
    """Give an estimate its names and time. `frames` counts those that were used."""
    return Reading(
        station=station_id,
        gauge=gauge_id,
        time=burst.time,
        source=burst.source,
        frames=frames,
        level_m=None if estimate.level_m is None else round(estimate.level_m, 4),
        sigma_m=None if estimate.sigma_m is None else round(estimate.sigma_m, 4),
        range=estimate.range,
        quality=estimate.quality,
        reasons=estimate.reasons,
        simulated=burst.simulated,
    )


def mark_frozen(reading: Reading, repeats: int) -> Reading:
    """Make a reading suspect if its picture came once before, and blind if it came more often.

    One repeat may be a file delivered twice, or a snapshot cached for a few seconds.
    """
    if not repeats:
        return reading
    reading = replace(reading, reasons=tuple(dict.fromkeys((*reading.reasons, "frozen"))))
    has_flow = reading.velocity_m_s is not None  # as in an archive, where this comes last
    if repeats == 1 and reading.level_m is not None:
        reading = replace(reading, quality="suspect")
        return reading.with_flow_reasons("level_doubtful") if has_flow else reading
    if has_flow:
        nothing: dict[str, Any] = dict.fromkeys(FLOW_FIELDS) | {"flow_reasons": ("no_level",)}
        reading = replace(reading, **nothing)
    return replace(reading, quality="blind", level_m=None, sigma_m=None, range="within")


def _classify_picture(state: PictureState) -> tuple[str, bool]:
    """Return the picture's fault, or "", and whether it is severe.

    There is one fault at most, because darkness also takes away contrast.
    """
    clarity, is_lost = state.clarity, not state.is_registered
    if clarity.brightest < _DARK_SUSPECT_GREY:
        return "dark", clarity.brightest < _DARK_BLIND_GREY or is_lost
    if clarity.darkest > BURNT_OUT:
        return "glare", True
    if clarity.contrast < _FOG_SUSPECT_CONTRAST and clarity.darkest > 0.4 * clarity.brightest:
        # Fog is lit by the sky or the lamp; what lies on the lens shades it.
        reason = "blocked" if is_lost and clarity.brightest <= 110 else "fog"
        return reason, clarity.contrast < _FOG_BLIND_CONTRAST or is_lost
    if clarity.blur_px > _BLUR_SUSPECT_PX:
        return "blur", clarity.blur_px > _BLUR_BLIND_PX
    return "", False


def _find_blind_reason(
    gauge: CompiledGauge,
    image: GaugeImage,
    line: LocatedLine,
    state: PictureState,
    fault: str,
    is_severe: bool,
) -> str | None:
    """Return why the rows that the line rests on cannot be seen, or None if they can."""
    region = slice(gauge.top, gauge.foot)
    boundary = round(np.clip(line.boundary, gauge.top, gauge.foot))
    start = boundary if line.range == "above" else boundary - _SIDE_ROWS
    around = slice(start, boundary if line.range == "below" else boundary + _SIDE_ROWS)
    under = around if line.range == "below" else slice(boundary + 2, around.stop)
    over = region if line.range == "above" else slice(start, boundary - 2)
    hidden = max(_visible_mean(image.hidden, image, rows) for rows in (over, under))
    # Moving water is no fault of the picture, however little ground is left to compare.
    # The sensor's noise moves too, but then the network calls the region hidden.
    is_flowing = (
        line.range == "above" and line.evidence.moving[region].mean() > _MIN_FLOW and hidden < 0.1
    )
    if state.is_damaged and image.seen[around].sum() < 0.9 * gauge.seen[around].sum():
        return "damaged"
    if fault and not is_flowing and (is_severe or line.range == "below"):
        return fault  # `below` can clear an alarm, so it needs a clear picture
    if image.seen[region].sum() < gauge.seen[region].sum() / 2 and not state.is_damaged:
        return "camera_moved"
    # Water over all that is left of a gauge is still a flood.
    if line.range != "above" and image.seen[around].sum() < gauge.seen[around].sum() / 3:
        return "camera_moved"
    if _visible_mean(to_grey(image.composite.mean) >= BURNT_OUT, image, under) > 0.6:
        return "glare"  # a burnt-out wall above a visible line still reads
    if hidden > 0.5:
        return "blocked"
    if not state.is_same_view or (not state.is_registered and line.range == "below"):
        return "camera_moved"
    return None


def _is_snow(gauge: CompiledGauge, image: GaugeImage, line: LocatedLine, clarity: Clarity) -> bool:
    """Tell whether what lies under the line is smooth snow, which the network takes for water.

    Water is darker than the sky, or brown, or it moves.
    """
    under = slice(round(max(line.boundary, gauge.top)) + 2, None)
    cover = to_colour(image.composite.mean)[under][image.seen[under]]
    if line.range == "below" or not len(cover) or line.evidence.moving[under].mean() > _MIN_FLOW:
        return False
    blue, green, red = np.median(cover, axis=0)
    is_white = (blue + green + red) / 3 > max(_MIN_SNOW_GREY, _MIN_SNOW_SHARE * clarity.brightest)
    return bool(is_white and red < 1.07 * blue)


def _is_unlikely(line: LocatedLine, model: LevelModel) -> bool:
    """Tell whether a doubtful line is worse than none."""
    boundary, evidence = round(line.boundary), line.evidence
    # Known ground just under the line makes it the top of a wet band or a shadow.
    if line.confidence < model.least_confidence or evidence.cues["no_pattern_next"][boundary] < 0:
        return True
    # A drop on the lens smears the bank above the line too, and can draw a line anywhere.
    over = slice(boundary - _SIDE_ROWS - 2, boundary - 1)
    is_smeared = evidence.known[over].mean() < 0.15 and evidence.softened[over].mean() > 0.3
    return bool(line.range == "within" and line.far_chance > _MAX_FAR_CHANCE and is_smeared)


def _is_unsupported_bound(gauge: CompiledGauge, line: LocatedLine) -> bool:
    """Tell whether `above` lacks water over the gauge, or `below` lacks dry ground at its foot."""
    evidence = line.evidence
    if line.range == "above":
        return not evidence.water[gauge.top : gauge.foot].mean() > 0.5
    if line.range == "below":
        foot = slice(gauge.foot - _SIDE_ROWS, gauge.foot)
        return not (evidence.water[foot].mean() < 0.5 or evidence.known[foot].mean() > 0.25)
    return False


def _is_sloping(line: LocatedLine) -> bool:
    """Tell whether the edge at a line is straight but not level, as water's would be."""
    strips = line.evidence.strips
    width = int(strips.widths.sum())
    points = find_steepest_points(strips, round(line.boundary), max(6, width // 8), 3)
    if len(points) < 4:
        return False
    first, second = np.triu_indices(len(points), 1)
    run, rise = (points[second] - points[first]).T
    slope = np.median(rise / run)
    offsets = points[:, 1] - slope * points[:, 0]
    is_straight = np.mean(np.abs(offsets - np.median(offsets)) < 1.0) >= 0.75
    is_steep = abs(slope) > _MAX_LEVEL_SLOPE and abs(slope) * width > _MAX_LEVEL_RISE_ROWS
    return bool(is_straight and is_steep)


def _visible_mean(values: Floats, image: GaugeImage, rows: slice) -> float:
    """Return the mean of `values` over the visible pixels of some rows, or 0 with none."""
    seen = image.seen[rows]
    return float(values[rows][seen].mean()) if seen.any() else 0.0
