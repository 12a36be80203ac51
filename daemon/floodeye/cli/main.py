"""The `floodeye` command. Every command imports its heavy modules only when it runs."""

import os
import sys
from typing import Annotated, NoReturn

import typer

from floodeye import __version__
from floodeye.cli.account import account
from floodeye.cli.backtest import backtest
from floodeye.cli.bathymetry import bathymetry
from floodeye.cli.calibrate import calibrate
from floodeye.cli.centre import centre
from floodeye.cli.check import check
from floodeye.cli.common import log_to_stderr
from floodeye.cli.demo import demo
from floodeye.cli.doctor import doctor
from floodeye.cli.encoding import prepare_encodings
from floodeye.cli.export import export
from floodeye.cli.flow import flow
from floodeye.cli.learn import learn
from floodeye.cli.measure import MeasureCommand, measure
from floodeye.cli.notify import notify
from floodeye.cli.rating import rating
from floodeye.cli.remote import remote
from floodeye.cli.run import run
from floodeye.cli.schema import schema
from floodeye.cli.setup import setup
from floodeye.cli.snapshot import snapshot
from floodeye.cli.status import status
from floodeye.cli.stereo import stereo
from floodeye.cli.survey import survey
from floodeye.cli.waterline import waterline
from floodeye.errors import FloodeyeError, UsageError

app = typer.Typer(
    no_args_is_help=True,
    add_completion=False,
    rich_markup_mode=None,  # help names tables such as [mqtt], which markup would swallow
    pretty_exceptions_enable=False,  # a traceback with local variables could show a password
    context_settings={"help_option_names": ["-h", "--help"]},
)
app.command()(waterline)
app.command(cls=MeasureCommand)(measure)
app.command()(learn)
app.command()(flow)
app.command()(rating)
app.command()(stereo)
app.command()(setup)
app.command()(run)
app.command()(centre)
app.command()(status)
app.command()(check)
app.command()(doctor)
app.command()(notify)
app.command()(snapshot)
app.add_typer(account, name="account")
app.add_typer(calibrate, name="calibrate")
app.add_typer(remote, name="remote")
survey.add_typer(bathymetry, name="bathymetry")
app.add_typer(survey, name="survey")
app.command()(backtest)
app.command()(export)
app.command()(schema)
app.command()(demo)


def _show_version(wanted: bool) -> None:
    if wanted:
        print(f"floodeye {__version__}")
        raise typer.Exit


@app.callback()
def floodeye(
    version: Annotated[
        bool,
        typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version."),
    ] = False,
) -> None:
    """Turn a cheap camera into a flood early-warning gauge."""
    log_to_stderr()


def main() -> None:
    """Run the command line, and turn failures into a message and an exit status.

    The status is 0 when done, 1 on failure, 2 for bad usage or configuration, and 130 after Ctrl-C.
    """
    prepare_encodings()
    try:
        try:
            app(prog_name="floodeye")
        finally:
            sys.stdout.flush()  # here, where a closed pipe or a full disk can still be handled
    except BrokenPipeError:
        _discard_stdout()
        sys.exit(1)
    except UsageError as error:
        _fail(error, status=2)
    except FloodeyeError as error:
        _fail(error, status=1)
    except OSError as error:
        _discard_stdout()
        _fail(error, status=1)


def _discard_stdout() -> None:
    """Keep Python from failing once more when it flushes stdout at exit."""
    os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


def _fail(error: Exception, status: int) -> NoReturn:
    print(f"floodeye: {error}", file=sys.stderr)
    sys.exit(status)
