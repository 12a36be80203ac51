"""Read seed points, each one spot of water that a person found in both views, and check them."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from floodeye.errors import UsageError
from floodeye.formats.tables import Column, read_table
from floodeye.stereo.geometry import CameraPair, SeedPoint, locate_seed

MAX_SEEDS = 10_000
_MAX_NAMED = 5


def _column(side: str, number: int, axis: str) -> Column:
    """Name a column. People count views from 0 or from 1, so `x1` is either's last resort."""
    views = (side, side[0], ("first", "second")[number], f"cam{number}")
    axes = ("x", "u", "col", "column") if axis == "x" else ("y", "v", "row")
    names = [name for view in views for one in axes for name in (f"{one}_{view}", f"{view}_{one}")]
    return Column(f"{side}_{axis}", (*names, f"{axis}{2 * number}", f"{axis}1"))


_COLUMNS = [_column(side, n, axis) for n, side in enumerate(("left", "right")) for axis in "xy"]


@dataclass(frozen=True)
class Seed:
    """A seed point, and where the user gave it."""

    pixels: SeedPoint
    origin: str


def read_seeds(path: Path) -> list[Seed]:
    """Read a table of `left_x`, `left_y`, `right_x` and `right_y`. Raises UsageError."""
    names = [column.name for column in _COLUMNS]
    table, seeds = read_table(path, _COLUMNS, [names], MAX_SEEDS), []
    for row in table.rows:
        x0, y0, x1, y1 = (table.number(row, name) for name in names)
        seeds.append(Seed(((x0, y0), (x1, y1)), f"{path}, line {row.line}"))
    return seeds


def check_seeds(seeds: Sequence[Seed], pair: CameraPair) -> None:
    """Raise UsageError, naming the seeds that are outside a picture or off their epipolar lines."""
    faults = []
    for seed in seeds:
        try:
            locate_seed(pair, seed.pixels)
        except UsageError as error:
            faults.append(f"{seed.origin}: {error}")
    if len(faults) > _MAX_NAMED:
        faults[_MAX_NAMED:] = [f"and {len(faults) - _MAX_NAMED} more of the {len(seeds)} seeds"]
    if faults:
        raise UsageError("\n".join(faults))
