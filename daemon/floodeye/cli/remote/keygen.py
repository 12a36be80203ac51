"""`floodeye remote keygen`."""

from pathlib import Path
from typing import Annotated

import typer

from floodeye.cli.remote.options import default_key
from floodeye.cli.remote.terminal import note, say


def keygen(
    out: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="[default: ~/.config/floodeye/remote.key]"),
    ] = None,
    public: Annotated[
        bool, typer.Option("--public", help="Make nothing; print the lines for that file again.")
    ] = False,
) -> None:
    """Make a signing key, and print the lines that make a station trust it."""
    from floodeye.remote.keys import create_key, public_text, read_key

    path = out or default_key()
    key = read_key(path) if public else create_key(path)
    note(f"The private key is {path}; keep it secret. Put this in each station's own file:")
    say("[remote]")
    say(f'trusted_keys = ["{public_text(key)}"]')
