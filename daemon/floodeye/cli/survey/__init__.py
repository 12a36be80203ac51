"""`floodeye survey`: what a station watches, seen from above."""

import typer

from floodeye.cli.survey import bathymetry
from floodeye.cli.survey.landcover import landcover
from floodeye.cli.survey.shoreline import shoreline
from floodeye.cli.survey.storage import storage
from floodeye.cli.survey.texture import texture

survey = typer.Typer(
    no_args_is_help=True,
    rich_markup_mode=None,
    help="Map a site from above: shoreline, land cover, depth and storage.",
)
survey.command()(shoreline)
survey.command()(texture)
survey.command()(landcover)
survey.add_typer(bathymetry.app, name="bathymetry")
survey.command()(storage)
