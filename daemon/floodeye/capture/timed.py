"""Read a video or a folder of frames with the time of each frame, for velocities."""

import logging
import math
from collections.abc import Iterator
from datetime import UTC
from itertools import islice
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from floodeye.arrays import Frame
from floodeye.capture.files import exact_times_s, list_frames
from floodeye.capture.stills import is_still, read_stills
from floodeye.capture.timestamps import time_files
from floodeye.errors import CaptureError, UsageError

if TYPE_CHECKING:
    import av

log = logging.getLogger(__name__)

MAX_TIMED_FRAMES = 3600  # two minutes of ordinary video
_LUMA_FORMATS = "yuv420p", "yuvj420p", "yuv422p", "yuvj422p", "yuv444p", "yuvj444p", "nv12"


def read_timed_frames(path: Path, fps: float | None = None) -> Iterator[tuple[Frame, float]]:
    """Yield frames with their times in seconds: their own, or else `fps` apart.

    The first frame comes twice: first in colour, to show. The rest may be grey, and valid only
    until the next. Raises UsageError if the frames have no times and there is no `fps`.
    """
    if not path.exists():
        raise UsageError(f"{path}: no such file or folder")
    if path.is_file() and is_still(path):
        raise UsageError(f"{path} is one picture, which shows no motion; give a video or a folder")
    if path.is_dir():
        paths = list_frames(path, MAX_TIMED_FRAMES)
        times_s = [index / fps for index in range(len(paths))] if fps else _read_times_s(paths)
        timed = [(paths[0], times_s[0]), *zip(paths, times_s, strict=True)]
        # One at a time, so that a damaged picture cannot give its time to the next.
        return ((frame, time_s) for one, time_s in timed for frame in read_stills([one]))
    return _read_video(path, fps)


def _read_times_s(paths: list[Path]) -> list[float]:
    if not (times_s := exact_times_s(list(time_files(paths, None, UTC)))):
        raise UsageError(
            f"{paths[0].parent}: its pictures do not give their times to a fraction of a second; "
            "give their rate with --fps"
        )
    return list(times_s)


def _read_video(path: Path, fps: float | None) -> Iterator[tuple[Frame, float]]:
    from floodeye.capture.video import decode_file, open_video, stored_time_s, to_upright_frame

    with open_video(path) as container:
        frames = decode_file(container, path, threads=False)
        for index, frame in enumerate(islice(frames, MAX_TIMED_FRAMES)):
            if frame.is_corrupt:
                raise CaptureError(f"{path} is damaged at frame {index + 1}")
            time_s = index / fps if fps else stored_time_s(container, frame)
            if math.isnan(time_s):
                raise UsageError(
                    f"{path} stores no times for its frames; give their rate with --fps"
                )
            if not index:
                yield to_upright_frame(frame), time_s
            yield _to_grey_frame(frame), time_s
        if next(frames, None):
            log.warning("using the first %d frames of %s", MAX_TIMED_FRAMES, path)


def _to_grey_frame(frame: "av.VideoFrame") -> Frame:
    """Return a frame's brightness, with no conversion of its colours."""
    if frame.format.name not in _LUMA_FORMATS:
        return np.rot90(frame.to_ndarray(format="gray"), round(frame.rotation / 90))
    plane = frame.planes[0]
    size_bytes = plane.line_size * frame.height
    luma: Frame = np.frombuffer(memoryview(plane), np.uint8, size_bytes).reshape(frame.height, -1)
    return np.rot90(luma[:, : frame.width], round(frame.rotation / 90))
