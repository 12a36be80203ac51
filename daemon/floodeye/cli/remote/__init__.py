"""`floodeye remote`: run a station from the control centre."""

import typer

from floodeye.cli.remote.commands import ack, exercise, measure, resend, snapshot
from floodeye.cli.remote.configure import push, rollback
from floodeye.cli.remote.keygen import keygen
from floodeye.cli.remote.options import with_target
from floodeye.cli.remote.show import show

remote = typer.Typer(
    no_args_is_help=True,
    rich_markup_mode=None,
    help="Configure and command a station through its broker.\n\n"
    "Exit status: 0 done, 1 refused, rolled back or failed, 2 bad usage, 3 not yet answered.",
)
remote.command()(keygen)
for _command in (push, show, rollback, measure, snapshot, ack, resend):
    remote.command()(with_target(_command))
remote.command("test-alarm")(with_target(exercise))
