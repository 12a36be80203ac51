"""Decode the frames of live streams, V4L2 devices, video files, pipes and single pictures.

This runs in the capture process, which uses FFmpeg alone and does not load OpenCV.
"""

import os
import re
import time
from collections.abc import Iterator
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

import av
from av.container import InputContainer

from floodeye.arrays import Frame
from floodeye.capture.burst import MAX_PIXELS
from floodeye.capture.protocol import CaptureRequest, LazyFrame
from floodeye.capture.video import (
    CONTAINERS,
    decode_file,
    open_video,
    stored_time_s,
    to_upright_frame,
)
from floodeye.errors import CaptureError

# Left to itself, FFmpeg studies a stream for seconds before it gives a frame.
FAST_START = {"analyzeduration": "100000", "fpsprobesize": "0"}
_UNTIMED_FORMATS = {"h264", "hevc", "m4v", "mpegvideo", "png_pipe"}  # FFmpeg makes their times up
_DECODER_THREADS = 2  # each one holds a frame back, and costs memory
_COMPRESSED_FORMATS = ("mjpeg", "h264")  # USB is too slow for large frames in any other

MAX_PICTURE_BYTES = 32_000_000
JPEG_START = b"\xff\xd8\xff"
_JPEG_END = b"\xff\xd9"
_PNG_START = b"\x89PNG"
_MARKER = re.compile(rb"\xff[\xc0-\xcf\xd8-\xfe]")  # not stuffing, padding or a restart
_SOI, _EOI, _FRAME_HEADERS = 0xD8, 0xD9, (0xC0, 0xC1, 0xC2)


def device_frames(request: CaptureRequest) -> Iterator[LazyFrame]:
    """Yield the frames of a V4L2 device."""
    os.close(os.open(request.target[0], os.O_RDWR | os.O_NONBLOCK))  # for a plainer error
    with _open_device(request.target[0], request.resolution) as container:
        if container.streams.video[0].codec_context.name == "mjpeg":
            yield from _jpeg_frames(container)
        else:
            yield from live_frames(container, buffered=True)
    raise CaptureError("the device stopped")


def _open_device(path: str, size: tuple[int, int] | None) -> InputContainer:
    """Open a device in the first format that has this size, or else at the driver's nearest size.

    FFmpeg takes the first format that the device knows, and lets the driver change the size.
    """

    def open_with(options: dict[str, str]) -> InputContainer:
        return av.open(path, "r", "v4l2", container_options=FAST_START | options)

    if not size:
        return open_with({})
    sized = {"video_size": "{}x{}".format(*size)}
    for choice in ({}, *({"input_format": name} for name in _COMPRESSED_FORMATS)):
        with suppress(av.FFmpegError):
            container = open_with(sized | choice)
            decoder = container.streams.video[0].codec_context
            if (decoder.width, decoder.height) == size:
                return container
            container.close()
    return open_with(sized)


def _jpeg_frames(container: InputContainer) -> Iterator[LazyFrame]:
    """Yield a device's JPEGs, which a busy bus cuts short, to be decoded strictly."""
    for packet in container.demux(container.streams.video[0]):
        if packet.pts is not None and not packet.is_corrupt:
            picture = bytes(packet) + _JPEG_END  # which some cameras leave out
            stream_s = float(packet.pts * (packet.time_base or 0))
            pixels = partial(_decode_picture, picture)
            yield LazyFrame(stream_s, time.monotonic(), pixels, buffered=True, taken_s=stream_s)


def video_frames(request: CaptureRequest) -> Iterator[LazyFrame]:
    """Yield the frames of a video file, dated as if it began to play now."""
    path, started_s = Path(request.target[0]), time.monotonic()
    with open_video(path) as container:
        for index, frame in enumerate(decode_file(container, path)):
            if frame.is_corrupt:
                raise CaptureError(f"{path} is damaged at frame {index + 1}")
            rate = container.streams.video[0].guessed_rate or 25
            stream_s = float(index / rate) if frame.pts is None else frame.time
            arrived_s = started_s + stream_s if index else started_s
            pixels, taken_s = partial(to_upright_frame, frame), stored_time_s(container, frame)
            yield LazyFrame(stream_s, arrived_s, pixels, taken_s=taken_s)


def piped_frames(pipe: Any) -> Iterator[LazyFrame]:
    """Yield the frames of a video stream. `pipe` needs only a `read` that returns what has come."""
    options = {**FAST_START, "format_whitelist": f"{CONTAINERS},png_pipe,nut,yuv4mpegpipe"}
    with av.open(pipe, "r", container_options=options | {"protocol_whitelist": "none"}) as opened:
        yield from live_frames(opened, buffered=False)


def live_frames(container: InputContainer, buffered: bool) -> Iterator[LazyFrame]:
    """Yield the undamaged frames of an open stream, as they arrive."""
    untimed = container.format.name in _UNTIMED_FORMATS
    for frame in skip_damaged_frames(_decode_stream(container)):
        arrived_s = time.monotonic()
        if untimed or frame.pts is not None:  # the first of an RTSP stream can lack a time
            stream_s = arrived_s if untimed else frame.time
            pixels, taken_s = partial(to_upright_frame, frame), stored_time_s(container, frame)
            yield LazyFrame(stream_s, arrived_s, pixels, buffered, taken_s)


def skip_damaged_frames(frames: Iterator[av.VideoFrame | None]) -> Iterator[av.VideoFrame]:
    """Yield only the frames that follow a key frame with no damage in between.

    Damage smears every frame up to the next key frame. None stands for a lost frame.
    """
    whole = False
    for frame in frames:
        whole = frame is not None and not frame.is_corrupt and (whole or bool(frame.key_frame))
        if whole and frame is not None:
            yield frame


def _decode_stream(container: InputContainer) -> Iterator[av.VideoFrame | None]:
    stream = container.streams.best("video")
    if not isinstance(stream, av.VideoStream) or stream.codec_context is None:
        raise CaptureError("it sends no video that can be decoded; choose H.264, H.265 or MJPEG")
    decoder = stream.codec_context
    decoder.thread_type, decoder.thread_count = "AUTO", _DECODER_THREADS
    stream.codec_context.options = {"max_pixels": str(MAX_PIXELS)}
    packets = container.demux(stream)
    for packet in (
        _join_split_key_frames(packets) if stream.codec_context.name == "h264" else packets
    ):
        try:
            yield from [None] if packet.is_corrupt else stream.decode(packet)
        except av.InvalidDataError:
            yield None


def _join_split_key_frames(packets: Iterator["av.Packet[Any]"]) -> Iterator["av.Packet[Any]"]:
    """Rejoin a key frame, which FFmpeg splits if a server repeats its header in each slice."""
    held = None
    for packet in packets:
        if held is not None and packet.is_keyframe and packet.pts == held.pts:
            whole = av.Packet(bytes(held) + bytes(packet))
            whole.pts, whole.dts, whole.time_base = held.pts, held.dts, held.time_base
            held = whole
            continue
        if held is not None:
            yield held
        held = packet if packet.is_keyframe and packet.pts is not None else None
        if held is None:
            yield packet


def picture_limit_error() -> CaptureError:
    """Return the error for a picture of more than `MAX_PICTURE_BYTES`."""
    return CaptureError(f"no whole picture in {MAX_PICTURE_BYTES // 10**6} MB; lower the size")


def picture_frame(data: bytes) -> LazyFrame:
    """Wrap the bytes of a JPEG or PNG that has just arrived."""
    if not data.startswith((JPEG_START, _PNG_START)):
        raise CaptureError("the answer is not a JPEG, a PNG or MJPEG; check the address's path")
    arrived_s = time.monotonic()
    return LazyFrame(arrived_s, arrived_s, partial(_decode_picture, data))


def _decode_picture(data: bytes) -> Frame | None:
    """Decode strictly: the filler in a JPEG that was cut short would pass for a waterline."""
    is_jpeg = data.startswith(JPEG_START)
    if is_jpeg and data.rfind(_JPEG_END) < data.rfind(b"\xff\xda"):
        return None
    decoder = av.CodecContext.create("mjpeg" if is_jpeg else "png", "r")
    assert isinstance(decoder, av.VideoCodecContext)
    decoder.options = {"err_detect": "explode", "max_pixels": str(MAX_PIXELS)}
    decoder.thread_count = 1
    try:
        frames = decoder.decode(av.Packet(data))
    except av.FFmpegError:
        return None
    return to_upright_frame(frames[0]) if frames and not frames[0].is_corrupt else None


def split_jpegs(chunks: Iterator[bytes]) -> Iterator[bytes]:
    """Yield the JPEGs in a stream, found by their markers: cameras get multipart headers wrong.

    One smaller than the first is a preview that a stills camera appends, and is left out.
    """
    buffer, at, start = bytearray(), 0, None
    pixels = first_pixels = 0
    while True:
        found = _MARKER.search(buffer, at)
        code = buffer[found.start() + 1] if found else None
        if not found or (code not in (_SOI, _EOI) and len(buffer) < found.end() + 7):
            at = found.start() if found else max(at, len(buffer) - 1)
            if len(buffer) > MAX_PICTURE_BYTES:
                raise picture_limit_error()
            if (chunk := next(chunks, None)) is None:
                return
            buffer += chunk
            continue
        at = found.end()
        if code == _SOI:
            start, pixels = found.start(), 0
        elif code == _EOI:
            if start is not None and pixels and pixels >= (first_pixels := first_pixels or pixels):
                yield bytes(buffer[start:at])
            buffer, at, start = buffer[at:], 0, None
        elif start is not None:
            if code in _FRAME_HEADERS:
                pixels = _read_uint16(buffer, at + 3) * _read_uint16(buffer, at + 5)
            at += _read_uint16(buffer, at)  # skip the segment, and any thumbnail in it


def _read_uint16(buffer: bytearray, at: int) -> int:
    return int.from_bytes(buffer[at : at + 2])
