"""Shots from JPEG and PNG bytes. Runs in the capture process, which does without OpenCV."""

import re
import time
from collections.abc import Callable, Iterator
from functools import partial

import av

from floodeye.arrays import Frame
from floodeye.capture.limits import MAX_PIXELS
from floodeye.capture.pacing import Shot
from floodeye.capture.video import upright
from floodeye.errors import CaptureError

MAX_PICTURE_BYTES = 32_000_000
JPEG_START = b"\xff\xd8\xff"
_PNG_START = b"\x89PNG"
_MARKER = re.compile(rb"\xff[\xc0-\xcf\xd8-\xfe]")  # not stuffing, padding or a restart
_SOI, _EOI, _FRAME_HEADERS = 0xD8, 0xD9, (0xC0, 0xC1, 0xC2)
_CHUNK_BYTES = 1 << 16


def too_large() -> CaptureError:
    return CaptureError(f"no whole picture in {MAX_PICTURE_BYTES // 10**6} MB; lower the size")


def picture_shot(data: bytes) -> Shot:
    if not data.startswith((JPEG_START, _PNG_START)):
        raise CaptureError("the answer is not a JPEG, a PNG or MJPEG; check the address's path")
    arrived_s = time.monotonic()
    return Shot(arrived_s, arrived_s, partial(_decode, data))


def _decode(data: bytes) -> Frame | None:
    """Strictly: the filler in a JPEG that was cut short would pass for a waterline."""
    is_jpeg = data.startswith(JPEG_START)
    if is_jpeg and data.rfind(b"\xff\xd9") < data.rfind(b"\xff\xda"):
        return None
    decoder = av.CodecContext.create("mjpeg" if is_jpeg else "png", "r")
    assert isinstance(decoder, av.VideoCodecContext)
    decoder.options = {"err_detect": "explode", "max_pixels": str(MAX_PIXELS)}
    decoder.thread_count = 1
    try:
        frames = decoder.decode(av.Packet(data))
    except av.FFmpegError:
        return None
    return upright(frames[0]) if frames and not frames[0].is_corrupt else None


def split_jpegs(read: Callable[[int], bytes]) -> Iterator[bytes]:
    """The JPEGs in a stream, found by their own markers: cameras get multipart headers wrong.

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
                raise too_large()
            if not (chunk := read(_CHUNK_BYTES)):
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
                pixels = _word(buffer, at + 3) * _word(buffer, at + 5)
            at += _word(buffer, at)  # over the segment, and any thumbnail in it


def _word(buffer: bytearray, at: int) -> int:
    return int.from_bytes(buffer[at : at + 2])
