"""Read tables of surveyed points: control points, and ground with a header or as PNEZD or PENZD.

Points have x east, y north and z up, in metres.
"""

import logging
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import islice
from pathlib import Path

import numpy as np

from floodeye.arrays import Floats
from floodeye.calibration.pose import MAX_POINTS, ControlPoints
from floodeye.config.base import MAX_COORDINATE_M
from floodeye.errors import UsageError
from floodeye.files import read_text
from floodeye.formats.table_cells import Heading, is_numeric
from floodeye.formats.table_layout import (
    HEAD_CHARACTERS,
    HEAD_LINES,
    SEPARATORS,
    Layout,
    TableLine,
    find_layout,
    split_lines,
)
from floodeye.formats.tables import MAX_TABLE_BYTES, Column, Row, Table, parse_table
from floodeye.text import printable
from floodeye.units import METRES, length_unit

log = logging.getLogger(__name__)

MAX_DISTANCE_M = 1000.0  # from a camera to the nearest surveyed ground
# Position settles the order of the axes if the other order is this much farther from the camera.
_OTHER_ORDER_RATIO, _OTHER_ORDER_M = 10.0, 200.0

ELEVATION = Column(
    "elevation",
    (
        *("z", "rl", "reduced level", "height", "elev", "level", "h", "hohe", "altitude"),
        *("world z", "ground level", "bed level", "hoehe", "cote", "cota", "quota", "hoogte"),
    ),
)
WORLD_COLUMNS = (
    Column("easting", ("east", "e", "rechtswert", "world x", "x", "eastings", "ost", "este")),
    Column("northing", ("north", "n", "hochwert", "world y", "y", "northings", "nord", "norte")),
    ELEVATION,
)
XYZ = tuple(column.name for column in WORLD_COLUMNS)
UNIT = Column("unit", ("units", "einheit", "unite"), required=False)
_GROUND_COLUMNS = (*WORLD_COLUMNS, UNIT)
_CONTROL_COLUMNS = (
    Column("pixel_x", ("x px", "px", "u", "col", "column", "image x", "x pixel")),
    Column("pixel_y", ("y px", "py", "v", "row", "image y", "y pixel")),
    *_GROUND_COLUMNS,
    Column("name", ("id", "point", "label", "gcp"), required=False),
)
_UNIT_LINE = re.compile(
    r'(vertical|elevation|height|horizontal)?[ _]*(?<![a-z])(?:units?|einheit|unit\xe9)"?[ \t]*'
    r'[:=,;\t][ \t",;]*(?:in (?=\w))?([^\n,;"+]{1,30})'
)
_POINT_NUMBER = re.compile(r"[0-9]+([.,]0+)?")
_FEET = ("ft", "usft")


class UnplacedSurveyError(UsageError):
    """A survey was read, but its file does not say where it lies or what its unit is."""


@dataclass(frozen=True, eq=False)
class SurveyHints:
    """What is known of a survey from outside its file.

    `unit` is that of numbers for which the file names none. `order` is "PNEZD" or "PENZD", for
    numbered points with no header; without it, the position of the `camera` may settle that.
    """

    unit: str | None = None
    order: str | None = None
    camera: Floats | None = None


NO_HINTS = SurveyHints()


def read_control_points(path: Path, needs_height: bool = True) -> ControlPoints:
    """Read a table of control points. Points with no name are numbered from 1.

    Without `needs_height` that column may be absent, and the heights are then NaN.
    """
    text = read_text(path, MAX_TABLE_BYTES)
    height = replace(ELEVATION, required=needs_height)
    columns = [height if one is ELEVATION else one for one in _CONTROL_COLUMNS]
    table = parse_table(path, text, columns, limit_rows=MAX_POINTS)
    pixels = [[table.number(row, axis) for axis in ("pixel_x", "pixel_y")] for row in table.rows]
    names = (row.cells.get("name") or str(n) for n, row in enumerate(table.rows, 1))
    safe_names = tuple(printable(name[:40], "") for name in names)
    unit = find_default_unit(table, text)
    axes = XYZ if ELEVATION.name in table.rows[0].cells else XYZ[:2]
    world = np.full((len(pixels), 3), np.nan)
    world[:, : len(axes)] = parse_world_points(table, unit, axes)
    return ControlPoints(safe_names, np.array(pixels), world)


def read_points(path: Path, limit: int, hints: SurveyHints = NO_HINTS) -> Floats:
    """Read up to `limit` points (n, 3) from a table. Raises UsageError.

    With no header, the columns are x, y, z, or else a point's number and its three coordinates.
    """
    text = read_text(path, MAX_TABLE_BYTES)
    table, numbered = parse_ground(path, text, limit, hints)
    unit = find_default_unit(table, text, hints.unit)
    points = parse_world_points(table, unit)
    return settle_axes(path, points, hints) if numbered else points


def parse_world_points(table: Table, unit: str | None = None, axes: Sequence[str] = XYZ) -> Floats:
    """Return the points (n, 3), in metres, of a table that has the `WORLD_COLUMNS` columns."""
    numbers = [[table.number(row, axis) for axis in axes] for row in table.rows]
    return check_coordinates(table.path, np.array(numbers) * find_scales(table, axes, unit))


def check_coordinates(path: Path, points: Floats) -> Floats:
    """Return `points`, or raise UsageError if one lies beyond any map grid."""
    if len(points) and max(points.max(), -points.min()) > MAX_COORDINATE_M:
        raise UsageError(f"{path}: a coordinate is over 100,000 km; give metres on a map grid")
    return points


def headerless_orders(path: Path) -> list[tuple[str, ...]]:
    """List the column orders that a file with no header and no point numbers may have.

    An XYZ file may add colours or normals. In other files a fourth column might come first, so none
    is allowed.
    """
    extras = range(10 if path.suffix.lower() == ".xyz" else 1)
    return [(*XYZ, *(f"other {n}" for n in range(count))) for count in extras]


def find_default_unit(table: Table, text: str, given: str | None = None) -> str | None:
    """Return the unit for headings that name none: `given`, or that of a column or a title line.

    `text` is that of the table's file. Raises UsageError where these differ.
    """
    in_rows = {_read_unit(cell) for cell in {row.cells.get("unit", "") for row in table.rows}}
    for unit in sorted(filter(None, in_rows - {"imperial"})):
        given = _reconcile(table.path, unit, given)
    return _find_title_unit(table.path, text, table.rows[0].line, given)


def _find_title_unit(path: Path, text: str, first_row: int, given: str | None) -> str | None:
    titles = "\n".join(text[:HEAD_CHARACTERS].split("\n")[: first_row - 1]).lower()
    found = [(axes, _read_unit(words)) for axes, words in _UNIT_LINE.findall(titles)]
    stated, scopes = {unit for _, unit in found if unit}, {axes for axes, unit in found if unit}
    if stated == {"imperial"}:
        if given:
            return given
        raise UnplacedSurveyError(f"{path}: its units are not metric; {_advise_on_unit('ft')}")
    stated -= {"imperial"}
    is_for_all = "" in scopes or scopes > {"horizontal"}
    if len(stated) > 1 or (stated - {"m"} and not is_for_all):
        raise UsageError(
            f"{path}: its titles do not give one unit for all coordinates; remove them, and put "
            "each unit in its column's heading"
        )
    return _reconcile(path, next(iter(stated), None), given)


def _read_unit(phrase: str) -> str | None:
    """Return the unit that a phrase starts with, since a datum may follow it; or "imperial"."""
    words = phrase.split()
    if words[:1] in (["imperial"], ["english"]):
        return "imperial"
    return next(filter(None, (length_unit(" ".join(words[:n])) for n in (3, 2, 1))), None)


def find_scales(table: Table, columns: Sequence[str], unit: str | None = None) -> list[float]:
    """Return the metres in a unit of each column. `unit` is for those that name none."""
    named = [table.unit(column) for column in columns]
    if unit is None or not set(named) <= {None, *METRES}:
        if None in named and set(named) - {None, "m"}:
            raise UnplacedSurveyError(
                f"{table.path}: only some of its coordinates name a unit; name it for each"
            )
        return [table.metres_per_unit(column) for column in columns]
    if None not in named:
        unit = _reconcile(table.path, named[0], unit)
    return [METRES[own if own and {own, unit} != set(_FEET) else str(unit)] for own in named]


def _reconcile(path: Path, stated: str | None, given: str | None) -> str | None:
    """Return the given unit, if it agrees with the file's. Files call either foot "ft"."""
    if stated and given and stated != given and (stated, given) != _FEET:
        raise UsageError(f"{path}: says that it is in {stated}, not {given}; correct one of them")
    return given or stated


def _advise_on_unit(unit: str) -> str:
    return f'give the surface unit = "{unit}", or start the file with the line "Unit: {unit}"'


def _find_numbered_layout(path: Path, text: str, hints: SurveyHints) -> Layout | None:
    """Return the layout of numbered points with no header, as if PENZD; or None for other tables.

    Descriptions are free text, so the rows may have any number of cells after the fourth.
    """
    head = text[:HEAD_CHARACTERS]
    for separator in SEPARATORS:
        try:
            lines = list(islice(split_lines(path, head, separator), HEAD_LINES))
        except UsageError:
            continue
        rows = [line for line in lines if _is_numbered_row(line)]
        whole = sum(all(map(is_numeric, row.cells[1:4])) for row in rows)
        if whole <= len(rows) / 2 or len(rows) < len(lines) / 2:
            continue
        titles = [line for line in lines if line.number < rows[0].number]
        # A line as wide as the rows is an unknown header, of any order or unit.
        is_wide = separator != " " and any(sum(map(bool, line.cells)) > 3 for line in titles)
        if is_wide or _has_header(path, head):
            return None
        if not (hints.order or _are_point_names(path, [row.cells[0] for row in rows])):
            return None
        headings = [Heading(column, ()) for column in ("point", "2", "3", "4")]
        indices = {axis: index for index, axis in enumerate(XYZ, 1)}
        return Layout(separator, rows[0].number - 1, headings, indices, has_header=False)
    return None


def _is_numbered_row(line: TableLine) -> bool:
    """Tell whether a line is a point. One bad coordinate is allowed, so that an error names it."""
    return len(line.cells) >= 4 and sum(map(is_numeric, line.cells[1:4])) >= 2


def _has_header(path: Path, head: str) -> bool:
    try:
        return find_layout(path, head, WORLD_COLUMNS, ()).has_header
    except UsageError:
        return False


def _are_point_names(path: Path, cells: list[str]) -> bool:
    """Tell whether a first column names points, and is not x followed by y, z and a colour."""
    if not all(map(is_numeric, cells)):
        return True
    is_numbering = all(map(_POINT_NUMBER.fullmatch, cells)) and len(set(cells)) > 0.9 * len(cells)
    return is_numbering and path.suffix.lower() != ".xyz"


def parse_ground(
    path: Path, text: str, limit: int, hints: SurveyHints
) -> tuple[Table, Layout | None]:
    """Parse a table of points, and return it with its layout if it is of numbered points."""
    if numbered := _find_numbered_layout(path, text, hints):
        return _parse_numbered(path, text, numbered, limit), numbered
    return parse_table(path, text, _GROUND_COLUMNS, headerless_orders(path), limit), None


def _parse_numbered(path: Path, text: str, layout: Layout, limit: int) -> Table:
    lines = split_lines(path, text, layout.separator)
    rows = tuple(
        Row(line.number, dict(zip(XYZ, [*line.cells, "", "", ""][1:4], strict=True)))
        for line in islice((line for line in lines if line.number > layout.header_line), limit + 1)
    )
    if len(rows) > limit:
        raise UsageError(f"{path}: over the limit of {limit:,} rows; keep only those needed")
    headings = {axis: layout.headings[index] for axis, index in layout.indices.items()}
    return Table(path, headings, rows, layout.separator, has_header=False)


def settle_axes(path: Path, points: Floats, hints: SurveyHints) -> Floats:
    """Return numbered points (n, 3), which were read as PENZD, in the order that they really have.

    Raises UnplacedSurveyError where neither `hints.order` nor the camera's position settles it.
    """
    order = hints.order or _find_order(path, points, hints.camera)
    if order == "PNEZD":
        points[:, [0, 1]] = points[:, [1, 0]]
    return points


def _find_order(path: Path, points: Floats, camera: Floats | None) -> str:
    unknown = f"{path}: has no header to say whether northing or easting comes first"
    header = "add a first line such as point,northing,easting,elevation,description"
    if camera is None:
        raise UnplacedSurveyError(f"{unknown}; {header}")
    (near_m, order), (far_m, _) = sorted(
        [(distance_m(points, camera[:2]), "PENZD"), (distance_m(points, camera[1::-1]), "PNEZD")]
    )
    if near_m > MAX_DISTANCE_M:
        fix = explain_distance(points, camera)
        raise UsageError(f"{path}: lies {near_m / 1000:,.1f} km or more from the camera; {fix}")
    if far_m < max(_OTHER_ORDER_RATIO * near_m, _OTHER_ORDER_M):
        raise UnplacedSurveyError(
            f"{unknown}, and it lies near the camera either way; give the surface "
            f'order = "PNEZD" or "PENZD", and its unit unless that is m; or {header}'
        )
    log.info("%s is read as %s, which puts it %.0f m from the camera", path, order, near_m)
    return order


def explain_distance(points: Floats, camera: Floats) -> str:
    """Say why a survey may lie far from its camera, and how to mend it."""
    plans = camera[:2], camera[1::-1]
    if distance_m(points, plans[1]) < MAX_DISTANCE_M:
        return "easting and northing are swapped"
    if any(distance_m(points, plan / METRES["ft"]) < MAX_DISTANCE_M for plan in plans):
        return f"it would be near if in feet; {_advise_on_unit('ft')} (usft for US survey feet)"
    if any(distance_m(points, plan * METRES["ft"]) < MAX_DISTANCE_M for plan in plans):
        return "the control points seem to be in feet; name that unit in their headings"
    return "use the control points' grid"


def distance_m(points: Floats, plan: Floats) -> float:
    """Return the distance from the easting and northing in `plan` to the nearest point."""
    return float(np.hypot(points[:, 0] - plan[0], points[:, 1] - plan[1]).min())
