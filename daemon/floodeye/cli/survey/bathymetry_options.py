"""What the bathymetry commands share: their input, and how they print a report."""

import json
import math
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any

import typer

from floodeye.errors import UsageError

SourceArgument = Annotated[
    Path,
    typer.Argument(
        metavar="IMAGE|FLIGHT", help="An orthoimage (GeoTIFF), or a TOML file of oriented frames."
    ),
]
WaterOption = Annotated[
    Path | None,
    typer.Option(
        metavar="FILE",
        help="The water, as a mask or GeoJSON polygons. Without it: where NIR is below green.",
    ),
]


def finite(value: float | None) -> float | None:
    if value is not None and not math.isfinite(value):
        raise typer.BadParameter("give a number")
    return value


def is_flight(source: Path) -> bool:
    return source.suffix.casefold() == ".toml"


def refuse(reason: str, **options: object) -> None:
    """For options that would otherwise be ignored."""
    for name, value in options.items():
        if value is not None:
            raise UsageError(f"--{name.replace('_', '-')}: {reason}; leave it out")


def show(report: Mapping[str, Any], as_json: bool) -> None:
    if as_json:
        typer.echo(json.dumps(report, indent=2))
        return
    for key, value in report.items():
        typer.echo(f"{key.replace('_', ' ')}: {_plain(value)}")


def _plain(value: Any) -> str:
    if isinstance(value, Mapping):
        return ", ".join(f"{key.replace('_', ' ')} {_plain(each)}" for key, each in value.items())
    return ", ".join(map(str, value)) if isinstance(value, list | tuple) else str(value)
