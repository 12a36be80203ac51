"""`floodeye demo`: the whole chain, from a rendered flood to the control centre."""

import sys
from importlib.util import find_spec
from typing import Annotated

import typer

from floodeye.errors import FloodeyeError


def demo(
    quick: Annotated[bool, typer.Option("--quick", help="Let the river rise faster.")] = False,
) -> None:
    """Watch three simulated stations raise alarms at a control centre. Needs no camera or broker.

    At a terminal it stays up until Ctrl-C; otherwise it ends once the alarms have arrived.
    """
    if not find_spec("amqtt"):
        raise FloodeyeError(
            "the demo needs an extra; in floodeye's source folder, run `pip install '.[demo]'`"
        )
    from floodeye.demo.run import show_flood

    show_flood("flash" if quick else "flood", stay=sys.stdout.isatty())
