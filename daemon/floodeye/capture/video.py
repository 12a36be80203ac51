"""Decode video files one frame at a time, and detect those that are cut short."""

import io
import math
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import islice
from pathlib import Path
from typing import Any

import av
import numpy as np
from av.container import InputContainer

from floodeye.arrays import Frame
from floodeye.capture.burst import MAX_FRAMES, check_pixels, nonempty_file_size
from floodeye.errors import CaptureError

# FFmpeg goes by content. Left to itself it would follow a playlist named .mp4 to other files.
CONTAINERS = (
    "mov,matroska,avi,mpegts,mpeg,mpegvideo,asf,flv,h264,hevc,m4v,mjpeg,jpeg_pipe,dhav,hxvs"
)
# FFmpeg makes up 25 frames a second for these, which store no times.
UNTIMED_CONTAINERS = "h264", "hevc", "m4v", "mjpeg", "jpeg_pipe", "png_pipe", "mpegvideo"
_END_TOLERANCE_FRAMES = 2.5  # muxers disagree on how long the first and last frames last
# Cameras write tags that are not UTF-8. PyAV 19 accepts them unasked, and has no such option.
_TAG_OPTIONS: dict[str, Any] = (
    {"metadata_errors": "replace"} if int(av.__version__.split(".")[0]) < 19 else {}
)


def read_video(
    path: Path,
    max_frames: int = MAX_FRAMES,
    content: bytes | None = None,
    times_s: list[float] | None = None,
) -> Iterator[Frame]:
    """Yield the first frames of a video, upright. With `content`, the file is not opened.

    Each frame's `stored_time_s` is added to `times_s`. Raises `CaptureError` on reaching damage
    or a cut.
    """
    with open_video(path, content) as container:
        count = 0
        for frame in islice(decode_file(container, path), max_frames):
            if frame.is_corrupt:
                raise CaptureError(f"{path} is damaged at frame {count + 1}")
            count += 1
            if times_s is not None:
                times_s.append(stored_time_s(container, frame))
            yield to_upright_frame(frame)
        if not count:
            raise CaptureError(f"{path} holds no frames")


@contextmanager
def open_video(path: Path, content: bytes | None = None) -> Iterator[InputContainer]:
    """Open a video. Any failure to read it, also within the block, raises `CaptureError`."""
    if content is None:
        nonempty_file_size(path)
    source = str(path.absolute()) if content is None else io.BytesIO(content)
    options = {"format_whitelist": CONTAINERS, "protocol_whitelist": "file"}
    try:
        with av.open(source, "r", container_options=options, **_TAG_OPTIONS) as container:
            yield container
    except av.FFmpegError as error:
        raise CaptureError(f"{path} is truncated, or not a video: {error.strerror}") from error


def select_video_stream(container: InputContainer, path: Path) -> av.VideoStream:
    """Return a file's main video stream, if it can be decoded within the limits."""
    stream = container.streams.best("video")
    if not isinstance(stream, av.VideoStream) or stream.codec_context is None:
        raise CaptureError(f"{path} holds no video that can be decoded")
    check_pixels(path, stream.codec_context.width, stream.codec_context.height)
    stream.codec_context.thread_type = "AUTO"
    return stream


def decode_file(
    container: InputContainer, path: Path, threads: bool = True
) -> Iterator[av.VideoFrame]:
    """Yield a file's frames from its first key frame on.

    `threads` finish sooner, for more CPU. Raises `CaptureError` if the file is truncated.
    """
    stream = select_video_stream(container, path)
    if not threads:
        stream.codec_context.thread_type = "NONE"
    ends_s: dict[int, float] = {}
    pictures = 0
    for packet in container.demux():
        index = packet.stream.index
        ends_s[index] = max(ends_s.get(index, 0.0), _end_s(packet))
        # A recorder may start a clip between key frames, where nothing can be decoded yet.
        if index == stream.index and (pictures or packet.is_keyframe):
            if packet.is_corrupt:
                raise CaptureError(f"{path} is truncated or damaged")
            pictures += 1
            yield from stream.decode(packet)
    if pictures and _ends_early(container, stream, ends_s, pictures):
        raise CaptureError(f"{path} is truncated: it ends before its stated duration")


def stored_time_s(container: InputContainer, frame: av.VideoFrame) -> float:
    """Return the time that a video stores for a frame, or NaN if it stores none."""
    is_untimed = frame.pts is None or container.format.name in UNTIMED_CONTAINERS
    return math.nan if is_untimed else frame.time


def to_upright_frame(frame: av.VideoFrame) -> Frame:
    """Convert a decoded frame to a grey or BGR array of its own, turned as its metadata says."""
    pixels = frame.to_ndarray(format="gray" if frame.format.name == "gray" else "bgr24")
    turned = np.rot90(pixels, round(frame.rotation / 90))
    # Without a conversion the array is the decoder's own, which later frames refer to.
    shared = frame.format.name in ("gray", "bgr24")
    return turned.copy() if shared else np.ascontiguousarray(turned)


def _end_s(packet: "av.Packet[Any]") -> float:
    start = packet.dts if packet.pts is None else packet.pts
    return float(((start or 0) + (packet.duration or 0)) * (packet.time_base or 0))


def _ends_early(
    container: InputContainer, stream: av.VideoStream, ends_s: dict[int, float], pictures: int
) -> bool:
    """Tell whether the header promises more frames: a cut between two packets raises no error."""
    kind = container.format.name.split(",")[0]
    if kind == "matroska":  # which states only the duration of its longest track
        missing_s = (container.duration or 0) / av.time_base - max(ends_s.values())
    else:
        ticks = {"avi": stream.frames, "mov": stream.duration}.get(kind) or 0
        missing_s = float(ticks * (stream.time_base or 0)) - ends_s[stream.index]
    return missing_s > _END_TOLERANCE_FRAMES * ends_s[stream.index] / pictures
