"""The stereo matcher on real pictures: surf against SGBM, and the motorcycle against its truth.

python benchmarks/stereo_real.py
"""

import os
from pathlib import Path

import cv2
import numpy as np
from skimage.data import stereo_motorcycle

from floodeye.calibration.lens import Lens
from floodeye.calibration.pose import Pose, Viewpoint
from floodeye.stereo.calibration import OrientedPair, orient
from floodeye.stereo.geometry import CameraPair, WaterGrid, default_grid
from floodeye.stereo.gridding import cell_centres
from floodeye.stereo.lattice import Exclusion, in_view
from floodeye.stereo.matching import Matcher
from floodeye.stereo.measure import OrientedFootage, shared_grid

DATA = Path(os.environ.get("FLOODEYE_DATA", Path(__file__).parents[2] / "shared" / "data"))
REACH = 40  # baselines
# Model-labelled, in the first camera's pixels. Used to score only: the matcher is not told.
ROCKS = Exclusion(((0, 650), (600, 635), (660, 595), (1920, 580), (1920, 1080), (0, 1080)))
# The default five paths all come from above, so on a slanting surface they lag behind it.
REFERENCES = (
    ("8 paths", cv2.STEREO_SGBM_MODE_HH),
    ("5 paths", cv2.STEREO_SGBM_MODE_SGBM),
    ("5 paths upside down", cv2.STEREO_SGBM_MODE_SGBM, -1),
)


def surf(lag=1):
    """The epochs, and the pair, level and grid that the product finds, with a base of 1.

    The files are out of step: cam0's frame n + 1 shows the moment of cam1's frame n.
    """
    folders = [sorted((DATA / "surf" / name).glob("*.png")) for name in ("cam0", "cam1")]
    paths = zip(folders[0][lag:], folders[1], strict=False)
    epochs = [(cv2.imread(str(a)), cv2.imread(str(b))) for a, b in paths]
    oriented = orient(DATA / "surf", 1.0, epochs)
    pair, level = oriented.pair, oriented.level_m
    return epochs, pair, level, default_grid(pair, level)


def command_grid(pair, level):
    """The grid that `floodeye stereo` takes by default, which reaches further than a station's."""
    return shared_grid([OrientedFootage(None, OrientedPair(pair, level))], None, None, None)


class Sgbm:
    """OpenCV's matcher on the rectified pair, with the first camera on the left."""

    def __init__(self, pair):
        first, second = pair.first.pose, pair.second.pose
        along = (second.position - first.position) / pair.baseline_m
        down = np.cross(first.rotation[2] + second.rotation[2], along)
        down /= np.linalg.norm(down)
        axes = np.array([along, down, np.cross(along, down)])
        lens = Lens.centred(pair.first.lens.size, pair.first.lens.focal_px)
        self.views = [Viewpoint(lens, Pose(axes, pose.position)) for pose in (first, second)]
        rays = self.views[0].rays(pixel_grid(lens.size))
        self.maps = [
            view.project(rays + view.pose.position).reshape(*lens.size[::-1], 2).astype(np.float32)
            for view in (pair.first, pair.second)
        ]
        self.matcher = cv2.StereoSGBM.create(
            0, 256, 13, 8 * 13**2, 32 * 13**2, disp12MaxDiff=1, uniquenessRatio=10
        )

    def rectified(self, frames):
        greys = (cv2.cvtColor(frame, cv2.COLOR_BGR2GRAY) for frame in frames)
        return [
            cv2.remap(grey, where, None, cv2.INTER_LINEAR)
            for grey, where in zip(greys, self.maps, strict=True)
        ]

    def differences_px(self, frames, points, mode, flip=1):
        """Each point's disparity, less SGBM's. With `flip` -1, SGBM sees the pair upside down."""
        self.matcher.setMode(mode)
        images = (image[::flip].copy() for image in self.rectified(frames))
        disparity = self.matcher.compute(*images)[::flip] / 16
        disparity[disparity <= 0] = np.nan
        left, right = (view.project(points) for view in self.views)
        return left[:, 0] - right[:, 0] - at(disparity, left)


def pixel_grid(size, step=1):
    return np.mgrid[: size[1] : step, : size[0] : step][::-1].reshape(2, -1).T.astype(float)


def at(image, pixels, outside=np.nan):
    x, y = np.round(np.nan_to_num(pixels, nan=-1)).astype(int).T
    inside = (x >= 0) & (y >= 0) & (x < image.shape[1]) & (y < image.shape[0])
    return np.where(inside, image[y * inside, x * inside], outside)


def cloud(surface):
    points = cell_centres(surface.grid, 0.0)
    points[:, 2] = surface.elevation_m.ravel()
    return points[np.isfinite(points[:, 2])]


def open_water(pair, points):
    near = np.hypot(*(points - pair.middle_m)[:, :2].T) <= REACH * pair.baseline_m
    return near & in_view(pair.first, points, [ROCKS]) & in_view(pair.second, points)


def water_coverage(pair, level, surface):
    """By ground area and by pixels. Water off the grid or behind a crest counts as missed."""
    grid, matched = surface.grid, np.isfinite(surface.elevation_m)
    cells = int(2 * REACH * pair.baseline_m / 0.1)
    around = WaterGrid(tuple(pair.middle_m[:2] - REACH * pair.baseline_m), 0.1, (cells, cells))
    rays = pair.first.rays(pixel_grid(pair.first.lens.size, 4))
    rays, eye = rays[rays[:, 2] < 0], pair.first.pose.position
    shares = []
    for points in (cell_centres(around, level), eye + rays * (level - eye[2]) / rays[:, 2:]):
        water = points[open_water(pair, points), :2]
        shares.append(at(matched, (water - grid.origin_m) / grid.cell_m, False).mean())
    return shares


def report_surf(lag):
    epochs, pair, level, grid = surf(lag)
    matcher, sgbm = Matcher(pair, grid, level), Sgbm(pair)
    print(f"surf, cam0's frame n + {lag} with cam1's frame n, cells of {grid.cell_m:g} baselines")
    for number, frames in enumerate(epochs):
        surface = matcher.match(*frames)
        points = cloud(surface)
        points = points[open_water(pair, points)]
        area, pixels = water_coverage(pair, level, surface)
        print(
            f"  {surface.rays} rays, {surface.points} cells, {len(points)} on open water: "
            f"{area:.1%} of its area, {pixels:.1%} of its pixels; "
            f"median correlation {np.nanmedian(surface.correlation):.2f}"
        )
        for name, *how in REFERENCES[: 1 if number else None]:
            gaps = sgbm.differences_px(frames, points, *how)
            print(
                f"    SGBM, {name}, at {np.isfinite(gaps).mean():.0%} of them: median |difference| "
                f"{np.nanmedian(np.abs(gaps)):.3f} px, signed {np.nanmedian(gaps):+.3f} px"
            )


def motorcycle():
    """Middlebury's calibration, as scikit-image gives it. The world's z points at the cameras."""
    left, right, truth = stereo_motorcycle()
    views = []
    for centre_px, x_m in ((311.193, 0.0), (311.193 + 31.086, 0.193001)):
        matrix = np.array([[994.978, 0, centre_px], [0, 994.978, 254.877], [0, 0, 1]])
        pose = Pose(np.diag([1.0, -1, -1]), np.array([x_m, 0, 0]))
        views.append(Viewpoint(Lens(left.shape[1::-1], matrix), pose))
    pair, grid = CameraPair(*views), WaterGrid((-1.8, -1.4), 0.01, (281, 421))
    frames = (cv2.cvtColor(frame, cv2.COLOR_RGB2BGR) for frame in (left, right))
    return pair, Matcher(pair, grid, -3.0).match(*frames), truth


def report_motorcycle():
    pair, surface, truth = motorcycle()
    points = cloud(surface)
    left, right = pair.first.project(points), pair.second.project(points)
    errors = np.abs(left[:, 0] - right[:, 0] - at(truth, left))
    errors = errors[np.isfinite(errors)]
    height, width = truth.shape
    blocks = np.zeros((height // 5 + 1, width // 5 + 1), bool)
    blocks[tuple((np.clip(left, 0, (width - 1, height - 1)) // 5).astype(int).T[::-1])] = True
    known = pixel_grid((width, height))[np.isfinite(truth).ravel()]
    print(
        f"motorcycle: {len(errors)} points with truth, {(errors <= 1).mean():.1%} within 1 px, "
        f"median {np.median(errors):.2f} px; {at(blocks, known // 5).mean():.1%} of the pixels "
        "with truth have a point in their block of 5 x 5"
    )


if __name__ == "__main__":
    report_motorcycle()
    report_surf(lag=1)
    report_surf(lag=0)
