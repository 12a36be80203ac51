"""The surface from above as a video, encoded as it comes."""

from fractions import Fraction
from pathlib import Path

import av
import cv2
import numpy as np

from floodeye.arrays import Floats, Frame
from floodeye.stereo.surface import Grid
from floodeye.waves.relief import PALETTE, Scale, relief
from floodeye.waves.timeline import Timeline

MOST_FRAMES = 1200
_UNTIMED_FPS = 8
_SIDE_PX, _FOOT_PX, _LEAST_WIDTH_PX = 640, 44, 480
_MILLISECONDS = Fraction(1, 1000)
_FRAGMENTED = {"movflags": "frag_keyframe+empty_moov", "flush_packets": "1"}  # plays if cut short


class Animation:
    """Plays in real time. The first surface sets the colours, with room for higher waves."""

    def __init__(self, path: Path, grid: Grid, timeline: Timeline) -> None:
        self._path, self._grid, self._timeline = path, grid, timeline
        self._ms_a_unit = 1000 if timeline.timed else 1000 / _UNTIMED_FPS
        zoom = _SIDE_PX / max(grid.shape)
        self._rows, self._columns = (max(2, 2 * round(side * zoom / 2)) for side in grid.shape)
        self._width = max(self._columns, _LEAST_WIDTH_PX)
        self._frames, self._start_s, self._last_ms = 0, 0.0, -1

    def add(self, time_s: float, elevation_m: Floats) -> None:
        if self._frames >= MOST_FRAMES or not (self._frames or np.isfinite(elevation_m).any()):
            return
        if not self._frames:
            self._open(time_s, Scale.of(elevation_m))
        frame = av.VideoFrame.from_ndarray(self._draw(time_s, elevation_m), format="rgb24")
        self._last_ms = max(self._last_ms + 1, round((time_s - self._start_s) * self._ms_a_unit))
        frame.pts, frame.time_base = self._last_ms, _MILLISECONDS
        self._frames += 1
        self._file.mux(self._stream.encode(frame))

    def close(self) -> None:
        if self._frames:
            with self._file:
                self._file.mux(self._stream.encode(None))

    def _open(self, time_s: float, scale: Scale) -> None:
        room_m = 0.1 * scale.range_m
        self._scale, self._start_s = Scale(scale.low_m - room_m, scale.high_m + room_m), time_s
        self._file = av.open(str(self._path.absolute()), "w", "mp4", _FRAGMENTED)
        options = {"preset": "ultrafast", "tune": "zerolatency", "crf": "24", "g": "24"}
        self._stream = self._file.add_stream("libx264", 12, options)
        encoder = self._stream.codec_context
        encoder.width, encoder.height = self._width, self._rows + _FOOT_PX
        encoder.time_base = _MILLISECONDS
        encoder.thread_count = 1

    def _draw(self, time_s: float, elevation_m: Floats) -> Frame:
        step = max(1, max(elevation_m.shape) // _SIDE_PX)
        plan = relief(elevation_m[::step, ::step], self._scale)[::-1]
        page = np.full((self._rows + _FOOT_PX, self._width, 3), 255, np.uint8)
        left = (self._width - self._columns) // 2
        page[: self._rows, left : left + self._columns] = cv2.resize(
            plan, (self._columns, self._rows)
        )
        page[-38:-26, -140:-12] = PALETTE[::2]
        across_m = self._grid.cell_m * self._grid.shape[1]
        _label(page, f"{self._timeline.label(time_s)}    {across_m:.0f} m across", 12)
        _label(page, f"{self._scale.low_m:.2f} to {self._scale.high_m:.2f} m", self._width - 160)
        return page


def _label(page: Frame, text: str, x: int) -> None:
    cv2.putText(
        page, text, (x, len(page) - 8), cv2.FONT_HERSHEY_SIMPLEX, 0.5, (40,) * 3, 1, cv2.LINE_AA
    )
