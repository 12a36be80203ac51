"""`floodeye survey`: what a station watches, seen from above."""

from importlib import import_module
from importlib.util import find_spec

import typer

survey = typer.Typer(
    no_args_is_help=True,
    rich_markup_mode=None,
    help="Map a site from above: shoreline, land cover, depth and storage.",
)
for _name in ("shoreline", "texture", "landcover", "storage"):
    if find_spec(f"{__name__}.{_name}"):
        survey.command()(getattr(import_module(f"{__name__}.{_name}"), _name))
if find_spec(f"{__name__}.bathymetry"):
    survey.add_typer(import_module(f"{__name__}.bathymetry").app, name="bathymetry")
