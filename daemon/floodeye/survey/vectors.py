"""Read GeoJSON into a raster's coordinate system."""

import json
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from rasterio.crs import CRS
from rasterio.errors import CRSError
from rasterio.features import rasterize
from rasterio.warp import transform_geom

from floodeye.arrays import Mask
from floodeye.errors import UsageError
from floodeye.survey.grid import Grid
from floodeye.textfiles import read_text

LIMIT_BYTES = 100_000_000
_NESTING = {"Point": 0, "MultiPoint": 1, "LineString": 1, "MultiLineString": 2, "Polygon": 2}
_NESTING["MultiPolygon"] = 3


@dataclass(frozen=True)
class Feature:
    """`number` counts from 1, for messages."""

    number: int
    geometry: dict[str, Any]
    properties: dict[str, Any]


def read_geojson(path: Path, crs: Any) -> list[Feature]:
    """The features that have a geometry, in `crs`. Without one, coordinates stay as they are."""
    try:
        document = json.loads(read_text(path, LIMIT_BYTES))
        source = _declared(path, document)
        features = [
            Feature(number, _moved(path, shape, source, crs), dict(entry.get("properties") or {}))
            for number, entry in enumerate(_entries(document), 1)
            if (shape := entry["geometry"]) and shape["coordinates"]
        ]
    except json.JSONDecodeError as error:
        raise UsageError(f"{path}, line {error.lineno}: not JSON; export it as GeoJSON") from None
    except (AttributeError, LookupError, TypeError, ValueError, RecursionError):
        raise UsageError(
            f"{path}: not GeoJSON of points, lines or polygons; export the layer again"
        ) from None
    if not features:
        raise UsageError(f"{path}: has no features; save the layer's edits and export it again")
    return features


def burn(geometries: Sequence[dict[str, Any]], grid: Grid) -> Mask:
    """The pixels of `grid` (or of `grid.part(box)`) whose middles the geometries cover."""
    if not geometries:
        return np.zeros(grid.shape, bool)
    burnt: Mask = rasterize(geometries, grid.shape, transform=grid.transform, dtype="uint8") > 0
    return burnt


def _entries(document: Any) -> Any:
    if document["type"] == "FeatureCollection":
        return document["features"]
    return [document if document["type"] == "Feature" else {"geometry": document}]


def _declared(path: Path, document: Any) -> Any:
    """QGIS still writes the `crs` member that RFC 7946 dropped. Only a code is taken from it."""
    name = document["crs"]["properties"]["name"] if document.get("crs") else "CRS84"
    code = re.search(r"EPSG\D+(?:[\d.]+[:/])?(\d+)$", name, re.IGNORECASE)
    try:
        return CRS.from_epsg(4326 if name.endswith("CRS84") else int(code[1] if code else 0))
    except CRSError:
        raise UsageError(f"{path}: its crs is not known; export it in EPSG:4326") from None


def _moved(path: Path, shape: Any, source: Any, crs: Any) -> dict[str, Any]:
    points = np.array(list(_points(shape["coordinates"], _NESTING[shape["type"]])), float)
    if not np.isfinite(points).all():
        raise ValueError
    if not crs or not (crs.is_geographic or crs.is_projected):
        return dict(shape)
    if source.is_geographic and (np.abs(points) > (360, 90)).any():
        raise UsageError(
            f"{path}: its coordinates are not longitude and latitude, and it names no other "
            "system; export it in EPSG:4326"
        )
    try:
        return dict(shape if source == crs else transform_geom(source, crs, shape))
    except Exception:  # noqa: BLE001 - rasterio does not export the class of PROJ's errors
        raise UsageError(f"{path}: lies far from the image; is it the right file?") from None


def _points(coordinates: Any, nesting: int) -> Iterator[tuple[float, float]]:
    if nesting == 0:
        yield coordinates[0] + 0.0, coordinates[1] + 0.0  # a TypeError if written as text
    else:
        for part in coordinates:
            yield from _points(part, nesting - 1)
