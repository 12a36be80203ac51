"""`floodeye calibrate`: tie a camera's pixels to the world."""

import typer

from floodeye.cli.calibrate.history import history
from floodeye.cli.calibrate.lens import lens
from floodeye.cli.calibrate.pose import pose, pyorc
from floodeye.cli.calibrate.stereo import stereo

calibrate = typer.Typer(no_args_is_help=True, help="Tie a camera's pixels to the world.")
for command in (lens, pose, pyorc, history, stereo):
    calibrate.command()(command)
