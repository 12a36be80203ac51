"""Add velocity and discharge to the readings of a camera's gauges, from the level's own burst.

`BurstFrames` collects the frames while the level is measured. `FlowMeter.measure` may follow at any
time, and on another thread.
"""

import logging
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from datetime import timedelta

import cv2
import numpy as np

from floodeye.arrays import Floats, Frame, Mask, Vectors
from floodeye.calibration.pose import Viewpoint
from floodeye.capture.burst import Burst
from floodeye.config.gauges import FlowSettings, Gauge
from floodeye.config.model import Config
from floodeye.errors import ConfigError, UsageError
from floodeye.flow.clips import Clip, MotionMeter
from floodeye.flow.discharge import MIN_MEASURED_SHARE, Section, compute_discharge
from floodeye.flow.motion import MIN_FRAMES, Motion
from floodeye.flow.velocity import LevelPlane, to_velocities
from floodeye.formats.calibrations import lens_from_record, pose_from_record, read_calibration
from floodeye.formats.surfaces import load_points
from floodeye.level.meter import Meter, Observation
from floodeye.level.patches import scaling_matrix, transform_points
from floodeye.readings import Reading

log = logging.getLogger(__name__)

LAST_LEVEL_SPAN = timedelta(hours=1)  # for which a level stands in for those of blind readings
_MAX_FRAME_GAP_S = 10.0  # the slowest burst's; beyond it, the camera's clock has jumped
_MIN_BANK_SHARE = 0.25  # an end that rises less, beside the other end and the water, is no bank
_NOT_THE_PRESENT_VIEW = frozenset({"camera_moved", "frozen"})


class BurstFrames:
    """A burst's first frames with their times. `reason` says why they can give no flow."""

    def __init__(
        self, burst: Burst, reference_shape: tuple[int, ...], on_failure: Callable[[], None]
    ) -> None:
        self.clip: Clip | None = None
        self.reason = ""
        self.placement: Floats = np.eye(3)  # from the reference's pixels to the frames'
        self._times_s, self._on_failure = burst.frame_times_s, on_failure
        self._reference_shape = reference_shape
        self._count, self._last_s, self._has_ended = 0, math.nan, False

    def add(self, index: int, frame: Frame) -> None:
        """Keep the frame of this index, unless the times have broken off. It never raises."""
        self._count += 1
        time_s = self._times_s[index] if index < len(self._times_s) else math.nan
        has_jumped = self._count > 1 and not 0 < time_s - self._last_s <= _MAX_FRAME_GAP_S
        self._has_ended |= has_jumped or math.isnan(time_s)
        if self._has_ended:
            return
        try:
            self.clip = Clip(frame.shape) if self.clip is None else self.clip
            self.clip.add(frame, time_s)
            self._last_s = time_s
        except Exception:  # noqa: BLE001 - the level goes on, and `on_failure` logs it
            self._on_failure()
            self.discard("internal_error")

    def close(self, observations: Sequence[Observation]) -> None:
        """Take what the level found of the burst as a whole."""
        record = observations[0].record if observations else None
        if not (record and record.state and record.alignment and record.state.is_same_view):
            self.discard("no_level")
        elif record.state.is_damaged:
            self.discard("damaged")
        elif not self.clip or len(self.clip) < MIN_FRAMES:
            self.discard("too_few_frames" if self._count < MIN_FRAMES else "no_frame_times")
        else:
            rows, columns = np.divide(self.clip.shape, self._reference_shape)
            self.placement = scaling_matrix(columns, rows) @ record.alignment.registration.placement

    def discard(self, reason: str) -> None:
        """Free the frames. The first reason stays."""
        self.reason = self.reason or reason
        self.clip, self._has_ended = None, True


@dataclass(frozen=True, eq=False)
class FlowGauge:
    """A gauge's section, as seen in the reference. `zero_m` is the elevation of level 0."""

    section: Section
    view: Viewpoint
    zero_m: float
    alpha: float

    def describe(
        self, reading: Reading, basis: Reading, motion: Motion, placement: Floats
    ) -> Reading:
        """Return a reading with the flow on the plane of the level of `basis`, or with why not."""
        assert basis.level_m is not None
        elevation_m = basis.level_m + self.zero_m
        if self.is_dry(basis.level_m):
            return reading.with_flow_reasons("section_dry")
        field = to_velocities(motion, LevelPlane(self.view, elevation_m, placement))
        found = compute_discharge(field, self.section, elevation_m, self.alpha, basis.sigma_m or 0)
        if found is None or not found.measured_share >= MIN_MEASURED_SHARE:
            return reading.with_flow_reasons("section_unmeasured")
        has_one_bank = self.has_one_bank(basis.level_m)
        holds = {
            "level_bound": basis.range == "above",
            "level_doubtful": reading.quality != "good",
            "section_open": self.section.is_open(elevation_m) and not has_one_bank,
            "one_bank": has_one_bank,
        }
        reasons = tuple(reason for reason, is_so in holds.items() if is_so)
        reading = replace(
            reading,
            velocity_m_s=round(found.mean_surface_m_s, 3),
            measured_share=round(found.measured_share, 2),
        )
        # An old level changes a velocity by a little, but a discharge by its whole depth.
        if has_one_bank or reading.level_m is None:
            return reading.with_flow_reasons(*reasons)
        return replace(
            reading,
            discharge_m3_s=float(f"{found.m3_per_s:.4g}"),
            discharge_sigma_m3_s=float(f"{found.sigma_m3_per_s:.2g}"),
            discharge_source="measured",
            flow_reasons=reasons,  # those of a rated discharge go with it
        )

    def is_dry(self, level_m: float) -> bool:
        """Tell whether the section has no wetted width at a level."""
        elevation_m = level_m + self.zero_m
        return not (
            self.section.bed_m.min() < elevation_m and self.section.cut_strips(elevation_m)[2]
        )

    def has_one_bank(self, level_m: float) -> bool:
        """Tell whether the section ends in the channel, and not on a bank that is flooded."""
        bed_m = self.section.bed_m
        low_m, high_m = sorted(bed_m[[0, -1]] - bed_m.min())
        return bool(low_m <= _MIN_BANK_SHARE * min(high_m, level_m + self.zero_m - bed_m.min()))


class FlowMeter:
    """The gauges of one camera that measure flow. Raises `ConfigError` for an unusable section.

    A gauge that did not ask for flow, and whose surface is a plumb wall, is in `unfit` instead.
    """

    def __init__(self, config: Config, meter: Meter) -> None:
        self._camera, self._shape = meter.site.camera, meter.site.shape
        self._has_logged_failure = False
        self.gauges: dict[str, FlowGauge] = {}
        self.unfit: dict[str, str] = {}
        for gauge in config.gauges:
            if gauge.id in meter.gauges and gauge.measures_flow:
                self._compile(gauge)

    def collect(self, burst: Burst) -> BurstFrames:
        """Return the collector of a burst's frames, whose `add` is for `Meter.measure`."""
        return BurstFrames(burst, self._shape, self.log_failure)

    def measure(
        self, frames: BurstFrames, readings: Sequence[Reading], last: Mapping[str, Reading]
    ) -> list[Reading]:
        """Return these readings of one burst, each with its flow or the reason for none.

        `last` holds each gauge's last reading with a level, for a blind one. It never raises.
        """
        clip = frames.clip  # first, since another thread may discard it
        try:
            bases = {
                one.gauge: basis
                for one in readings
                if (basis := _choose_basis(one, last.get(one.gauge)))
            }
            if clip is None or not bases:
                return [one.with_flow_reasons(frames.reason or "no_level") for one in readings]
            motion = MotionMeter().measure(clip).motion
            is_excluded = self._is_excluded(motion.centres, frames.placement)
            motion = replace(motion, px_per_s=np.where(is_excluded, np.nan, motion.px_per_s))
            return [
                self.gauges[one.gauge].describe(one, bases[one.gauge], motion, frames.placement)
                if one.gauge in bases and not motion.reason
                else one.with_flow_reasons(motion.reason or "no_level")
                for one in readings
            ]
        except Exception:  # noqa: BLE001 - the levels stand
            self.log_failure()
            return [one.with_flow_reasons("internal_error") for one in readings]

    def log_failure(self) -> None:
        """Log the exception that is being handled, if it is the first."""
        if not self._has_logged_failure:
            self._has_logged_failure = True
            log.exception("Camera %s: measuring flow failed; levels go on", self._camera.id)

    def advise(self, gauge_id: str, level_m: float) -> Iterator[str]:
        """Yield what would keep a gauge from measuring flow at a level."""
        gauge = self.gauges[gauge_id]
        if gauge.is_dry(level_m):
            yield f"its section is dry at {level_m:.3f} m; survey the bed, on the pose's datum"
            return
        chainage_m, depth_m, _ = gauge.section.cut_strips(level_m + gauge.zero_m)
        plane = LevelPlane(gauge.view, level_m + gauge.zero_m, np.eye(3))
        pixels, (rows, columns) = plane.to_pixels(gauge.section.place(chainage_m)), self._shape
        is_seen = (abs(pixels.real / columns - 0.5) < 0.5) & (abs(pixels.imag / rows - 0.5) < 0.5)
        is_seen[is_seen] = ~self._is_excluded(pixels[is_seen], np.eye(3))
        if (share := np.average(is_seen, weights=depth_m)) < MIN_MEASURED_SHARE:
            yield (
                f"at {level_m:.3f} m only {share:.0%} of its section is in the picture and outside "
                "the camera's exclusions; give flow.section one that the camera sees"
            )

    def _compile(self, gauge: Gauge) -> None:
        survey, settings = gauge.flow_section, gauge.flow or FlowSettings()
        assert survey is not None
        key = f"gauges[{gauge.id}].{'flow.section' if settings.section else 'surface'}"
        calibration = read_calibration(file) if (file := self._camera.calibration) else None
        if calibration is None or (pose := calibration.pose) is None:
            raise ConfigError(
                f"{key}: needs its camera's pose; run `floodeye calibrate pose` and name the "
                "result as the camera's calibration"
            )
        lens = lens_from_record(calibration.lens, (self._shape[1], self._shape[0]))
        view = Viewpoint(lens, pose_from_record(pose))
        points = load_points(survey, view.pose.position, key)
        try:
            section = Section.from_points(points)
        except UsageError as error:
            self.unfit[gauge.id] = f"{error}; give flow.section the bed from bank to bank"
            if gauge.flow:
                raise ConfigError(f"{key}: {self.unfit[gauge.id]}") from None
            return
        self.gauges[gauge.id] = FlowGauge(section, view, pose.gauge_zero_m, settings.alpha)

    def _is_excluded(self, pixels: Vectors, placement: Floats) -> Mask:
        """Tell which pixels of a frame lie in the camera's exclusions."""
        is_excluded = np.zeros(pixels.shape, bool)
        for corners in self._camera.exclusions:
            polygon = transform_points(placement, np.array(corners)).astype(np.float32)
            sides = [cv2.pointPolygonTest(polygon, (p.real, p.imag), False) for p in pixels.flat]
            is_excluded |= np.reshape(sides, pixels.shape) >= 0
        return is_excluded


def _choose_basis(reading: Reading, last: Reading | None) -> Reading | None:
    """Return the reading whose level gives the water's plane: its own, or else a recent one."""
    basis = reading
    if reading.level_m is None:
        is_recent = last is not None and abs(reading.time - last.time) <= LAST_LEVEL_SPAN
        if not (last and is_recent) or _NOT_THE_PRESENT_VIEW.intersection(reading.reasons):
            return None
        basis = last
    return None if basis.range == "below" else basis  # the water may be any way down
