"""Draw velocities as arrows over a frame, and a section's profile beneath it.

It is drawn with OpenCV, since importing Matplotlib would cost more than the whole measurement.
"""

import math

import cv2
import numpy as np

from floodeye.arrays import Floats, Frame, Vectors
from floodeye.flow.discharge import Discharge, Section
from floodeye.flow.velocity import VelocityField, WaterPlane
from floodeye.images import resize_image, to_colour

_WIDTH_PX, _HEAD_PX, _PROFILE_PX, _MARGIN_PX = 1280, 40, 300, 70
_ARROW_PX = 38  # at the scale's top speed, and about the least distance between arrows
_INK = 32, 24, 16
_WATER, _MEASURED, _SECTION = (242, 211, 181), (168, 88, 10), (255, 0, 255)
_COLOURS = cv2.applyColorMap(np.arange(256, dtype=np.uint8), cv2.COLORMAP_TURBO).reshape(-1, 3)

_Colour = tuple[int, int, int]


def draw_flow(
    frame: Frame,
    field: VelocityField,
    plane: WaterPlane,
    title: str,
    section: Section | None = None,
    discharge: Discharge | None = None,
) -> Frame:
    """Return the picture. `title` is ASCII, as OpenCV's font is."""
    scale = _WIDTH_PX / frame.shape[1]
    view = to_colour(resize_image(frame, (max(1, round(len(frame) * scale)), _WIDTH_PX))).copy()
    head = np.full((_HEAD_PX, _WIDTH_PX, 3), 255, np.uint8)
    _write(head, title, 10, 26, size=0.6)
    if section:
        line = plane.to_pixels(section.place(np.linspace(0, section.chainage_m[-1], 50)))
        _draw_line(view, line[np.abs(line) < 1e5] * scale, _SECTION, 2)
    if len(field.pixels):
        top_m_s = _choose_ticks(float(np.percentile(np.abs(field.m_per_s), 98)))[-1]
        _draw_arrows(view, field, plane, scale, top_m_s)
        _draw_key(head, top_m_s)
    profile = [_draw_profile(section, discharge)] if section and discharge else []
    return np.vstack([head, view, *profile])


def _draw_arrows(
    view: Frame, field: VelocityField, plane: WaterPlane, scale: float, top_m_s: float
) -> None:
    """Draw an arrow for every few cells. Its length and colour both give the speed."""
    heading = plane.to_pixels(field.places + 0.01 * field.m_per_s) - field.pixels
    share = np.minimum(np.abs(field.m_per_s) / top_m_s, 1)
    starts, steps = field.pixels * scale, heading / np.abs(heading) * share * _ARROW_PX
    chosen = np.ones(len(starts), bool)
    for axis in (starts.real, starts.imag):
        cell_px = np.diff(np.unique(axis)).min(initial=_ARROW_PX)
        chosen &= (
            np.round((axis - axis.min()) / cell_px) % math.ceil(_ARROW_PX / cell_px - 0.2) == 0
        )
    for start, step, part in zip(starts[chosen], steps[chosen], share[chosen], strict=True):
        ends = [(round(one.real), round(one.imag)) for one in (start - step / 2, start + step / 2)]
        for colour, width in (((0, 0, 0), 3), (_COLOURS[round(255 * part)].tolist(), 2)):
            cv2.arrowedLine(view, ends[0], ends[1], colour, width, cv2.LINE_AA, tipLength=0.3)


def _draw_key(head: Frame, top_m_s: float) -> None:
    left = _WIDTH_PX - 230
    head[12:28, left : left + 128] = _COLOURS[::2]
    _write(head, "0", left - 16, 26)
    _write(head, f"{top_m_s:g} m/s", left + 136, 26)


def _draw_profile(section: Section, discharge: Discharge) -> Frame:
    """Draw the surface velocity of each strip above the water, and the bed below it."""
    panel = np.full((_PROFILE_PX, _WIDTH_PX, 3), 255, np.uint8)
    surface_px, up_px, down_px = 165, 125, 95
    speeds = _choose_ticks(float(np.abs(discharge.surface_m_s).max()))
    depths = _choose_ticks(float(discharge.depth_m.max()))

    def to_x(chainage_m: Floats) -> Floats:
        ends_px = _MARGIN_PX, _WIDTH_PX - 20
        return np.asarray(np.interp(chainage_m, (0, section.chainage_m[-1]), ends_px))

    for ticks, reach_px in ((speeds, -up_px), (depths[1:], down_px)):
        for tick in ticks:
            row = round(surface_px + reach_px * tick / ticks[-1])
            cv2.line(panel, (_MARGIN_PX, row), (_WIDTH_PX - 20, row), (230, 230, 230))
            _write(panel, f"{tick:g}", _MARGIN_PX - 45, row + 5)
    for tick in _choose_ticks(float(section.chainage_m[-1]), 10):
        if tick <= section.chainage_m[-1]:
            _write(panel, f"{tick:g} m", round(float(to_x(np.array(tick)))) - 12, _PROFILE_PX - 12)
    x = to_x(discharge.chainage_m)
    bed = x + 1j * (surface_px + down_px * discharge.depth_m / depths[-1])
    water = np.concatenate([x[:1] + 1j * surface_px, bed, x[-1:] + 1j * surface_px])
    cv2.fillPoly(panel, [_to_points(water)], _WATER)
    depth_m = np.maximum(discharge.level_m - section.bed_m, -0.2 * depths[-1])
    _draw_line(
        panel,
        to_x(section.chainage_m) + 1j * (surface_px + down_px * depth_m / depths[-1]),
        _INK,
        2,
    )
    half_px = max(1, round((x[1] - x[0]) * 0.35))
    for column, speed, is_measured in zip(
        x.round().astype(int).tolist(), discharge.surface_m_s, discharge.is_measured, strict=True
    ):
        corners = (
            (column - half_px, surface_px),
            (column + half_px, round(surface_px - up_px * speed / speeds[-1])),
        )
        cv2.rectangle(panel, *corners, *((_MEASURED, -1) if is_measured else (_INK, 1)))
    label = "Surface velocity in m/s: solid where measured, open where filled in. Depth in m."
    _write(panel, label, _MARGIN_PX, 22)
    return panel


def _choose_ticks(highest: float, count: int = 4) -> list[float]:
    """Return round numbers from 0 to at least `highest`."""
    rough = max(highest, 1e-3) / count
    power = 10.0 ** math.floor(math.log10(rough))
    step = next(one * power for one in (1, 2, 5, 10) if one * power >= rough)
    return [index * step for index in range(max(1, math.ceil(highest / step)) + 1)]


def _draw_line(picture: Frame, points: Vectors, colour: _Colour, width: int) -> None:
    cv2.polylines(picture, [_to_points(points)], False, colour, width, cv2.LINE_AA)


def _to_points(points: Vectors) -> Floats:
    return np.column_stack([points.real, points.imag]).round().astype(np.int32)


def _write(picture: Frame, text: str, x: int, y: int, size: float = 0.5) -> None:
    cv2.putText(picture, text, (x, y), cv2.FONT_HERSHEY_SIMPLEX, size, _INK, 1, cv2.LINE_AA)
