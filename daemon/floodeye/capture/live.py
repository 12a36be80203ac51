"""Capture bursts from cameras that must be asked: RTSP, HTTP, V4L2, a video file or a command.

Each burst is captured by a new `floodeye.capture.process`.
"""

import logging
import os
import time
from collections.abc import Generator, Iterator
from dataclasses import dataclass, replace
from datetime import UTC, datetime, timedelta
from urllib.parse import unquote, urlsplit

from floodeye.arrays import Frame
from floodeye.capture.burst import Burst, failed_burst
from floodeye.capture.protocol import CaptureRequest, SentFrame, receive_frames
from floodeye.capture.supervisor import ChildProcess
from floodeye.config.base import read_secret
from floodeye.config.cameras import Camera
from floodeye.errors import CaptureError, FloodeyeError

log = logging.getLogger(__name__)

# A burst that breaks off after these is still measured: a flood may be the cause. From an HTTP
# camera one is enough, as each of its pictures is checked to be whole.
MIN_FRAMES = 3


@dataclass(frozen=True, eq=False)
class TimedFrame:
    """A frame, and when it was taken: by the station's clock, and by the camera's or else NaN."""

    time: datetime
    frame: Frame
    taken_s: float


class LiveCamera:
    """A camera that is connected anew for each burst, as a stream left open gives old frames."""

    def __init__(self, camera: Camera) -> None:
        self._camera = camera
        self._process: ChildProcess[SentFrame] | None = None
        self._has_warned_of_size = False
        self.deadline_s = camera.deadline_s

    def capture(self, now: datetime) -> Burst:
        """Start a burst, and return it as soon as its first frame has come.

        The burst takes that frame's time, or `now` if it fails. Its frames can be read once.
        """
        timed = self.timed_frames()
        try:
            first = next(timed)
        except CaptureError as error:
            return failed_burst(now, self._camera.label, str(error), "camera_lost")

        times_s = [first.taken_s]

        def frames() -> Iterator[Frame]:
            try:
                yield first.frame
                for later in timed:
                    times_s.append(later.taken_s)
                    yield later.frame
            finally:
                timed.close()

        return Burst(first.time, self._camera.label, frames, frame_times_s=times_s)

    def timed_frames(self) -> Generator[TimedFrame, None, None]:
        """Yield one burst's frames as they arrive: at least one, or else raise `CaptureError`."""
        count, clock_zero = 0, None
        try:
            process = self._start()
            try:
                while message := process.receive():
                    monotonic_s, frame, taken_s = message
                    # Read once, so that a step of the clock cannot split the burst.
                    if clock_zero is None:
                        clock_zero = datetime.now(UTC) - timedelta(seconds=time.monotonic())
                        self._check_size(frame)
                    count += 1
                    yield TimedFrame(clock_zero + timedelta(seconds=monotonic_s), frame, taken_s)
            except GeneratorExit:
                process.abandon()
                raise
        except (FloodeyeError, OSError) as error:
            text = f"camera {self._camera.id} ({self._camera.label}): {error}"
            needed = 1 if self._camera.kind == "http" else MIN_FRAMES
            if count < min(needed, self._camera.burst_frames):
                raise CaptureError(text, "camera_lost") from None
            log.warning("%s; measuring the %d frames that came", text, count)

    def close(self) -> None:
        """Kill any capture at once. Any thread may call it."""
        if process := self._process:
            process.kill()

    def _check_size(self, frame: Frame) -> None:
        asked, given = self._camera.resolution, (frame.shape[1], frame.shape[0])
        if asked and given != asked and not self._has_warned_of_size:
            self._has_warned_of_size = True
            log.warning(
                "camera %s gives %d x %d, and not the %d x %d asked; set resolution to a size "
                "that v4l2-ctl --list-formats-ext -d %s lists",
                *(self._camera.id, *given, *asked, self._camera.label),
            )

    def _start(self) -> ChildProcess[SentFrame]:
        if self._process and not self._process.wait():
            self._process.kill()
            if not self._process.wait():  # more stuck processes would only fill the memory
                raise CaptureError("the last capture is stuck in a driver; replug it, or reboot")
        self._process = ChildProcess(
            "floodeye.capture.process",
            _make_request(self._camera),
            receive_frames,
            name="the capture process",
            environment=_capture_environment(),
            new_session=True,
            keep_stderr=False,  # libraries print addresses there, with their passwords
            size_bytes=lambda message: message.frame.nbytes,
        )
        self._process.kill_after(
            self.deadline_s,
            f"no whole burst within {self.deadline_s:g} s; check the camera's power and cable, "
            "or raise timeout_s",
        )
        return self._process


def make_live_camera(camera: Camera) -> LiveCamera | None:
    """Return the live camera for a configured one, or None for an inbox or a simulation."""
    return None if camera.kind in ("inbox", "sim") else LiveCamera(camera)


def _make_request(camera: Camera) -> CaptureRequest:
    request = CaptureRequest(
        kind=camera.kind,
        target=[camera.source] if isinstance(camera.source, str) else list(camera.source),
        ca_file=str(camera.ca_file) if camera.ca_file else None,
        certificate_sha256=camera.certificate_sha256,
        legacy_tls=camera.legacy_tls,
        resolution=camera.resolution,
        frames=camera.burst_frames,
        fps=camera.burst_fps,
        warmup_s=0.0 if camera.kind == "video" else camera.warmup_s,
        deadline_s=time.monotonic() + camera.deadline_s,
    )
    if camera.kind not in ("rtsp", "http"):
        return request
    # The password is read for each burst, so that changing it needs no restart.
    secret = read_secret(camera.password_file, camera.password_credential)
    parts = urlsplit(request.target[0])
    return replace(
        request,
        target=[parts._replace(netloc=parts.netloc.rpartition("@")[2]).geturl()],
        username=camera.username or unquote(parts.username or "") or None,
        password=secret.get_secret_value() if secret else unquote(parts.password or ""),
    )


def _capture_environment() -> dict[str, str]:
    """A proxy would see the camera's password, and only the daemon may talk to systemd."""
    return {
        name: value
        for name, value in os.environ.items()
        if not name.lower().endswith("_proxy") and name != "NOTIFY_SOCKET"
    }
