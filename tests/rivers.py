"""A station whose calibrated camera looks along a rendered river of known discharge."""

import json
from functools import cache

import av
import cv2
import numpy as np

from floodeye.calibration.pose import Pose
from floodeye.config.cameras import Calibration, LensRecord
from floodeye.formats.calibrations import pose_to_record
from tests.rendering.current import Current
from tests.stations import backdate

SPEED_M_S, LEVEL_M, AREA_M2 = 1.5, 2.0, 7.0
DISCHARGE_M3_S = 0.85 * SPEED_M_S * AREA_M2
RIVER = Current(SPEED_M_S, tilt_deg=20, height_m=9, contrast=8)
BED = [[-5, 3, 1], [-3, 3, -1], [3, 3, -1], [5, 3, 1]]
_STATION = """
[station]
id = "ford"
data_dir = "data"
trust_clock = true

[schedule]
every_s = 900

[[cameras]]
id = "bridge"
source = "inbox"
reference = "reference.png"
calibration = "camera.json"
learn = false
{camera}

[[gauges]]
id = "river"
camera = "bridge"
region = [[40, 100], [140, 100], [140, 170], [40, 170]]
surface = {{ kind = "cross_section", points = {bed} }}
"""


def river_frames(times_s, river=RIVER):
    """Yield colour frames: green banks beside brown water."""
    y, x = np.indices(river.size[::-1], float)
    is_bank = np.abs(river.ground_at(x, y)[0])[..., None] > 4
    tint = np.where(is_bank, [0.45, 0.9, 0.7], [1.0, 1.25, 1.35])
    for frame, _ in river.frames(times_s):
        yield (frame[..., None] * tint).clip(0, 255).astype(np.uint8)


@cache
def _reference():
    return next(river_frames([7.0]))


def write_river_site(folder, extra="", bed=BED, camera=""):
    """Return the station file. Level 0 is 2 m under the water; the lens is for larger frames."""
    (folder / "inbox").mkdir(exist_ok=True)
    cv2.imwrite(str(folder / "reference.png"), _reference())
    width, height = (2 * side for side in RIVER.size)
    lens = LensRecord(
        size_px=(width, height),
        focal_px=(2 * RIVER.focal_px,) * 2,
        centre_px=((width - 1) / 2, (height - 1) / 2),
    )
    pose = pose_to_record(Pose(RIVER.rotation, np.array([0, 0, RIVER.height_m])), 0.5, -LEVEL_M)
    (folder / "camera.json").write_text(Calibration(lens=lens, pose=pose).model_dump_json())
    (path := folder / "station.toml").write_text(
        _STATION.format(bed=json.dumps(bed), camera=camera) + extra
    )
    return path


def write_river_video(path, fps=15, count=12, river=RIVER, start_s=0):
    with av.open(str(path), "w") as container:
        stream = container.add_stream("libx264", fps, {"crf": "14", "preset": "ultrafast"})
        stream.width, stream.height = river.size
        for frame in river_frames(start_s + np.arange(count) / fps, river):
            container.mux(stream.encode(av.VideoFrame.from_ndarray(frame, "bgr24")))
        container.mux(stream.encode())
    backdate(path)
    return path
