"""The evidence of a rig's reading: the first view, with the matched water coloured by height."""

import cv2
import numpy as np

from floodeye.arrays import Floats, Frame
from floodeye.geometry.pose import Viewpoint
from floodeye.stereo.surface import Surface

_SIDE_PX = 960
_MOST_DOTS = 20_000


def matched_pixels(view: Viewpoint, surface: Surface) -> tuple[Floats, Floats]:
    """Of an even sample of the matched cells, the pixels (n, 2) and the heights."""
    step = 1 + surface.points // _MOST_DOTS
    rows, columns = (index[::step] for index in np.nonzero(np.isfinite(surface.elevation_m)))
    heights, grid = surface.elevation_m[rows, columns], surface.grid
    pixels = view.project(np.column_stack([grid.x_m[columns], grid.y_m[rows], heights]))
    inside = ((pixels >= 0) & (pixels <= np.array(view.lens.size) - 1)).all(axis=1)
    return pixels[inside], heights[inside]


def evidence_picture(frame: Frame, pixels: Floats, heights_m: Floats, caption: str) -> Frame:
    scale = min(1.0, _SIDE_PX / max(frame.shape))
    small = cv2.resize(frame, None, fx=scale, fy=scale, interpolation=cv2.INTER_AREA)
    picture = cv2.cvtColor(small, cv2.COLOR_GRAY2BGR)
    if len(pixels):
        low, high = np.percentile(heights_m, (2, 98))
        shades = np.zeros(small.shape, np.uint8)
        columns, rows = (pixels * scale).astype(int).T
        shades[rows, columns] = np.interp(heights_m, (low, high + 0.01), (1, 255))
        dots = cv2.dilate(shades, np.ones((3, 3), np.uint8))
        tinted = cv2.addWeighted(picture, 0.5, cv2.applyColorMap(dots, cv2.COLORMAP_TURBO), 0.5, 0)
        picture = np.where(dots[..., None] > 0, tinted, picture)
    size = picture.shape[1] / 1000
    picture[: round(44 * size)] = 0
    place = round(8 * size), round(32 * size)
    cv2.putText(picture, caption, place, cv2.FONT_HERSHEY_SIMPLEX, size, (255,) * 3, 1, cv2.LINE_AA)
    return picture
