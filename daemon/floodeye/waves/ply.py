"""One surface as a coloured point cloud."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from floodeye.arrays import Floats
from floodeye.stereo.ortho import Photo, nodes, orthophoto
from floodeye.stereo.surface import Surface

_TYPES = {"double": "<f8", "float": "<f4", "uchar": "u1"}


def write_ply(path: Path, surface: Surface, elevation_m: Floats, photos: Sequence[Photo]) -> None:
    """Doubles, because a float holds a national grid's coordinates to half a metre."""
    kept = np.isfinite(elevation_m)
    x, y, z = nodes(surface.grid, elevation_m)[kept].T
    blue, green, red, _ = orthophoto(surface.grid, elevation_m, photos, surface.grid)[kept].T
    columns = [
        ("double", "x", x),
        ("double", "y", y),
        ("double", "z", z),
        ("uchar", "red", red),
        ("uchar", "green", green),
        ("uchar", "blue", blue),
        ("float", "correlation", np.nan_to_num(surface.correlation[kept])),
        ("uchar", "interpolated", np.isnan(surface.elevation_m[kept])),
    ]
    vertices = np.empty(len(x), [(name, _TYPES[kind]) for kind, name, _ in columns])
    for _, name, values in columns:
        vertices[name] = values
    header = [
        "ply",
        "format binary_little_endian 1.0",
        "comment floodeye surface, format 1, metres",
        f"element vertex {len(x)}",
        *(f"property {kind} {name}" for kind, name, _ in columns),
        "end_header\n",
    ]
    path.write_bytes("\n".join(header).encode() + vertices.tobytes())
