"""Predict the depth over a whole orthoimage, tile by tile, and draw the result."""

import logging
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from floodeye.arrays import Floats, Ints
from floodeye.errors import UsageError
from floodeye.survey import Track, no_progress
from floodeye.survey.bathymetry.dataset import find_bands
from floodeye.survey.bathymetry.model import DepthModel
from floodeye.survey.bathymetry.prepare import GLINT, LAND, NO_DATA, UNFAMILIAR, WATER, Orthoimage
from floodeye.survey.grid import Tile
from floodeye.survey.outputs import render_scene, write_figure, write_geotiff
from floodeye.survey.raster import Raster, open_raster

log = logging.getLogger(__name__)

NO_DEPTH = -9999.0
_TILE_PX = 768
_PANEL_PX = 900
_MAX_UNFAMILIAR_SHARE = 0.2  # of the water; more draws a warning
_FLAG_NAMES = {WATER: "familiar", UNFAMILIAR: "unfamiliar", GLINT: "glint", LAND: "land"}
_FLAG_COLOURS = {
    WATER: (40, 120, 200),
    UNFAMILIAR: (230, 120, 30),
    GLINT: (255, 240, 120),
    LAND: (150, 150, 150),
}


def map_depths(
    model: DepthModel,
    image: Orthoimage,
    out: Path,
    water_level_m: float | None = None,
    track: Track = no_progress,
    tile_px: int = _TILE_PX,
) -> dict[str, Any]:
    """Write depth.tif, log-ratio.tif, flags.tif and preview.png, and return the report.

    With `water_level_m`, also write the bed's heights to bed.tif.
    """
    card, raster, grid = model.card, image.raster, image.raster.grid
    if card.quantity != "depth":
        raise UsageError("this model was trained on oriented frames; give it a flight's TOML file")
    band_order = find_bands(raster.band_names, card.band_names, str(raster.path))
    pixel_m = grid.pixel_area_m2**0.5
    if card.pixel_m and not grid.in_pixels and not 2 / 3 < pixel_m / card.pixel_m < 3 / 2:
        log.warning(
            "%s has pixels of %.3g m, and the model learnt on %.3g m; resample it, or fine-tune",
            *(raster.path, pixel_m, card.pixel_m),
        )
    names = ["depth", "log-ratio"] if water_level_m is None else ["depth", "log-ratio", "bed"]
    counts = np.zeros(LAND + 1, int)
    with ExitStack() as files:
        writers = [
            files.enter_context(
                write_geotiff(out / f"{name}.tif", grid, "float32", NO_DEPTH, names=[f"{name}_m"])
            )
            for name in names
        ]
        write_flags = files.enter_context(
            write_geotiff(out / "flags.tif", grid, "uint8", NO_DATA, colours=_FLAG_COLOURS)
        )
        for tile in track(grid.tiles(tile_px, card.shape.halo_px), "Predicting"):
            depth, log_ratio, flags = _predict_tile(model, image, band_order, tile)
            layers = depth, log_ratio, (water_level_m or 0) - depth
            for write, metres in zip(writers, layers, strict=False):
                write(tile.core, np.nan_to_num(metres, nan=NO_DEPTH))
            write_flags(tile.core, flags)
            counts += np.bincount(flags.ravel(), minlength=len(counts))
    unfamiliar_share = counts[UNFAMILIAR] / max(1, counts[WATER] + counts[UNFAMILIAR])
    if unfamiliar_share > _MAX_UNFAMILIAR_SHARE:
        log.warning(
            "%.0f %% of the water has a colour that training never saw (see flags.tif): it may be "
            "too deep, or the image in other units or light; fine-tune with soundings there",
            100 * unfamiliar_share,
        )
    _draw_depths(raster, out, card.deepest_m)
    areas = {f"{name}_m2": round(counts[k] * grid.pixel_area_m2) for k, name in _FLAG_NAMES.items()}
    report = {"depth": str(out / "depth.tif"), **grid.name_units(areas), **raster.cloud_report}
    return report | {"deepest_trained_m": round(card.deepest_m, 2)}


def _predict_tile(
    model: DepthModel, image: Orthoimage, band_order: list[int], tile: Tile
) -> tuple[Floats, Floats, Ints]:
    """Return the network's depths, the log ratio's depths and the flags in a tile's core."""
    bands, flags = image.read(tile.padded)
    bands, flags = bands[band_order], tile.crop(flags)
    water = flags == WATER
    depth = tile.crop(model.predict(bands)) if water.any() else np.nan
    log_ratio = model.card.log_ratio.predict(tile.crop(bands))
    flags[water & ~model.card.is_familiar(tile.crop(bands))] = UNFAMILIAR
    return np.where(water, depth, np.nan), np.where(water, log_ratio, np.nan), flags


def _draw_depths(raster: Raster, folder: Path, deepest_m: float) -> None:
    """Draw both depth maps in `folder` over the scene, hatched where the colour is unfamiliar."""

    def read_result(name: str) -> Floats:
        with open_raster(folder / f"{name}.tif") as result:
            return np.asarray(result.read_overview([1], _PANEL_PX).with_nan[0])

    scene = render_scene(raster, _PANEL_PX)[..., ::-1]
    height = float(np.clip(6 * scene.shape[0] / scene.shape[1], 2, 9))
    figure = Figure(figsize=(13, height + 0.8), layout="constrained")
    panels = figure.subplots(1, 2)
    unfamiliar = read_result("flags") == UNFAMILIAR
    stripes = np.indices(unfamiliar.shape).sum(axis=0) % 6 == 0
    titles = {"depth": "U-Net", "log-ratio": "Log ratio"}
    for axes, (name, title) in zip(panels, titles.items(), strict=True):
        axes.imshow(scene)
        depths = axes.imshow(read_result(name), "YlGnBu", vmin=0, vmax=deepest_m)
        axes.imshow(np.where(unfamiliar & stripes, 1, np.nan), "Oranges", vmin=0, vmax=2)
        axes.set(title=title, xticks=[], yticks=[])
    figure.colorbar(depths, ax=panels, label="Depth (m)", extend="max")
    figure.supxlabel("Hatched: a colour that training never saw; do not trust it", fontsize=10)
    write_figure(folder / "preview.png", figure, dpi=110)
