"""Fly over the lake, and write the files that a survey firm would hand over."""

import json
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import cv2
import numpy as np

from floodeye.sim.lake import Lake
from floodeye.sim.lake_light import develop, radiance
from floodeye.sim.lake_view import Exposure, look

CRS = "EPSG:25832"
_HEIGHT_M = 70.0


def plan_flight(
    lake: Lake, strips: int = 3, frames: int = 5, size: tuple[int, int] = (192, 144)
) -> list[Exposure]:
    """Strips flown to and fro, by an aircraft that wanders and rocks."""
    random, (east, north) = np.random.default_rng(lake.seed), lake.radii_m
    exposures = []
    for strip, y in enumerate(np.linspace(-0.7 * north, 0.7 * north, strips)):
        for x in np.linspace(-0.8 * east, 0.8 * east, frames):
            position = random.normal((x, y, _HEIGHT_M), 1.5)
            angles = random.normal((0, 0, 180 * (strip % 2)), 3)
            exposures.append(Exposure(tuple(position), tuple(angles), size, 0.9 * size[0]))
    return exposures


def second_camera(exposure: Exposure) -> Exposure:
    """Beside the first, askew, and with another sensor and a narrower lens."""
    (x, y, z), (omega, phi, kappa) = exposure.position_m, exposure.angles_deg
    size = round(exposure.size[0] * 0.9), round(exposure.size[1] * 0.9)
    turn = np.radians(kappa)  # the bracket turns with the aircraft
    tilt = np.exp(1j * turn) * (0.9 - 0.6j)
    return replace(
        exposure,
        position_m=(x + 0.1 * np.cos(turn), y + 0.1 * np.sin(turn), z),
        angles_deg=(omega + tilt.real, phi + tilt.imag, kappa + 1.5),
        size=size,
        focal_px=0.93 * exposure.focal_px,
    )


def write_flight(folder: Path, lake: Lake, exposures: Sequence[Exposure]) -> Path:
    """Frames, poses, lens, bed and shoreline. Returns the flight file that names them."""
    random = np.random.default_rng(lake.seed)
    for name in ("rgb", "coastal"):
        (folder / name).mkdir(parents=True, exist_ok=True)
    rows = ["image,X,Y,Z,omega,phi,kappa"]
    for number, exposure in enumerate(exposures, 1):
        name = f"frame_{number:03}.png"
        for camera, each, bands in (
            ("rgb", exposure, slice(1, 4)),
            ("coastal", second_camera(exposure), slice(1)),
        ):
            light = radiance(lake, look(lake, each), random)[..., bands]
            cv2.imwrite(str(folder / camera / name), develop(light, random))
        pose = (*np.add(exposure.position_m, lake.middle), *exposure.angles_deg)
        rows.append(",".join([name, *(f"{value:.4f}" for value in pose)]))
    (folder / "poses.csv").write_text("\n".join(rows) + "\n")
    _write_lens(folder / "lens.json", exposures[0])
    _write_ground(folder, lake)
    (folder / "flight.toml").write_text(
        f'crs = "{CRS}"\nwater_level_m = {lake.middle[2]}\nposes = "poses.csv"\n'
        'lens = "lens.json"\nframes = "rgb"\nbands = ["red", "green", "blue"]\n'
        'coastal_frames = "coastal"\nbed = "bed.xyz"\nwater = "water.geojson"\n'
    )
    return folder / "flight.toml"


def _write_lens(path: Path, exposure: Exposure) -> None:
    centre = [(side - 1) / 2 for side in exposure.size]
    lens = {"size_px": exposure.size, "focal_px": [exposure.focal_px] * 2, "centre_px": centre}
    path.write_text(json.dumps({"format": "floodeye-calibration", "version": 1, "lens": lens}))


def _write_ground(folder: Path, lake: Lake) -> None:
    """The bed as a laser would scan it: four scattered points a square metre, good to 3 cm."""
    random, reach = np.random.default_rng(lake.seed), 1.3 * np.array(lake.radii_m)
    x, y = random.uniform(-reach, reach, (int(16 * reach.prod()), 2)).T
    z = lake.height_m(x, y) + random.normal(0, 0.03, len(x))
    np.savetxt(folder / "bed.xyz", np.column_stack([x, y, z]) + lake.middle, "%.3f")
    ring = (lake.shoreline() + lake.middle[:2]).tolist()
    geometry = {"type": "Polygon", "coordinates": [[*ring, ring[0]]]}
    collection = {
        "type": "FeatureCollection",
        "crs": {"type": "name", "properties": {"name": CRS}},
        "features": [{"type": "Feature", "properties": {}, "geometry": geometry}],
    }
    (folder / "water.geojson").write_text(json.dumps(collection))
