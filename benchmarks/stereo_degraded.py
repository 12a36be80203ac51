"""The stereo matcher on darkened, blurred and noisy copies of surf, against its clean result.

usage: python benchmarks/stereo_degraded.py [match] [orient]

match   coverage of each epoch, and the error in disparity; then pairs that must give nothing
orient  the lag and the pose that each copy gives
"""

import sys
import tempfile
from dataclasses import dataclass, replace
from pathlib import Path

import cv2
import numpy as np
from stereo_real import DATA, cloud, command_grid, surf

from floodeye.errors import FloodeyeError
from floodeye.stereo.footage import open_footage
from floodeye.stereo.geometry import CameraPair
from floodeye.stereo.matching import Matcher
from floodeye.stereo.orientation import gather_ties, place_freely, relative_pose
from floodeye.stereo.sync import synchronise


@dataclass(frozen=True)
class Copy:
    """How a copy is made. Pairs are for the two cameras, and `blur_px` is before enlarging."""

    gain: tuple[float, float] = (1, 1)
    blur_px: tuple[float, float] = (0, 0)
    noise: float = 0
    jpeg: int = 0
    scale: float = 1
    left_only: bool = False

    def frame(self, clean, camera, random):
        clean = cv2.cvtColor(clean, cv2.COLOR_BGR2GRAY).astype(np.float32)
        blur_px = self.blur_px[camera]
        image = cv2.GaussianBlur(clean, (0, 0), blur_px) if blur_px else clean
        image = image * self.gain[camera] + 10 * (self.gain[camera] < 1)
        if self.left_only:
            share = np.clip(np.linspace(-4, 5, clean.shape[1], dtype=np.float32), 0, 1)
            image += share * (clean - image)
        image = cv2.resize(image, None, None, self.scale, self.scale, cv2.INTER_CUBIC)
        image += self.noise * random.standard_normal(image.shape, np.float32)
        image = image.round().clip(0, 255).astype(np.uint8)
        if self.jpeg:
            packed = cv2.imencode(".jpg", image, (cv2.IMWRITE_JPEG_QUALITY, self.jpeg))[1]
            image = cv2.imdecode(packed, cv2.IMREAD_GRAYSCALE)
        return image

    def epochs(self, clean):
        random = np.random.default_rng(0)
        return [[self.frame(f, i, random) for i, f in enumerate(frames)] for frames in clean]

    def pair(self, pair):
        size = tuple(round(side * self.scale) for side in pair.first.lens.size)
        views = (replace(view, lens=view.lens.resized(size)) for view in (pair.first, pair.second))
        return CameraPair(*views)


COPIES = {
    "clean": Copy(),
    "dark": Copy((0.05, 0.05), noise=0.5),
    "soft": Copy(blur_px=(3, 3), noise=3),
    "noisy": Copy(noise=20),
    "dark, soft": Copy((0.15, 0.11), (1.5, 1.5), 1),
    "darkest, softer": Copy((0.08, 0.06), (2, 2), 1),
    "dark, JPEG": Copy((0.15, 0.15), (1, 1), 1, jpeg=75),
    "dark, soft, enlarged": Copy((0.12, 0.09), (1.2, 1.2), 1, scale=1.5),
    "unequal sharpness": Copy((0.3, 0.3), (0.5, 2.5), 1),
    "left half dark, soft": Copy((0.1, 0.1), (1.5, 1.5), 1, left_only=True),
}


def errors_px(pair, surface, reference):
    """The disparity that each cell's difference from the reference amounts to."""
    both = np.isfinite(surface.elevation_m + reference.elevation_m)
    disparities = []
    for each in (surface, reference):
        points = cloud(replace(each, elevation_m=np.where(both, each.elevation_m, np.nan)))
        axis = pair.first.pose.rotation[2]
        depth = (points - pair.middle_m) @ axis
        disparities.append(points[:, 2] / (pair.middle_m[2] - points[:, 2]) / depth)
    return np.abs(np.subtract(*disparities)) * pair.first.lens.focal_px * pair.baseline_m


def match(clean, pair, level, grid):
    matcher = Matcher(pair, grid, level)
    references = [matcher.match(*frames) for frames in clean]
    for name, copy in COPIES.items():
        matcher, epochs = Matcher(copy.pair(pair), grid, level), copy.epochs(clean)
        surfaces = [matcher.match(*frames) for frames in epochs]
        errors = np.concatenate(
            [errors_px(pair, *both) for both in zip(surfaces, references, strict=True)]
        )
        errors = errors if len(errors) else np.array([np.nan])
        unrelated = (epochs[0][0], epochs[-1][1][:, ::-1].copy())
        print(
            f"{name}: {', '.join(f'{surface.coverage:.0%}' for surface in surfaces)}; median "
            f"{np.median(errors):.2f} px, {(errors > 2).mean():.2%} over 2 px; "
            f"{matcher.match(*unrelated).points} cells with one view mirrored",
            flush=True,
        )


def orient(pair, names):
    """The frames are written as they are numbered, one frame out of step."""
    views = (sorted((DATA / "surf" / name).glob("*.png")) for name in ("cam0", "cam1"))
    clean = [[cv2.imread(str(path)) for path in paths] for paths in zip(*views, strict=True)]
    for name in names:
        scaled = COPIES[name].pair(pair)
        lenses = scaled.first.lens, scaled.second.lens
        with tempfile.TemporaryDirectory() as temporary:
            folders = [Path(temporary, view) for view in ("cam0", "cam1")]
            for number, frames in enumerate(COPIES[name].epochs(clean)):
                for folder, frame in zip(folders, frames, strict=True):
                    folder.mkdir(exist_ok=True)
                    cv2.imwrite(str(folder / f"{number}.tif"), frame)
            try:
                footage, lines = synchronise(open_footage(*folders), lenses)
                placed = place_freely(lenses, gather_ties(lenses, footage.samples()), 1.0)
            except FloodeyeError as error:
                print(f"{name}: {error}", flush=True)
                continue
        turn = relative_pose(placed.pair).rotation @ relative_pose(pair).rotation.T
        tilt = placed.pair.first.pose.rotation[:, 2] @ pair.first.pose.rotation[:, 2]
        print(
            f"{name}: offset {footage.offset_s:g}; {lines[-1]}; {placed.ties} ties, "
            f"{placed.miss_px:.2f} px; rotation off by "
            f"{np.degrees(np.linalg.norm(cv2.Rodrigues(turn)[0])):.3f} deg, tilt by "
            f"{np.degrees(np.arccos(min(tilt, 1))):.2f} deg, height by "
            f"{placed.pair.middle_m[2] / pair.middle_m[2] - 1:+.1%}",
            flush=True,
        )


if __name__ == "__main__":
    parts = sys.argv[1:] or ["match", "orient"]
    epochs, pair, level, _ = surf()
    if "match" in parts:
        match(epochs, pair, level, command_grid(pair, level))
    if "orient" in parts:
        orient(pair, ("darkest, softer", "dark, soft, enlarged", "dark, JPEG"))
