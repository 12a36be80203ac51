"""The section `[map]`, and the GeoJSON file that it may name."""

import json
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any, Literal, Self, TypedDict

from pydantic import Field, field_validator, model_validator

from floodeye.config.base import LocalPath, Section
from floodeye.errors import UsageError
from floodeye.files import read_text

MAX_BACKGROUND_BYTES = 5_000_000
# The origin goes into a Content-Security-Policy, which can name no IPv6 address.
_TILES = re.compile(r"(https?://[A-Za-z0-9.-]+(?::\d{1,5})?)/[!-~]*")
_PLACEHOLDERS = {"{z}", "{x}", "{y}"}
_BORDER_KEYS = {"boundary", "admin_level", "border"}
_WATER_WORDS = re.compile(r"\b(water|waterway|lake|reservoir|river|sea)\b")
_NO_GEOJSON = "is not valid GeoJSON; export it as a FeatureCollection"


class MapSection(Section):
    """The background of the map. Without any, stations are drawn on a graticule."""

    tiles: str | None = Field(default=None, max_length=2000, repr=False)
    """Raster tiles, as `https://HOST/{z}/{x}/{y}.png`. Viewers can read a key in the address."""
    attribution: str | None = Field(default=None, max_length=300)
    """The credit that the background's licence asks for, as plain text. Needed with `tiles`."""
    max_zoom: int = Field(default=18, ge=0, le=22)
    """The highest `{z}` that the tile server has."""
    background_file: LocalPath | None = None
    """A GeoJSON file of rivers, lakes and borders, in WGS 84 and up to 5 MB. It works offline."""

    @field_validator("tiles")
    @classmethod
    def _check_tiles(cls, tiles: str) -> str:
        if "{s}" in tiles:
            raise ValueError("has {s}; write one server's name in its place, such as a")
        if not _TILES.fullmatch(tiles) or set(re.findall(r"{[^}]*}", tiles)) != _PLACEHOLDERS:
            raise ValueError("must look like https://HOST/{z}/{x}/{y}.png, with no login or space")
        return tiles

    @field_validator("background_file")
    @classmethod
    def _check_background(cls, path: Path) -> Path:
        try:
            read_background(path)
        except UsageError as error:
            raise ValueError(str(error)) from None
        return path

    @model_validator(mode="after")
    def _check_attribution(self) -> Self:
        if self.tiles and not self.attribution:
            raise ValueError("tiles need an attribution; give the credit that their owner asks for")
        return self

    @property
    def tile_origin(self) -> str | None:
        """The scheme, host and port of the tile server."""
        found = _TILES.fullmatch(self.tiles or "")
        return found[1] if found else None


class Shape(TypedDict):
    """A line, or the rings of an area, as longitude and latitude."""

    kind: Literal["river", "border", "lake", "land"]
    lines: list[list[tuple[float, float]]]


def read_background(path: Path) -> list[Shape]:
    """Read the lines and areas of a GeoJSON file, or raise UsageError.

    A line is a river unless its properties call it a border, and an area is land unless they call
    it water.
    """
    text = read_text(path, MAX_BACKGROUND_BYTES)
    try:
        shapes = list(_find_shapes(json.loads(text), {}))
    except json.JSONDecodeError as error:
        raise UsageError(f"{path}: line {error.lineno} {_NO_GEOJSON}") from None
    except (KeyError, TypeError, ValueError, AttributeError, RecursionError, OverflowError):
        raise UsageError(f"{path} {_NO_GEOJSON}") from None
    points = [point for shape in shapes for line in shape["lines"] for point in line]
    if not points:
        raise UsageError(f"{path} has no lines or areas; export the layer of rivers or borders")
    if not all(abs(longitude) <= 360 and abs(latitude) <= 90 for longitude, latitude in points):
        raise UsageError(f"{path} is not in longitude and latitude; export it in EPSG:4326")
    return shapes


def _find_shapes(node: Any, properties: dict[str, Any]) -> Iterator[Shape]:
    kind = node["type"]
    if kind in ("FeatureCollection", "GeometryCollection"):
        for part in node["features" if kind == "FeatureCollection" else "geometries"]:
            yield from _find_shapes(part, properties)
    elif kind == "Feature":
        if node["geometry"] is not None:
            yield from _find_shapes(node["geometry"], node.get("properties") or {})
    elif kind in ("LineString", "MultiLineString", "Polygon", "MultiPolygon"):
        parts = node["coordinates"] if kind.startswith("Multi") else [node["coordinates"]]
        is_area = kind.endswith("Polygon")
        for part in parts:
            lines = [
                [(round(float(x), 5), round(float(y), 5)) for x, y, *_ in line]
                for line in (part if is_area else [part])
            ]
            yield Shape(kind=_classify(properties, is_area), lines=lines)
    elif kind not in ("Point", "MultiPoint"):
        raise ValueError(kind)


def _classify(
    properties: dict[str, Any], is_area: bool
) -> Literal["river", "border", "lake", "land"]:
    """Judge by the tags of OpenStreetMap, the classes of Natural Earth, or a plain `kind`."""
    given = {key.lower(): value for key, value in properties.items() if value}
    values = (str(given.get(key, "")) for key in ("kind", "type", "natural", "featurecla"))
    words = " ".join((*given, *values)).lower()
    if is_area:
        return "lake" if _WATER_WORDS.search(words) else "land"
    return "border" if any(key in words for key in _BORDER_KEYS) else "river"
