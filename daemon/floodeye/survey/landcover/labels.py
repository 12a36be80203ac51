"""The user's labelled polygons, and the code and colour of each class."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

from floodeye.errors import UsageError
from floodeye.survey.vectors import Feature, read_geojson

MAX_CLASSES = 12
MAX_POLYGONS = 2000
# These keep their codes, 1 to 4, from one map to the next. Other classes follow by name.
_STANDARD = "water", "forest", "field", "urban"
# Texture does not tell field from grassland.
_SYNONYMS = dict.fromkeys(("grassland", "field or grassland", "field/grassland"), "field")
_COLOURS = [
    *[(31, 120, 220), (20, 110, 50), (215, 215, 110), (215, 50, 50), (150, 90, 190)],
    *[(250, 150, 30), (110, 220, 220), (140, 90, 50), (250, 170, 210), (150, 150, 150)],
    *[(130, 220, 100), (40, 40, 120), (240, 240, 240), (120, 20, 70), (0, 140, 140), (60, 60, 60)],
]


@dataclass(frozen=True)
class Labels:
    """`polygons` pairs each geometry with its place, from 1, in `classes`."""

    path: Path
    classes: tuple[str, ...]
    polygons: tuple[tuple[dict[str, Any], int], ...]

    @property
    def codes(self) -> dict[str, int]:
        """Each class's value in the map."""
        order = [*_STANDARD, *(name for name in self.classes if name not in _STANDARD)]
        return {name: order.index(name) + 1 for name in self.classes}

    @property
    def colours(self) -> dict[str, tuple[int, int, int]]:
        return {name: _COLOURS[code - 1] for name, code in self.codes.items()}


def read_labels(path: Path, crs: Any, attribute: str = "class") -> Labels:
    named = [
        (polygon, _class_of(path, feature, attribute))
        for feature in read_geojson(path, crs)
        for polygon in _polygons(path, feature)
    ]
    names = {name for _, name in named}
    if not 2 <= len(names) <= MAX_CLASSES:
        raise UsageError(
            f"{path}: label 2 to {MAX_CLASSES} classes, not {len(names)}, in {attribute!r}; "
            "or name another attribute with --attribute"
        )
    if len(named) > MAX_POLYGONS:
        raise UsageError(f"{path}: over the limit of {MAX_POLYGONS:,} polygons; a few are enough")
    classes = (*(name for name in _STANDARD if name in names), *sorted(names - set(_STANDARD)))
    return Labels(path, classes, tuple((shape, classes.index(name) + 1) for shape, name in named))


def _class_of(path: Path, feature: Feature, attribute: str) -> str:
    values = {_plain(key): value for key, value in feature.properties.items()}
    value = values.get(_plain(attribute))
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    name = _plain(str(value)) if isinstance(value, str | int) else ""
    if not (0 < len(name) <= 60 and name.isprintable()):
        raise UsageError(
            f"{path}, feature {feature.number}: no class name in {attribute!r}; fill it in, as "
            f"in water, or name one of {list(feature.properties)[:10]} with --attribute"
        )
    return _SYNONYMS.get(name, name)


def _plain(text: str) -> str:
    return " ".join(text.casefold().split())


def _polygons(path: Path, feature: Feature) -> list[dict[str, Any]]:
    kind, coordinates = feature.geometry["type"], feature.geometry["coordinates"]
    parts = {"Polygon": [coordinates], "MultiPolygon": coordinates}.get(kind)
    if not parts or not all(rings and len(rings[0]) >= 4 for rings in parts):
        raise UsageError(
            f"{path}, feature {feature.number}: this {kind} encloses no area; draw a polygon"
        )
    return [{"type": "Polygon", "coordinates": rings} for rings in parts]
