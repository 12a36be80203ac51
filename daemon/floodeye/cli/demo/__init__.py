"""`floodeye demo`: the whole chain, from a rendered flood to an MQTT subscriber."""

from importlib.util import find_spec
from typing import Annotated

import typer

from floodeye.errors import FloodeyeError


def demo(
    quick: Annotated[bool, typer.Option("--quick", help="Let the river rise faster.")] = False,
) -> None:
    """Watch a simulated flood raise alarms. Needs no camera or broker."""
    if not find_spec("amqtt"):
        raise FloodeyeError(
            "the demo needs its embedded broker, from the extra 'demo': pip install 'amqtt>=0.11'"
        )
    from floodeye.cli.demo.show import show_flood

    show_flood("flash" if quick else "flood")
