"""A video's frame times, found without decoding it, and its frames by index."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import av
import numpy as np

from floodeye.arrays import Floats, Frame, Ints
from floodeye.capture.video import decode_file, open_video, picture_stream, upright
from floodeye.errors import CaptureError

_SEEKABLE = ("mov", "matroska")
_STAMPED = (*_SEEKABLE, "mpegts", "flv")
_BARE = ("h264", "hevc", "m4v", "mjpeg", "jpeg_pipe", "mpegvideo")
_WORTH_A_SEEK = 60


@dataclass(frozen=True, eq=False)
class VideoIndex:
    """`ticks` are the frames' presentation stamps; without them, frames are counted."""

    path: Path
    times: Floats
    timed: bool
    ticks: Ints | None
    seekable: bool

    def read(self, indices: Sequence[int]) -> Iterator[Frame | None]:
        leaps = np.flatnonzero((np.diff(indices) > _WORTH_A_SEEK) & self.seekable) + 1
        for run in np.split(np.array(indices, int), leaps):
            if len(run):
                yield from self._run(run)

    def _run(self, indices: Ints) -> Iterator[Frame | None]:
        frames = self._decode(int(indices[0]))
        at, frame = -1, None
        for index in indices:
            while at < index:
                at, frame = next(frames, (len(self.times), None))
            yield upright(frame) if frame and at == index and not frame.is_corrupt else None

    def _decode(self, first: int) -> Iterator[tuple[int, av.VideoFrame]]:
        with open_video(self.path) as container:
            if self.seekable and self.ticks is not None and first > _WORTH_A_SEEK:
                # A little early, since frames just before a key frame may be stored after it.
                tick = int(self.ticks[first - 8])
                container.seek(tick, stream=picture_stream(container, self.path))
            for count, frame in enumerate(decode_file(container, self.path)):
                if self.ticks is None or frame.pts is None:
                    yield count, frame
                else:
                    yield int(np.searchsorted(self.ticks, frame.pts)), frame


def index_video(path: Path) -> VideoIndex:
    with open_video(path) as container:
        stream, kind = picture_stream(container, path), container.format.name.split(",")[0]
        stamps: list[int | None] = []
        for packet in container.demux(stream):
            if packet.size and not packet.is_discard and (stamps or _starts(packet, kind)):
                stamps.append(packet.pts if kind in _STAMPED else packet.dts)
        tick_s = float(stream.time_base or 0)
    if not stamps:
        raise CaptureError(f"{path} holds no frames")
    ticks = np.unique([stamp for stamp in stamps if stamp is not None])
    if kind in _BARE or not tick_s or (len(ticks) < len(stamps) and kind not in _SEEKABLE):
        return VideoIndex(path, np.arange(len(stamps), dtype=float), False, None, False)
    own = ticks if kind in _STAMPED else None
    return VideoIndex(path, ticks * tick_s, True, own, kind in _SEEKABLE)


def _starts(packet: "av.Packet[av.VideoStream]", kind: str) -> bool:
    """An MP4 that was trimmed keeps its first key frame, but hides it."""
    return packet.is_keyframe or kind == "mov"
