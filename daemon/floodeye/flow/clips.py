"""Keep a burst's frames small and grey with their true times, and measure their motion.

A long burst is measured in clips, whose results are averaged, so memory does not grow with it.
"""

from collections.abc import Iterable
from dataclasses import dataclass, replace

import cv2
import numpy as np
from threadpoolctl import threadpool_limits

from floodeye.arrays import Floats, Frame
from floodeye.errors import CaptureError
from floodeye.flow.motion import MIN_FRAMES, Motion, measure_motion
from floodeye.flow.steadying import Steadier
from floodeye.images import to_grey

MAX_SIDE_PX = 960
CLIP_BYTES, MAX_CLIP_FRAMES = 64_000_000, 300
_REPEAT_SHARE = 0.15  # of the usual change between frames: a codec adds some to a copy


class Clip:
    """Frames of one size, up to what fits in `CLIP_BYTES`. `shrink` is the factor they lost."""

    def __init__(self, shape: tuple[int, ...]) -> None:
        self.shape, self.shrink = shape[:2], max(1.0, max(shape[:2]) / MAX_SIDE_PX)
        rows, columns = (max(1, int(side / self.shrink)) for side in self.shape)
        count = min(CLIP_BYTES // (rows * columns), MAX_CLIP_FRAMES)
        self._frames = np.empty((count, rows, columns), np.uint8)  # takes memory only as it fills
        self._times_s: list[float] = []

    def __len__(self) -> int:
        return len(self._times_s)

    @property
    def is_full(self) -> bool:
        """Whether `add` takes no more."""
        return len(self) == len(self._frames)

    def add(self, frame: Frame, time_s: float) -> None:
        """Keep a frame, unless the clip is full or the frame is not later than the last."""
        if frame.shape[:2] != self.shape:
            raise CaptureError("the frames differ in size", "resolution_changed")
        if self.is_full or (self._times_s and not time_s > self._times_s[-1]):
            return
        _, rows, columns = self._frames.shape
        whole = to_grey(frame)[: round(rows * self.shrink), : round(columns * self.shrink)]
        cv2.resize(whole, (columns, rows), self._frames[len(self)], interpolation=cv2.INTER_AREA)
        self._times_s.append(time_s)

    def take(self) -> tuple[Frame, Floats]:
        """Empty the clip, and return its frames and times, less the frames that are repeats.

        The frames are valid until the next `add`.
        """
        frames, times_s = self._frames[: len(self)], np.array(self._times_s)
        self._times_s = []
        if len(frames) < MIN_FRAMES:
            return frames, times_s
        pairs = zip(frames[:-1, ::4], frames[1:, ::4], strict=True)
        change = np.array([cv2.norm(a, b, cv2.NORM_L2SQR) for a, b in pairs])
        is_new = change > _REPEAT_SHARE**2 * np.percentile(change, 85)
        kept = np.flatnonzero([True, *is_new])
        if len(kept) == len(frames) or len(kept) < MIN_FRAMES:
            return frames, times_s
        for place, index in enumerate(kept):
            frames[place] = frames[index]
        return frames[: len(kept)], _restore_times(times_s, kept)


def _restore_times(times_s: Floats, kept: Floats) -> Floats:
    """Return the times of the frames that are no repeats.

    A recorder that raises the frame rate repeats frames evenly, and the rest were then taken
    evenly too. Where a stream has only stalled, the other times are true.
    """
    steps, own_s = np.arange(len(kept)), times_s[kept]
    even_s = np.polyval(np.polyfit(steps[1:], own_s[1:], 1), steps)
    is_even = np.abs(own_s - even_s)[1:].max() < 0.75 * np.median(np.diff(times_s))
    return np.asarray(even_s if is_even and np.sum(np.diff(kept) > 1) >= 3 else own_s)


@dataclass(frozen=True, eq=False)
class BurstMotion:
    """A burst's motion in the pixels of its first frame, and what it was measured from."""

    motion: Motion
    frames: int
    duration_s: float
    camera_shift_px: float


class MotionMeter:
    """Measures the clips of one burst, in order."""

    def __init__(self) -> None:
        self._steadier: Steadier | None = None
        self._motion: Motion | None = None
        self._frames, self._duration_s = 0, 0.0

    def measure(self, clip: Clip) -> BurstMotion:
        """Empty a clip that has a frame or more, and return the burst's motion so far."""
        frames, times_s = clip.take()
        if self._motion is None or len(frames) >= MIN_FRAMES:
            self._steadier = self._steadier or Steadier(frames[0].copy())
            self._steadier.steady(frames, times_s)
            with threadpool_limits(1, "blas"):  # on matrices this small, more threads only spin
                motion = measure_motion(frames, times_s)
            self._motion = _merge(self._motion, motion) if self._motion else motion
            self._frames += len(frames)
            self._duration_s += float(times_s[-1] - times_s[0])
        assert self._steadier is not None
        shift_px = self._steadier.max_shift_px * clip.shrink
        return BurstMotion(
            self._motion.enlarged(clip.shrink), self._frames, self._duration_s, shift_px
        )


def measure_frames(timed_frames: Iterable[tuple[Frame, float]]) -> BurstMotion:
    """Measure any number of frames, each with its time in seconds. Raises CaptureError."""
    meter, clip, found = MotionMeter(), None, None
    for frame, time_s in timed_frames:
        clip = Clip(frame.shape) if clip is None else clip
        clip.add(frame, time_s)
        if clip.is_full:
            found = meter.measure(clip)
    if found := meter.measure(clip) if clip else found:
        return found
    raise CaptureError("the burst holds no frames")


def _merge(old: Motion, new: Motion) -> Motion:
    """Average two motions, each cell weighted by its precision."""
    if old.reason or new.reason:
        return old if new.reason else new
    a, b = (np.nan_to_num(np.abs(one.error * one.px_per_s) ** -2.0) for one in (old, new))
    total = np.where(a + b > 0, a + b, np.inf)
    mean = (a * np.nan_to_num(old.px_per_s) + b * np.nan_to_num(new.px_per_s)) / total
    px_per_s = np.where(a + b > 0, mean, np.nan)
    return replace(
        old,
        px_per_s=px_per_s,
        error=total**-0.5 / np.abs(px_per_s),
        window_px=np.where(a >= b, old.window_px, new.window_px),
        interval_s=np.where(a >= b, old.interval_s, new.interval_s),
    )
