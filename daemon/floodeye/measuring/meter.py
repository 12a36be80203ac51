"""Measure a burst: every gauge of one camera, in one pass over the frames."""

import logging
from dataclasses import dataclass
from itertools import chain

import numpy as np

from floodeye.arrays import Floats, Frame
from floodeye.capture.burst import Burst
from floodeye.config.model import Config
from floodeye.errors import CaptureError
from floodeye.gauging.estimate import Estimate
from floodeye.gauging.gauge import Gauge
from floodeye.gauging.overlay import draw_overlay
from floodeye.measuring.freezing import Fingerprint, fingerprint
from floodeye.measuring.site import compile_gauges, read_reference
from floodeye.measuring.tracking import Track
from floodeye.readings import Reading, utc_text
from floodeye.vision.composite import Averager
from floodeye.vision.registration import Registrar
from floodeye.vision.steadying import Steadier

log = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class Observation:
    """A reading, and what is needed to show where it came from."""

    reading: Reading
    estimate: Estimate
    gauge: Gauge
    frame: Frame | None
    placement: Floats | None
    fingerprint: Fingerprint = ()

    def overlay(self) -> Frame | None:
        if self.frame is None:
            return None
        title = f"{self.reading.gauge} {utc_text(self.reading.time)}"
        title += " SIMULATED" * self.reading.simulated
        return draw_overlay(self.frame, self.placement, self.gauge.rungs, self.estimate, title)


@dataclass
class _Pass:
    """What has been seen of a burst so far; a blind reading reports it too."""

    first: Frame | None = None
    placement: Floats | None = None
    frames: int = 0


class Meter:
    """Raises `ConfigError` where the reference image or a gauge cannot be used."""

    def __init__(self, config: Config, camera_id: str) -> None:
        camera = next(camera for camera in config.cameras if camera.id == camera_id)
        self._station = config.station.id
        self._reference = read_reference(camera)
        self.gauges = compile_gauges(config, camera, self._reference)
        self._tracks = {name: Track(gauge) for name, gauge in self.gauges.items()}
        self._registrar = Registrar(self._reference)

    def measure(self, burst: Burst) -> list[Observation]:
        """One observation a gauge. A burst that cannot be used gives blind ones."""
        seen = _Pass()
        try:
            estimates = self._estimates(burst, seen)
        except CaptureError as error:
            log.warning("%s", error)
            estimates = dict.fromkeys(self.gauges, Estimate.blind(error.reason))
        return [
            Observation(
                self._reading(burst, name, seen.frames, estimate),
                estimate,
                self.gauges[name],
                seen.first,
                None if seen.placement is None else self._tracks[name].affine(seen.placement),
                () if seen.first is None else fingerprint(seen.first),
            )
            for name, estimate in estimates.items()
        ]

    def _estimates(self, burst: Burst, seen: _Pass) -> dict[str, Estimate]:
        frames = burst.frames()
        first = seen.first = next(frames, None)
        if first is None:
            raise CaptureError(f"{burst.source}: holds no frames")
        if first.shape[:2] != self._reference.shape[:2]:
            raise CaptureError(f"{burst.source}: not the reference's size", "resolution_changed")
        seen.placement = self._registrar.register(self._registrar.reduced(first)).placement
        steadier, averagers = Steadier(first), {name: Averager() for name in self.gauges}
        for frame in chain([first], frames):
            if frame.shape != first.shape:
                raise CaptureError(f"{burst.source}: frames differ in size", "resolution_changed")
            motion = steadier.motion(frame) if seen.frames else np.eye(2, 3)
            for name, track in self._tracks.items():
                averagers[name].add(
                    track.straighten(frame, np.vstack([motion, [0, 0, 1]]) @ seen.placement)
                )
            seen.frames += 1
        return {name: self.gauges[name].read(sums.composite()) for name, sums in averagers.items()}

    def _reading(self, burst: Burst, gauge: str, frames: int, estimate: Estimate) -> Reading:
        return Reading(
            station=self._station,
            gauge=gauge,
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
