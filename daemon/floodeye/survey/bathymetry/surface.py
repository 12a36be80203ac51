"""Which pixels of an orthoimage show the bed: not land, and not sun glint or foam."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from floodeye.arrays import Floats, Ints, Mask
from floodeye.errors import UsageError
from floodeye.survey.grid import Box, Grid
from floodeye.survey.raster import Patch, Raster, open_raster
from floodeye.survey.vectors import burn, read_geojson

NO_DATA, WATER, UNFAMILIAR, GLINT, LAND = range(5)
_OVERVIEW_PX = 1000

Outline = Callable[[Box | None], Mask]
"""The water in a box, or in the overview."""


@dataclass(frozen=True)
class Surface:
    """The limit of glint is set once for the scene, so tiles agree."""

    raster: Raster
    outline: Outline | None
    glint_above: float

    @property
    def band_names(self) -> tuple[str, ...]:
        return _names(self.raster)

    def read(self, box: Box) -> tuple[Floats, Ints]:
        """The bands, NaN without data, and each pixel's kind."""
        names = self.band_names
        patch = self.raster.read(names, box)
        water = self.outline(box) if self.outline else _darker_in_infrared(patch, names)
        glint = _sheen(patch.values, names) > self.glint_above
        kinds = np.select([~patch.valid, ~water, glint], [NO_DATA, LAND, GLINT], WATER)
        return np.where(patch.valid, patch.values, np.nan), kinds.astype(np.uint8)


@contextmanager
def open_surface(raster: Raster, water: Path | None) -> Iterator[Surface]:
    """`water` is a mask or polygons. Without it, water is what is darker in NIR than in green."""
    raster.require()
    if water is None and not {"green", "nir"} <= set(raster.bands):
        raise UsageError(
            f"{raster.path}: without bands called green and nir, land cannot be told from water; "
            "give --water, a mask or GeoJSON polygons"
        )
    with _open_outline(water, raster.grid) as outline:
        names = _names(raster)
        patch = raster.overview(names, _OVERVIEW_PX)
        wet = patch.valid & (outline(None) if outline else _darker_in_infrared(patch, names))
        if not wet.any():
            raise UsageError(f"{raster.path}: no water found; check --bands and --water")
        yield Surface(raster, outline, _glint_limit(patch.values[:, wet], names))


def _names(raster: Raster) -> tuple[str, ...]:
    return tuple(name for name in raster.bands if name != "alpha")


def _darker_in_infrared(patch: Patch, names: tuple[str, ...]) -> Mask:
    return np.asarray(patch.values[names.index("nir")] < patch.values[names.index("green")])


def _sheen(values: Floats, names: tuple[str, ...]) -> Floats:
    """Water swallows infrared, so what returns is off the surface. Glint is also white."""
    return np.asarray(values[names.index("nir")] if "nir" in names else values.min(axis=0))


def _glint_limit(water: Floats, names: tuple[str, ...]) -> float:
    """Bright sand raises the visible bands too, so without infrared the limit is wider."""
    brightness = float(np.median(water.max(axis=0)))
    return float(np.median(_sheen(water, names))) + brightness * (0.5 if "nir" in names else 1.5)


@contextmanager
def _open_outline(path: Path | None, grid: Grid) -> Iterator[Outline | None]:
    if path is None:
        yield None
    elif path.suffix.casefold() in (".geojson", ".json"):
        shapes = [feature.geometry for feature in read_geojson(path, grid.crs)]
        if any("Polygon" not in shape["type"] for shape in shapes):
            raise UsageError(f"--water: {path} holds lines or points; give polygons, or a mask")
        yield lambda box: burn(shapes, grid.part(box) if box else grid.reduced(_OVERVIEW_PX))
    else:
        with open_raster(path) as mask:
            if not mask.grid.matches(grid):
                raise UsageError(f"--water: {path} is not on the image's pixels; warp it to them")
            yield (
                lambda box: (
                    (mask.read([1], box) if box else mask.overview([1], _OVERVIEW_PX)).values[0] > 0
                )
            )
