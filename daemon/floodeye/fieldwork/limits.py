"""How large a terrain model may be."""

from pathlib import Path

from floodeye.errors import UsageError

MAX_POINTS = 5_000_000
MAX_BYTES = 1_000_000_000
# Below any land: the -9999 and -32768 that grids use for "no data".
LOWEST_M = -999.0


def check_count(path: Path, count: int) -> None:
    if count > MAX_POINTS:
        raise UsageError(f"{path}: over the limit of {MAX_POINTS:,} points; crop it to the site")
