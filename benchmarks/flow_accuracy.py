"""Compare floodeye's velocities with other software's on real rivers, and with rendered ones.

python benchmarks/flow_accuracy.py
"""

import sys
from pathlib import Path

import numpy as np

sys.path.insert(0, str(Path(__file__).parent.parent))

from floodeye.capture.timed import read_timed_frames
from floodeye.flow.clips import measure_frames
from floodeye.flow.discharge import Section, compute_discharge
from floodeye.flow.velocity import fit_plane, to_velocities
from tests.needs import REAL_DATA
from tests.rendering.current import Current

SPEEDS_M_S = 0.1, 0.3, 1, 2, 5
VIEWS = {
    "from above": {},
    "oblique, sheared": {"tilt_deg": 50, "height_m": 5, "shear": 0.5, "life_s": 3},
    "shake, drift and rain": {"shake_px": 1.5, "drift_px_s": 10, "rain": 200},
}


def measure(frames, points):
    x, y, east, north = points.T
    return to_velocities(measure_frames(frames).motion, fit_plane(x + 1j * y, east + 1j * north))


def compare_real(folder):
    def read(name):
        return np.loadtxt(folder / name, delimiter=",", skiprows=1)

    field = measure(read_timed_frames(folder / "video.mp4"), read("points.csv"))
    x, y, published = read("published.csv").T
    distances_px = np.abs(field.pixels - (x + 1j * y)[:, None])
    has_cell = distances_px.min(axis=1) < 23  # half a cell's diagonal
    ours, theirs = np.abs(field.m_per_s[distances_px.argmin(axis=1)])[has_cell], published[has_cell]
    print(
        f"{folder.name}: at {has_cell.sum()} of {len(x)} nodes, median {np.median(ours):.3f} m/s "
        f"against {np.median(theirs):.3f}, median difference {np.median(abs(ours - theirs)):.3f}"
    )
    if (folder / "section.csv").exists():
        points = read("section.csv")
        found = compute_discharge(field, Section.from_points(points), points[:, 2].max(), alpha=1)
        print(f"  {found.m3_per_s:.1f} +/- {found.sigma_m3_per_s:.1f} m3/s at alpha 1")


def compare_rendered(name, keys):
    errors = []
    for speed_m_s in (0, *SPEEDS_M_S):
        river = Current(speed_m_s, seed=7, **keys)
        field = measure(river.frames(np.arange(50) / 25), river.control_points())
        if not (speed_m_s and len(field.pixels)):
            errors.append(f"{speed_m_s}: {len(field.pixels)} cells")
            continue
        ratio = np.abs(field.m_per_s) / river.speed_at(field.places.real) - 1
        errors.append(f"{speed_m_s}: {np.median(ratio):+.1%} ({np.median(abs(ratio)):.1%})")
    print(f"{name}: {', '.join(errors)}", flush=True)


if __name__ == "__main__":
    for site in ("wellton", "pisco"):
        compare_real(REAL_DATA / "flow" / site)
    print("By speed in m/s: the median error, and in brackets the median size of a cell's")
    for view in VIEWS.items():
        compare_rendered(*view)
